data:
  class_path: datamodules.location.LocationDataModule
  init_args:
    count: 10000
