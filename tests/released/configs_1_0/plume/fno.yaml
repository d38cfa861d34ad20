# The Fourier neural operator baseline; the result is a model.
trainer:
  default_root_dir: lightning_logs/plume/fno
  max_epochs: 10
  gradient_clip_val: 1.0
model:
  class_path: fnc_lightning.tasks.operator.OperatorModule
  init_args:
    width: 16
    modes: 4
    depth: 3
    learning_rate: 0.01
data:
  class_path: datamodules.plume.PlumeDataModule
  init_args:
    count: 10000
    batch_size: 16
    steps_per_epoch: 300
