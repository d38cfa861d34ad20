data:
  class_path: datamodules.darcy.DarcyDataModule
  init_args:
    count: 10000
