# The neural field, for runs whose parameter is a few numbers; the result is a model.
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
  callbacks:
    - class_path: fnc_lightning.tasks.callbacks.FieldPredictions
model:
  class_path: fnc_lightning.tasks.field.FieldModule
  init_args:
    width: 64
    depth: 4
    learning_rate: 0.005
data:
  init_args:
    batch_size: 48
    steps_per_epoch: 300
