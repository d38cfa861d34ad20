"""A mixture of Gaussians close to the posterior, from linearising the readings in each component of the prior."""

import functools

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.surrogates.conditional import LogDensity

__all__ = ["approximate_posterior", "cubature", "spread_points"]

_NEGLIGIBLE = (60.0, 30.0, 20.0, 15.0, 12.0)  # Nats below the best component, as the linearisation improves.
_SETTLED = 1.0  # About how many nats a step may still change the components by.


@functools.cache
def cubature(size: int, device: torch.device, least: int = 0) -> Tensor:
    """Points ``(count, size)`` with exactly zero mean and unit covariance, in opposite pairs."""
    if not size:
        return torch.zeros(1, 0, device=device)
    half = max(size + 4, least // 2)
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((half, size))).Q * half**0.5
    return torch.as_tensor(np.concatenate([directions, -directions]), dtype=torch.float32, device=device)


def spread_points(mixture: GaussianMixture) -> Tensor:
    """The cubature points of every component, ``(components, count, size)``."""
    return mixture.means[:, None] + cubature(mixture.size, mixture.means.device) @ mixture.roots.mT


@torch.no_grad()
def approximate_posterior(likelihood: LogDensity) -> tuple[GaussianMixture, Tensor]:
    r"""Iterated posterior linearisation (García-Fernández et al., 2015), in each component of the prior.

    Over a component's current approximation :math:`z = m + R s`, :math:`s \sim N(0, I)`, cubature points regress the
    whitened misfit on :math:`s`: :math:`r(z) \approx c + A^T s + e`, with :math:`e \sim N(0, \Omega)`. The prior's
    component is then conditioned on :math:`r = 0` under the noise :math:`I + \Omega`, and weighed by the evidence.

    That what the regression misses counts as noise damps the first steps, and keeps the result from being too narrow.
    The energy's correction is left out. The result is exact for a linear map.

    Returns:
        The mixture, without negligible components, and the prior's component that each of its own came from.
    """
    prior = likelihood.prior.base
    origins = torch.arange(len(prior), device=prior.means.device)
    if not len(likelihood) or not prior.size:
        return prior, origins
    if likelihood.approximation is not None:
        return likelihood.approximation
    current = prior
    for negligible in _NEGLIGIBLE:
        log_weights, means, roots = _update(prior.select(origins), current, likelihood)
        keep = log_weights >= log_weights.max() - negligible
        moved = (current.inverse_roots @ (means.float() - current.means)[..., None]).square().sum((1, 2))
        narrowed = current.log_volumes - torch.linalg.slogdet(roots).logabsdet
        origins = origins[keep]
        current = GaussianMixture(log_weights[keep], means[keep], roots[keep])
        if log_weights.softmax(0) @ (moved + narrowed.abs()).nan_to_num(0, 0) < _SETTLED:
            break
    likelihood.approximation = current, origins
    return current, origins


def _update(prior: GaussianMixture, current: GaussianMixture, likelihood: LogDensity) -> tuple[Tensor, Tensor, Tensor]:
    r"""Condition the prior on the readings, linearised over ``current``; all in that one's standard coordinates.

    With the prior :math:`N(\mu, L L^T)`, minus twice the log posterior is a quadratic form in :math:`(s, 1)`:

    .. math:: |c + A^T s|^2_{(I + \Omega)^{-1}} + |L^{-1} (m + R s - \mu)|^2

    Its matrix is ``gram``, whose leading block is the posterior's precision. Completing the square gives the rest.
    """
    standard = cubature(prior.size, prior.means.device).double()
    points = spread_points(current)
    misfits = likelihood.misfit(points.flatten(0, 1)).view(*points.shape[:2], -1)
    centre = misfits.mean(1, keepdim=True)
    slope = standard.T @ misfits / len(standard)
    nonlinearity = (misfits - centre - standard @ slope) / len(standard) ** 0.5

    # Inner products under the noise I + nonlinearity.T @ nonlinearity, by Woodbury's identity.
    rows = torch.cat([slope, centre], 1)
    identity = torch.eye(len(standard), dtype=rows.dtype, device=rows.device)
    widening = torch.linalg.cholesky_ex(identity + nonlinearity @ nonlinearity.mT).L
    absorbed = torch.linalg.solve_triangular(widening, nonlinearity @ rows.mT, upper=False)
    gram = rows @ rows.mT - absorbed.mT @ absorbed
    offsets = (current.means - prior.means)[..., None]
    prior_term = prior.inverse_roots.double() @ torch.cat([current.roots, offsets], -1).double()
    gram = gram + prior_term.mT @ prior_term

    lower = torch.linalg.cholesky_ex(gram[:, :-1, :-1]).L
    root = torch.linalg.solve_triangular(lower.mT, identity[: prior.size, : prior.size], upper=True)
    gradient = root.mT @ gram[:, :-1, -1:]
    roots = current.roots.double() @ root
    volume = current.log_volumes - prior.log_volumes - _log_det(lower) - _log_det(widening)
    log_weights = prior.log_weights + volume - (gram[:, -1, -1] - gradient.square().sum((1, 2))) / 2
    return log_weights.nan_to_num(-torch.inf), current.means - (roots @ gradient)[..., 0], roots


def _log_det(lower: Tensor) -> Tensor:
    return lower.diagonal(dim1=1, dim2=2).log().sum(1)
