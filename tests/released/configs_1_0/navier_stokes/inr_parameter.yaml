# The implicit neural representation of the hidden function.
trainer:
  default_root_dir: lightning_logs/navier_stokes/inr_parameter
  max_epochs: 15
  gradient_clip_val: 1.0
  callbacks:
    - class_path: fnc_lightning.tasks.callbacks.Reconstructions
model:
  class_path: fnc_lightning.tasks.inr.INRModule
  init_args:
    field: parameter
data:
  class_path: datamodules.navier_stokes.NavierStokesDataModule
  init_args:
    count: 10000
