# The energy over the joint code. Fit the INRs first; the result is a model.
config_version: 2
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
    learning_rate: 0.01  # And 300 steps. Another energy or objective has its own defaults: see --print_config.
data:
  init_args:
    batch_size: 256
    steps_per_epoch: 300
