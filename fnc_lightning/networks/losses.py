"""Three ways to train an energy without its normalising constant. Each gives one loss for each latent."""

import math

import torch
from torch import Tensor

from fnc_lightning.networks.energies import Energy

__all__ = ["contrastive_divergence", "energy_discrepancy", "reference_discrepancy", "score_matching"]


def energy_discrepancy(energy: Energy, latents: Tensor, noise: Tensor, variance: float, stabiliser: float) -> Tensor:
    """log(w / M + mean_j exp(E(z) - E(z + sqrt(t) xi + sqrt(t) xi_j))), after Schröder et al. (2023).

    Args:
        latents: ``(N, size)``.
        noise: Standard normal, ``(N, M + 1, size)``. Its first entry is shared by an item's M negatives.
        variance: t.
        stabiliser: w.
    """
    negatives = latents[:, None] + variance**0.5 * (noise[:, :1] + noise[:, 1:])
    gaps = energy(latents)[:, None] - energy(negatives.flatten(0, 1)).view(negatives.shape[:2])
    return _discrepancy(gaps, stabiliser)


def reference_discrepancy(at_runs: Tensor, at_draws: Tensor, stabiliser: float) -> Tensor:
    """Energy discrepancy whose perturbation forgets the run: the negatives are draws z_j from a reference density r.

    With c = E + log r, it is log(w / M + mean_j exp(c(z) - c(z_j))). For w = 1 that is ranking noise-contrastive
    estimation (Ma and Collins, 2018), and as M grows it becomes the negative log-likelihood.

    Args:
        at_runs: c, ``(N,)``.
        at_draws: c, ``(M,)``. All runs share the draws.
        stabiliser: w.
    """
    return _discrepancy(at_runs[:, None] - at_draws, stabiliser)


def _discrepancy(gaps: Tensor, stabiliser: float) -> Tensor:
    floor = torch.full_like(gaps[:, :1], stabiliser).log()
    # Lower gaps add nothing, and their gradients would be denormal numbers, which are very slow.
    return torch.cat([gaps.clamp(min=-25), floor], 1).logsumexp(1) - math.log(gaps.shape[1])


def contrastive_divergence(energy: Energy, latents: Tensor, noise: Tensor, variance: float) -> Tensor:
    """The energy of the data less that of a short Langevin chain from it, which diffuses by ``variance`` in all.

    Args:
        noise: Standard normal, ``(N, steps, size)``.
    """
    step = variance / noise.shape[1]
    moved = latents
    for kick in noise.unbind(1):
        moved = moved - step / 2 * _gradient(energy, moved, False) + step**0.5 * kick
    return energy(latents) - energy(moved)


def score_matching(energy: Energy, latents: Tensor, noise: Tensor, variance: float) -> Tensor:
    """Denoising score matching (Vincent, 2011), with noise of this variance; ``noise`` is ``(N, draws, size)``."""
    noisy = (latents[:, None] + variance**0.5 * noise).flatten(0, 1)
    gradient = _gradient(energy, noisy, torch.is_grad_enabled()).view_as(noise)
    # The gradient does not depend on the energy's last bias, and DDP refuses a parameter that a loss leaves out.
    return (variance**0.5 * gradient - noise).square().mean((1, 2)) + 0 * energy(latents[:1])


def _gradient(energy: Energy, latents: Tensor, differentiable: bool) -> Tensor:
    # Validation runs in inference mode, where autograd is off for good unless it is left.
    with torch.inference_mode(False), torch.enable_grad():
        latents = latents.detach().clone().requires_grad_()
        return torch.autograd.grad(energy(latents).sum(), latents, create_graph=differentiable)[0]
