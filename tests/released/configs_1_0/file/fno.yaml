# A Fourier neural operator, for runs on a grid; the result is a model.
trainer:
  default_root_dir: lightning_logs/file/fno
  max_epochs: 10
  gradient_clip_val: 1.0
model:
  class_path: fnc_lightning.tasks.operator.OperatorModule
  init_args:
    latent_size: 20
    width: 16
    modes: 4
    depth: 3
    learning_rate: 0.01
data:
  class_path: fnc_lightning.tasks.datamodules.FileDataModule
  init_args:
    path: runs.nc
    solution: [u]
    parameter: []
    batch_size: 16
    steps_per_epoch: 250
