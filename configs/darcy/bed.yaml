base: [configs/stages/bed.yaml, data.yaml]
model: {init_args: {model: lightning_logs/darcy/ebm/result}}
