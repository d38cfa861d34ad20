"""Fit the mixture that guides sampling and design to a learned energy, and not to the runs that it was trained on."""

import torch
from torch import Tensor

from fnc_lightning.networks.energies import Energy
from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.surrogates.expectation_maximisation import fit_mixture

__all__ = ["fit_guide"]

_CHAINS, _STEPS = 8192, 80
_ACCEPTANCE = 0.57  # The best rate for these moves (Roberts and Rosenthal, 1998).


def fit_guide(energy: Energy, starts: Tensor, variance: float, most_components: int) -> GaussianMixture:
    r"""To the ends of Metropolis-adjusted Langevin chains from the runs' latents, whose step begins at ``variance``.

    A move proposes :math:`z' = z + \sqrt{h} p - h \nabla E(z) / 2` with :math:`p \sim N(0, I)`. That is one leapfrog
    step, and is accepted by the change in :math:`E + |p|^2 / 2`.
    """
    generator = torch.Generator(starts.device).manual_seed(0)
    latents, step = starts[torch.arange(_CHAINS, device=starts.device) % len(starts)], variance**0.5
    level, slope = _with_gradient(energy, latents)
    for _ in range(_STEPS):
        momentum = torch.randn(latents.shape, generator=generator, device=latents.device)
        halfway = momentum - step / 2 * slope
        proposed = latents + step * halfway
        new_level, new_slope = _with_gradient(energy, proposed)
        change = new_level - level + ((halfway - step / 2 * new_slope).square() - momentum.square()).sum(1) / 2
        accept = torch.rand(_CHAINS, generator=generator, device=latents.device).log() < -change
        latents[accept], level[accept], slope[accept] = proposed[accept], new_level[accept], new_slope[accept]
        step *= float((accept.float().mean() - _ACCEPTANCE).exp())
    training, held_out = latents.cpu().tensor_split([_CHAINS * 9 // 10])
    return fit_mixture(training, held_out, most_components).to(starts.device)


def _with_gradient(energy: Energy, latents: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        latents = latents.detach().requires_grad_()
        level = energy(latents)
        return level.detach(), torch.autograd.grad(level.sum(), latents)[0]
