# Placement trials, for `fnc test`.
model:
  class_path: fnc_lightning.tasks.bed.BEDModule
  init_args:
    design: batch
data:
  init_args:
    test_cases: 100
