"""The paper's sampler: unadjusted Langevin dynamics from noise."""

from dataclasses import dataclass

import torch

from fnc_lightning.inference.diagnostics import effective_size, split_r_hat
from fnc_lightning.surrogates.conditional import Diagnostics, Draws, LogDensity

__all__ = ["LangevinSampler"]

_AGREEMENT = 1.1
_KEPT = 512


@dataclass(frozen=True)
class LangevinSampler:
    """Steps ``z += step_size / 2 * grad log p(z | y) + sqrt(step_size) * noise``, and keeps each chain's second half.

    Args:
        chains: How many run at once.
        steps: In each chain.
        step_size: Too large a step is biased or diverges; too small a one does not mix.
    """

    chains: int = 2
    steps: int = 1000
    step_size: float = 1e-3

    def __call__(self, likelihood: LogDensity, generator: torch.Generator) -> Draws:
        prior = likelihood.prior
        device = prior.base.means.device
        shape = (self.chains, prior.base.size)
        latents = torch.randn(shape, generator=generator, device=device)
        if not prior.base.size:
            return Draws(latents.new_zeros(_KEPT, 0), Diagnostics(True, _KEPT))
        path = []
        for _ in range(self.steps):
            with torch.enable_grad():
                tracked = latents.detach().requires_grad_()
                log_density = likelihood.log_prob(tracked) - prior(tracked)
                drift = self.step_size / 2 * torch.autograd.grad(log_density.sum(), tracked)[0]
            # A drift of at most one prior deviation keeps a stiff start from overflowing.
            drift = drift / drift.norm(dim=1, keepdim=True).clamp(min=1)
            noise = torch.randn(shape, generator=generator, device=device)
            latents = latents + drift + self.step_size**0.5 * noise
            path.append(latents)
        kept = torch.stack(path[self.steps // 2 :])
        draws = kept[:: max(1, len(kept) * self.chains // _KEPT)].flatten(0, 1)
        size = effective_size(draws, torch.arange(len(draws), device=draws.device) % self.chains)
        return Draws(draws, Diagnostics(split_r_hat(kept) < _AGREEMENT, size))
