# Placement trials, for `fnc test`.
trainer:
  default_root_dir: lightning_logs/lotka_volterra/bed
model:
  class_path: fnc_lightning.tasks.bed.BEDModule
  init_args:
    model: lightning_logs/lotka_volterra/ebm/result
    design: batch
data:
  class_path: datamodules.lotka_volterra.LotkaVolterraDataModule
  init_args:
    count: 100000
    test_cases: 150
