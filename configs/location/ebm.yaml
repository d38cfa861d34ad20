base: [configs/stages/ebm.yaml, data.yaml]
