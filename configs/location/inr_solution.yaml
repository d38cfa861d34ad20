base: [configs/stages/inr.yaml, data.yaml]
trainer: {max_epochs: 25}
