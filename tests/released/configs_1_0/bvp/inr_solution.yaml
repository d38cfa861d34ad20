# The implicit neural representation of what sensors read.
trainer:
  default_root_dir: lightning_logs/bvp/inr_solution
  max_epochs: 15
  gradient_clip_val: 1.0
  callbacks:
    - class_path: fnc_lightning.tasks.callbacks.Reconstructions
model:
  class_path: fnc_lightning.tasks.inr.INRModule
  init_args:
    field: solution
data:
  class_path: datamodules.bvp.BoundaryValueDataModule
  init_args:
    count: 10000
