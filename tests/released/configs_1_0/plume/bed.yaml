# Placement trials, for `fnc test`.
trainer:
  default_root_dir: lightning_logs/plume/bed
model:
  class_path: fnc_lightning.tasks.bed.BEDModule
  init_args:
    model: lightning_logs/plume/ebm/result
    design: batch
data:
  class_path: datamodules.plume.PlumeDataModule
  init_args:
    count: 10000
    test_cases: 150
