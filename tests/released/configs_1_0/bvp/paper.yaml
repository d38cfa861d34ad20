# The paper's settings for this problem, on top of the preset in ../presets.yaml.
inr_solution:
  model: {init_args: {latent_size: 11}}
ebm:
  trainer: {max_epochs: 1000}
  model: {init_args: {perturbation: 1.0, negatives: 4}}
fno:
  model: {init_args: {width: 64, modes: 16, learning_rate: 3.0e-4}}
