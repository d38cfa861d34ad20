# Placement trials, for `fnc test`.
trainer:
  default_root_dir: lightning_logs/darcy/bed
model:
  class_path: fnc_lightning.tasks.bed.BEDModule
  init_args:
    model: lightning_logs/darcy/ebm/result
    design: batch
data:
  class_path: datamodules.darcy.DarcyDataModule
  init_args:
    count: 10000
    test_cases: 100
