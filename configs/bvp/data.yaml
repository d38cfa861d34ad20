data:
  class_path: datamodules.bvp.BoundaryValueDataModule
  init_args:
    count: 10000
