data:
  class_path: datamodules.lotka_volterra.LotkaVolterraDataModule
  init_args:
    count: 100000
