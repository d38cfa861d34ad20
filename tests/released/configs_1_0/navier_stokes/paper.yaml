# The paper's settings for this problem, on top of the preset in ../presets.yaml.
problem:
  data: {init_args: {count: 20000, resolution: 64, step: 0.001}}
inr_solution:
  model: {init_args: {latent_size: 32}}
inr_parameter:
  model: {init_args: {latent_size: 32}}
ebm:
  trainer: {max_epochs: 1000}
  model: {init_args: {perturbation: 1.0, negatives: 32}}
fno:
  model: {init_args: {width: 32, modes: 12, learning_rate: 1.0e-4}}
fno_oracle:
  model: {init_args: {substeps: 4}}
