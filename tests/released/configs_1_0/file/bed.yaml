# Placement trials, for `fnc test`.
trainer:
  default_root_dir: lightning_logs/file/bed
model:
  class_path: fnc_lightning.tasks.bed.BEDModule
  init_args:
    model: lightning_logs/file/ebm/result
    design: batch
    sensors: 10
    noise: 0.01
data:
  class_path: fnc_lightning.tasks.datamodules.FileDataModule
  init_args:
    path: runs.nc
    solution: [u]
    parameter: []
    test_cases: 100
