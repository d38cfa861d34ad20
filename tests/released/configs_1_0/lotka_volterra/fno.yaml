# The Fourier neural operator baseline; the result is a model.
trainer:
  default_root_dir: lightning_logs/lotka_volterra/fno
  max_epochs: 10
  gradient_clip_val: 1.0
model:
  class_path: fnc_lightning.tasks.operator.OperatorModule
  init_args:
    latent_size: 10
    width: 16
    modes: 8
    depth: 3
    learning_rate: 0.01
data:
  class_path: datamodules.lotka_volterra.LotkaVolterraDataModule
  init_args:
    count: 100000
    batch_size: 32
    steps_per_epoch: 330
