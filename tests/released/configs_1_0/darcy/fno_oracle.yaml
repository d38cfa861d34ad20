# The Fourier neural operator that is told each run's driving noise; the result is a model.
trainer:
  default_root_dir: lightning_logs/darcy/fno_oracle
  max_epochs: 10
  gradient_clip_val: 1.0
model:
  class_path: fnc_lightning.tasks.operator.OperatorModule
  init_args:
    oracle: true
    latent_size: 24
    width: 12
    modes: 4
    depth: 3
    learning_rate: 0.01
data:
  class_path: datamodules.darcy.DarcyDataModule
  init_args:
    count: 10000
    batch_size: 16
    steps_per_epoch: 330
