# The paper does not have this problem; these are its settings for bvp, whose parameter is a vector too.
inr_solution:
  model: {init_args: {latent_size: 11}}
ebm:
  trainer: {max_epochs: 1000}
  model: {init_args: {perturbation: 1.0, negatives: 4}}
fno:
  model: {init_args: {width: 64, modes: 16, learning_rate: 3.0e-4}}
