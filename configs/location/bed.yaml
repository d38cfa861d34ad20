base: [configs/stages/bed.yaml, data.yaml]
model: {init_args: {model: lightning_logs/location/ebm/result}}
data: {init_args: {test_cases: 50}}
