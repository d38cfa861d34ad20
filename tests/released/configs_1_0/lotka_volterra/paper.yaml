# The paper's settings for this problem, on top of the preset in ../presets.yaml.
inr_solution:
  model: {init_args: {latent_size: 22}}
ebm:
  trainer: {max_epochs: 1500}
  model: {init_args: {perturbation: 1.0, negatives: 4}}
fno:
  trainer: {max_epochs: 15000}
  model: {init_args: {width: 64, modes: 16, learning_rate: 5.0e-3}}
