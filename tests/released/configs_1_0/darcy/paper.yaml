# The paper's settings for this problem, on top of the preset in ../presets.yaml.
inr_solution:
  model: {init_args: {latent_size: 16}}
inr_parameter:
  model: {init_args: {latent_size: 32}}
ebm:
  trainer: {max_epochs: 1000}
  model: {init_args: {perturbation: 0.5, negatives: 16}}
fno:
  model: {init_args: {width: 32, modes: 12, learning_rate: 1.0e-4}}
