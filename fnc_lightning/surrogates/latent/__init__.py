"""What kriging, the coupling and the operators share: a prior over latents, and a Gaussian residual."""
