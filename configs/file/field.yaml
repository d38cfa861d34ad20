base: [configs/stages/field.yaml, data.yaml]
