"""Fit a Gaussian mixture, with as many components as held-out points support."""

import torch
from torch import Tensor

from fnc_lightning.networks.mixture import GaussianMixture

__all__ = ["fit_mixture"]

_MOST_POINTS = 30_000  # Bounds the time; enough for 128 components.
_ITERATIONS = 25  # After a split, which starts EM near its end.
_SHRINKAGES = (0.01, 0.04, 0.15, 0.5, 1.0, 3.0)
_WORTH_DOUBLING = 0.05  # Nats a point.


@torch.no_grad()
def fit_mixture(points: Tensor, held_out: Tensor, most_components: int) -> GaussianMixture:
    """Split every component in two and refit, for as long as that raises the held-out likelihood."""
    points = points[:_MOST_POINTS]
    best = _maximise(points, points.new_ones(len(points), 1), 1.0)
    shrinkage = 1.0
    while 2 * len(best) <= min(most_components, len(points) / (points.shape[1] + 8)):
        responsibilities = _split(points, best)
        for iteration in range(_ITERATIONS):
            if iteration % 12 == 7:
                shrinkage = _best_shrinkage(points, responsibilities, held_out)
            mixture = _maximise(points, responsibilities, shrinkage)
            responsibilities = _responsibilities(points, mixture)
        gains = (mixture.log_prob(held_out) - best.log_prob(held_out)).clamp(min=-20)
        if gains.mean() < _WORTH_DOUBLING + gains.std().nan_to_num() / len(gains) ** 0.5:
            break
        best = mixture
    return best


def _best_shrinkage(points: Tensor, responsibilities: Tensor, held_out: Tensor) -> float:
    return max(
        _SHRINKAGES,
        key=lambda shrinkage: float(_maximise(points, responsibilities, shrinkage).log_prob(held_out).mean()),
    )


def _responsibilities(points: Tensor, mixture: GaussianMixture) -> Tensor:
    log_joint = torch.cat([mixture.log_joint(part) for part in points.split(1024)])
    responsibilities = (log_joint - log_joint.amax(1, keepdim=True)).clamp(min=-30).softmax(1)
    return responsibilities * (responsibilities > 1e-4)


def _maximise(points: Tensor, responsibilities: Tensor, shrinkage: float) -> GaussianMixture:
    r"""The M step, with covariances shrunk towards the pooled one, :math:`P`, as under an inverse Wishart prior.

    With a component's scatter :math:`S_k` and count :math:`n_k`, and :math:`\nu` = ``shrinkage`` times the dimension,
    :math:`\Sigma_k = (S_k + \nu P) / (n_k + \nu)`.
    """
    size = points.shape[1]
    responsibilities = responsibilities[:, responsibilities.sum(0) > 2]
    counts = responsibilities.sum(0)
    means = responsibilities.T @ points / counts[:, None]
    scatters = []
    for responsibility, mean in zip(responsibilities.T.contiguous(), means):
        members = responsibility.nonzero()[:, 0]
        centred = ((points[members] - mean) * responsibility[members, None].sqrt()).double()
        scatters.append(centred.T @ centred)
    scatter = torch.stack(scatters)
    pooled = scatter.sum(0) / counts.sum() + 1e-6 * torch.eye(size, device=points.device)
    strength = shrinkage * size
    return GaussianMixture(
        counts.log(), means, torch.linalg.cholesky((scatter + strength * pooled) / (counts + strength)[:, None, None])
    )


def _split(points: Tensor, mixture: GaussianMixture) -> Tensor:
    """Halve each component across the direction along which it is most skewed or two-humped."""
    halves = []
    for responsibility, mean, whitening in zip(
        _responsibilities(points, mixture).T, mixture.means, mixture.inverse_roots
    ):
        standard = (points - mean) @ whitening.T
        weights = responsibility / responsibility.sum().clamp(min=1e-6)
        weighted = (weights * standard.square().sum(1))[:, None] * standard
        # The third moments point along a skew, and the fourth are least across two modes.
        directions = [
            weighted.sum(0)[:, None],
            torch.linalg.eigh(weighted.T @ standard).eigenvectors[:, :2],
            torch.eye(len(mean))[:, -4:],
        ]
        along = standard @ torch.cat(directions, 1)
        along = along / (weights @ along.square()).sqrt().clamp(min=1e-12)
        non_normality = (weights @ along**3).square() + 2 * (weights @ along**4 - 3).clamp(max=0).square()
        upper = along[:, non_normality.argmax()] > 0
        halves += [responsibility * upper, responsibility * ~upper]
    return torch.stack(halves, 1)
