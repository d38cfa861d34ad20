# The Fourier neural operator that is told each run's driving noise; the result is a model.
trainer:
  default_root_dir: lightning_logs/bvp/fno_oracle
  max_epochs: 10
  gradient_clip_val: 1.0
model:
  class_path: fnc_lightning.tasks.operator.OperatorModule
  init_args:
    oracle: true
    width: 16
    modes: 8
    depth: 3
    learning_rate: 0.01
data:
  class_path: datamodules.bvp.BoundaryValueDataModule
  init_args:
    count: 10000
    batch_size: 32
    steps_per_epoch: 220
