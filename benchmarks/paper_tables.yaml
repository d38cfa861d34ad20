# The paper's tables: fnc benchmark PROBLEM --methods coupling fno oracle --settings benchmarks/paper_tables.yaml
bed: {data: {init_args: {test_cases: 20}}}
