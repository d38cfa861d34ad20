# The Neural SPDE, which is told each run's driving noise; the result is a model.
base: [configs/stages/fno.yaml, data.yaml]
model: {init_args: {network: neural_spde, oracle: true, latent_size: 24, width: 10, modes: 5, depth: 1}}
data: {init_args: {batch_size: 8, steps_per_epoch: 330}}
