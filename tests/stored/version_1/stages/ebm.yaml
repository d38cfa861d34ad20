trainer: {max_epochs: 1}
model: {init_args: {shear_steps: 0, most_components: 2, patience: null}}
data: {init_args: {steps_per_epoch: 20, parameter: shift}}
