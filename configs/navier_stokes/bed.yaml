base: [configs/stages/bed.yaml, data.yaml]
model: {init_args: {model: lightning_logs/navier_stokes/ebm/result}}
