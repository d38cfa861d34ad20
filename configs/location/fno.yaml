base: [configs/stages/fno.yaml, data.yaml]
