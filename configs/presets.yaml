# What each preset changes in a stage's config, which by itself is `full`. Entries apply in this order: `problem` (to
# simulated runs alone), the stage's kind, the stage's name; then the same from the problem's own PRESET.yaml.
quick:
  problem:
    data: {init_args: {count: 4000}}
  inr:
    trainer: {max_epochs: 8}
    model: {init_args: {pilot_steps: 60}}
  ebm:
    trainer: {max_epochs: 3}
    model: {init_args: {shear_steps: 1500, most_components: 32}}
  field:
    trainer: {max_epochs: 3}
  fno:
    trainer: {max_epochs: 2}
  bed:
    data: {init_args: {test_cases: 5}}

full: {}

paper:
  inr:
    trainer: {max_epochs: 300, gradient_clip_val: null}
    model:
      init_args:
        {latent_size: 32, bandwidth: 1.0, frequency: 30.0, inner_rate: 0.01, centre: false, learning_rate: 1.0e-5, decay: false, patience: null}
    data: {init_args: {batch_size: 16, steps_per_epoch: null, share: 0.1}}
  ebm:  # With perturbed runs as negatives, the learning rate is 0.001.
    trainer: {max_epochs: 1000}
    model:
      init_args:
        {energy: gated, perturbation: 1.0, negatives: 16, stabiliser: 1.0, whiten: false, residual: false, decay: 0.998, patience: null}
    data: {init_args: {steps_per_epoch: null}}
  fno:
    trainer: {max_epochs: 20000, gradient_clip_val: null}
    model: {init_args: {latent_size: 32, width: 32, modes: 12, depth: 4, learning_rate: 1.0e-4, decay: false, patience: null}}
    data: {init_args: {steps_per_epoch: null}}
  bed:
    model:
      init_args:
        goal: joint
        contrastive: {bound: pce, outer: 50, contrasts: 50, random_start: true}
        langevin: {chains: 2, steps: 1000}
