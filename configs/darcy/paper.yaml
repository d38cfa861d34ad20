# The paper's settings for this problem, on top of the preset in ../presets.yaml.
inr_solution:
  model: {init_args: {latent_size: 16}}
inr_parameter:
  model: {init_args: {latent_size: 32}}
ebm:
  trainer: {max_epochs: 1000}
  model: {init_args: {perturbation: 0.5, negatives: 16}}
