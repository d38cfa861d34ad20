data:
  class_path: datamodules.navier_stokes.NavierStokesDataModule
  init_args:
    count: 10000
