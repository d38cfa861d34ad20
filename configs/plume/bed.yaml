base: [configs/stages/bed.yaml, data.yaml]
model: {init_args: {model: lightning_logs/plume/ebm/result}}
data: {init_args: {test_cases: 150}}
