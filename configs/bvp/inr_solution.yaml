base: [configs/stages/inr.yaml, data.yaml]
