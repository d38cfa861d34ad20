trainer: {max_epochs: 1}
model: {init_args: {latent_size: 2, bandwidth: 1.0, width: 8, depth: 2}}
data: {init_args: {steps_per_epoch: 20, parameter: shift}}
