"""Find readings that the model cannot explain, and keep them from dominating the posterior."""

import torch
from scipy.special import chdtri
from torch import Tensor

from fnc_lightning.inference.likelihood import Likelihood
from fnc_lightning.inference.linearise import approximate_posterior, spread_points
from fnc_lightning.networks.mixture import GaussianMixture

__all__ = ["discount_implausible"]

_LIMIT = 7.0  # Standard deviations. Generous, because a surrogate's errors have heavier tails than a Gaussian's.
_ROUNDS = 4
_NAMED = 5


@torch.no_grad()
def discount_implausible(likelihood: Likelihood) -> list[str]:
    """Widen the noise of readings that are far from every run, or from what the other readings imply.

    Returns:
        A warning for each such finding.
    """
    if not len(likelihood):
        return []
    messages = []
    errors, scores = _alone(likelihood, likelihood.surrogate.prior.base)
    far = scores.abs() > _LIMIT
    if far.any():
        messages += _describe(likelihood, scores, far, "anything that the runs show")
        # Where most are far out, the rest are likely to be in the same wrong unit.
        suspect = far | (far.float().mean() > 0.5)
        likelihood.set_noise(torch.where(suspect, 3 * errors.abs().clamp(min=1), likelihood.noise))
    for _ in range(_ROUNDS):
        errors, scores, distance = _given_the_others(likelihood)
        worst = scores.abs() == scores.abs().max()
        if scores.abs().max() <= _LIMIT:
            break
        messages += _describe(likelihood, scores, worst, "what the other readings imply")
        likelihood.set_noise(torch.where(worst, likelihood.noise + 3 * errors.abs(), likelihood.noise))
    else:
        errors, scores, distance = _given_the_others(likelihood)
    if distance > 2 * chdtri(len(likelihood), 1e-9):
        worst_label = likelihood.labels[int(scores.abs().argmax())]
        messages.append(
            f"Together the readings fit no run, least of all {worst_label}. Check their unit, positions and noise. "
            "All were given less weight."
        )
        likelihood.set_noise(likelihood.noise + errors.square().mean().sqrt() * len(likelihood) ** 0.5)
    return messages


def _alone(likelihood: Likelihood, prior: GaussianMixture) -> tuple[Tensor, Tensor]:
    """Each value's error and standard score, under the component of the prior that suits it best."""
    points = spread_points(prior)
    errors = likelihood.errors(points.flatten(0, 1)).view(*points.shape[:2], -1)
    spread = (errors.var(1, correction=0) + likelihood.basis.square().sum(1) + likelihood.noise.square()).sqrt()
    scores = errors.mean(1) / spread
    best = scores.abs().argmin(0, keepdim=True)
    return errors.mean(1).gather(0, best)[0], scores.gather(0, best)[0]


def _given_the_others(likelihood: Likelihood) -> tuple[Tensor, Tensor, float]:
    """Leave-one-out errors and standard scores, and the squared Mahalanobis distance of all values together."""
    guess, origins = approximate_posterior(likelihood)
    best = guess.log_weights.argmax()[None]
    local, prior = guess.select(best), likelihood.surrogate.prior.base.select(origins[best])
    points = spread_points(local)[0]
    errors = likelihood.errors(points).double()
    standard = ((points - local.means) @ local.inverse_roots[0].T).double()
    slope = standard.T @ errors / len(points)
    nonlinearity = (errors - errors.mean(0) - standard @ slope) / len(points) ** 0.5
    slope = local.inverse_roots[0].T.double() @ slope
    centre = (errors.mean(0) + (prior.means - local.means)[0].double() @ slope) / likelihood.noise
    factors = torch.cat([prior.roots[0].T.double() @ slope, nonlinearity, likelihood.basis.T]) / likelihood.noise

    directions, strengths, _ = torch.linalg.svd(factors.T, full_matrices=False)
    explained = strengths.square() / (1 + strengths.square())
    weighted = centre - directions @ (explained * (centre @ directions))
    precision = (1 - directions.square() @ explained).clamp(min=1e-14)
    return (weighted / precision * likelihood.noise).float(), weighted / precision.sqrt(), float(centre @ weighted)


def _describe(likelihood: Likelihood, scores: Tensor, flagged: Tensor, reference: str) -> list[str]:
    indices = sorted(flagged.nonzero()[:, 0].tolist(), key=lambda index: -abs(scores[index]))
    messages = [
        f"{likelihood.labels[index]} is implausible: {abs(scores[index]):.3g} standard deviations from {reference}. "
        "Check its unit and position. It was given almost no weight."
        for index in indices[:_NAMED]
    ]
    if len(indices) > _NAMED:
        messages.append(f"{len(indices) - _NAMED} more readings are implausible too. Are they all in another unit?")
    return messages
