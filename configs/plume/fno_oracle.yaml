base: [configs/stages/fno.yaml, data.yaml]
model: {init_args: {oracle: true}}
