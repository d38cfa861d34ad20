# The implicit neural representation of one field.
trainer:
  max_epochs: 15
  gradient_clip_val: 1.0
  callbacks:
    - class_path: fnc_lightning.tasks.callbacks.Reconstructions
model:
  class_path: fnc_lightning.tasks.inr.INRModule
  init_args:
    field: solution
