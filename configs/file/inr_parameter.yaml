base: [configs/stages/inr.yaml, data.yaml]
model: {init_args: {field: parameter}}
