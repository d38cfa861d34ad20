data:
  class_path: fnc_lightning.tasks.datamodules.FileDataModule
  init_args:
    path: runs.nc
    solution:
    - u
    parameter: []
