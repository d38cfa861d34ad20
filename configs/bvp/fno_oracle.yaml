base: [configs/stages/fno.yaml, data.yaml]
model: {init_args: {oracle: true, modes: 8}}
data: {init_args: {batch_size: 32, steps_per_epoch: 220}}
