"""Fit a Gaussian mixture, with as many components as held-out points support."""

import torch
from torch import Tensor

from fnc_lightning.networks.mixture import GaussianMixture

__all__ = ["fit_mixture"]

_MOST_POINTS = 30_000
_ITERATIONS = 25
_WORTH_DOUBLING = 0.05  # Nats a point.


@torch.no_grad()
def fit_mixture(points: Tensor, held_out: Tensor, most_components: int) -> GaussianMixture:
    """Split every component in two and refit, for as long as that raises the held-out likelihood."""
    points = points[:_MOST_POINTS]
    shares = points.new_ones(len(points), 1)
    best = _maximise(points, shares)
    while 2 * len(best) <= min(most_components, len(points) / (points.shape[1] + 8)):
        shares = _split(points, best)
        for _ in range(_ITERATIONS):
            mixture = _maximise(points, shares)
            shares = _shares(points, mixture)
        gains = (mixture.log_prob(held_out) - best.log_prob(held_out)).clamp(min=-20)
        if gains.mean() < _WORTH_DOUBLING + gains.std().nan_to_num() / len(gains) ** 0.5:
            break
        best = mixture
    return best


def _shares(points: Tensor, mixture: GaussianMixture) -> Tensor:
    log_joint = torch.cat([mixture.log_joint(part) for part in points.split(1024)])
    shares = (log_joint - log_joint.amax(1, keepdim=True)).clamp(min=-30).softmax(1)
    return shares * (shares > 1e-4)


def _maximise(points: Tensor, shares: Tensor) -> GaussianMixture:
    """Covariances are drawn towards the pooled one, by as many points as there are dimensions."""
    size = points.shape[1]
    shares = shares[:, shares.sum(0) > 2]
    counts = shares.sum(0)
    means = shares.T @ points / counts[:, None]
    scatters = []
    for share, mean in zip(shares.T.contiguous(), means):
        members = share.nonzero()[:, 0]
        centred = ((points[members] - mean) * share[members, None].sqrt()).double()
        scatters.append(centred.T @ centred)
    scatter = torch.stack(scatters)
    pooled = scatter.sum(0) / counts.sum() + 1e-6 * torch.eye(size, device=points.device)
    strength = size
    return GaussianMixture(
        counts.log(), means, torch.linalg.cholesky((scatter + strength * pooled) / (counts + strength)[:, None, None])
    )


def _split(points: Tensor, mixture: GaussianMixture) -> Tensor:
    """Halve each component across the direction along which it is least Gaussian: that of its skewness."""
    shares = _shares(points, mixture)
    halves = []
    for share, mean, whitening in zip(shares.T, mixture.means, mixture.inverse_roots):
        standard = (points - mean) @ whitening.T
        upper = standard @ ((share * standard.square().sum(1)) @ standard) > 0
        halves += [share * upper, share * ~upper]
    return torch.stack(halves, 1)
