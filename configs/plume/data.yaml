data:
  class_path: datamodules.plume.PlumeDataModule
  init_args:
    count: 10000
