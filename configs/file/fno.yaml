base: [configs/stages/fno.yaml, data.yaml]
model: {init_args: {latent_size: 20}}
data: {init_args: {steps_per_epoch: 250}}
