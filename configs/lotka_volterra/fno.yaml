base: [configs/stages/fno.yaml, data.yaml]
model: {init_args: {latent_size: 10, modes: 8}}
data: {init_args: {batch_size: 32, steps_per_epoch: 330}}
