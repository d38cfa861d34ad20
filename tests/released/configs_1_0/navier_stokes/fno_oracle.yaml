# The Neural SPDE, which is told each run's driving noise; the result is a model.
trainer:
  default_root_dir: lightning_logs/navier_stokes/fno_oracle
  max_epochs: 10
  gradient_clip_val: 1.0
model:
  class_path: fnc_lightning.tasks.operator.OperatorModule
  init_args:
    network: neural_spde
    oracle: true
    latent_size: 24
    width: 10
    modes: 5
    depth: 1
    learning_rate: 0.01
data:
  class_path: datamodules.navier_stokes.NavierStokesDataModule
  init_args:
    count: 10000
    batch_size: 8
    steps_per_epoch: 330
