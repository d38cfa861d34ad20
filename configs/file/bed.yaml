base: [configs/stages/bed.yaml, data.yaml]
model: {init_args: {model: lightning_logs/file/ebm/result, sensors: 10, noise: 0.01}}
