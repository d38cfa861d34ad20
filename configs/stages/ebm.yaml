# The energy over the joint code. Fit the INRs first; the result is a model.
trainer:
  max_epochs: 10
  callbacks:
    - class_path: fnc_lightning.tasks.callbacks.PriorSamples
    - class_path: fnc_lightning.tasks.callbacks.PlacementProbe
model:
  class_path: fnc_lightning.tasks.ebm.EBMModule
  init_args:
    energy: mixture
    objective: energy_discrepancy
data:
  init_args:
    batch_size: 256
