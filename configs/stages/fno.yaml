# The Fourier neural operator baseline; the result is a model.
trainer:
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
  init_args:
    batch_size: 16
    steps_per_epoch: 300
