# On top of the preset in ../presets.yaml. An adaptive design is only as sharp as the prior, which needs all the runs.
problem:
  data: {init_args: {count: 10000}}
ebm:
  model: {init_args: {most_components: 128}}
