"""Fit a Gaussian mixture, with as many components as held-out points support."""

import torch
from torch import Tensor

from fnc_lightning.networks.mixture import GaussianMixture

__all__ = ["fit_mixture"]

_MOST_POINTS = 30_000
_ITERATIONS = 25
_PULLS = (0.01, 0.04, 0.15, 0.5, 1.0, 3.0)
_WORTH_DOUBLING = 0.05  # Nats a point.


@torch.no_grad()
def fit_mixture(points: Tensor, held_out: Tensor, most_components: int) -> GaussianMixture:
    """Split every component in two and refit, for as long as that raises the held-out likelihood."""
    points = points[:_MOST_POINTS]
    best, pull = _maximise(points, points.new_ones(len(points), 1), 1.0), 1.0
    while 2 * len(best) <= min(most_components, len(points) / (points.shape[1] + 8)):
        shares = _split(points, best)
        for iteration in range(_ITERATIONS):
            if iteration % 12 == 7:
                pull = _best_pull(points, shares, held_out)
            mixture = _maximise(points, shares, pull)
            shares = _shares(points, mixture)
        gains = (mixture.log_prob(held_out) - best.log_prob(held_out)).clamp(min=-20)
        if gains.mean() < _WORTH_DOUBLING + gains.std().nan_to_num() / len(gains) ** 0.5:
            break
        best = mixture
    return best


def _best_pull(points: Tensor, shares: Tensor, held_out: Tensor) -> float:
    return max(_PULLS, key=lambda pull: float(_maximise(points, shares, pull).log_prob(held_out).mean()))


def _shares(points: Tensor, mixture: GaussianMixture) -> Tensor:
    log_joint = torch.cat([mixture.log_joint(part) for part in points.split(1024)])
    shares = (log_joint - log_joint.amax(1, keepdim=True)).clamp(min=-30).softmax(1)
    return shares * (shares > 1e-4)


def _maximise(points: Tensor, shares: Tensor, pull: float) -> GaussianMixture:
    """Covariances are drawn towards the pooled one, with the weight of ``pull`` points for each dimension."""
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
    strength = pull * size
    return GaussianMixture(
        counts.log(), means, torch.linalg.cholesky((scatter + strength * pooled) / (counts + strength)[:, None, None])
    )


def _split(points: Tensor, mixture: GaussianMixture) -> Tensor:
    """Halve each component across the direction along which it is most skewed or two-humped."""
    halves = []
    for share, mean, whitening in zip(_shares(points, mixture).T, mixture.means, mixture.inverse_roots):
        standard, weights = (points - mean) @ whitening.T, share / share.sum().clamp(min=1e-6)
        weighted = (weights * standard.square().sum(1))[:, None] * standard
        # The third moments point along a skew, and the fourth are least across two modes.
        directions = [
            weighted.sum(0)[:, None],
            torch.linalg.eigh(weighted.T @ standard).eigenvectors[:, :2],
            torch.eye(len(mean))[:, -4:],
        ]
        along = standard @ torch.cat(directions, 1)
        along = along / (weights @ along.square()).sqrt().clamp(min=1e-12)
        oddness = (weights @ along**3).square() + 2 * (weights @ along**4 - 3).clamp(max=0).square()
        upper = along[:, oddness.argmax()] > 0
        halves += [share * upper, share * ~upper]
    return torch.stack(halves, 1)
