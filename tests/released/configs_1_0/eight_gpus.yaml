# Settings for a server with eight GPUs: fnc train ... --devices 8 --settings configs/eight_gpus.yaml
# A batch is shared out over the ranks, so it is made larger here to keep each GPU busy, and the networks with it.
inr:
  trainer: {max_epochs: 100}
  model: {init_args: {width: 128, depth: 4, points: 1024, learning_rate: 1.0e-3}}
  data: {init_args: {batch_size: 256}}
ebm:
  trainer: {max_epochs: 30}
  data: {init_args: {batch_size: 2048}}
fno:
  trainer: {max_epochs: 100}
  model: {init_args: {width: 32, modes: 12, depth: 4, learning_rate: 2.0e-3}}
  data: {init_args: {batch_size: 256}}
