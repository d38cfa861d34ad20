"""The belief of a model with latents."""

import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.contrastive import Contrastive
from fnc_lightning.inference.linearise import approximate_posterior, cubature, spread_points
from fnc_lightning.networks.energies import Energy
from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.belief import Belief, Moments, Sensed, weighty
from fnc_lightning.surrogates.conditional import Sampler
from fnc_lightning.surrogates.latent.contrastive import ContrastiveLoss
from fnc_lightning.surrogates.latent.likelihood import Likelihood
from fnc_lightning.surrogates.mixture.belief import closer_belief

__all__ = ["LatentBelief"]

_DECODED_POINTS = 400_000  # About half a second of decoding.
_LEAST_NODES = 256
_TILTING_DRAWS = 256


class LatentBelief(Belief):
    """The linearised posterior given the readings so far. It serves plain sensors, and is differentiable in points."""

    @torch.no_grad()
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.surrogate = likelihood.surrogate
        self.scalings = likelihood.surrogate.scalings
        mixture = _tilted(approximate_posterior(likelihood)[0], self.surrogate.prior)
        mixture = mixture.select(weighty(mixture.log_weights))
        self.log_weights = mixture.log_weights
        self._latents = spread_points(mixture).flatten(0, 1)
        self._factor_means = likelihood.factor_mean(self._latents)

    def affordable_points(self, field: str) -> int:
        return max(_LEAST_NODES, _DECODED_POINTS // len(self._latents))

    def moments(self, field: str, points: Tensor) -> Moments:
        probe = self.surrogate.probe(field, points)
        values = probe(self._latents)
        if len(self.likelihood):
            values = values + self._factor_means @ probe.basis.T
        values = values.view(len(self.log_weights), len(values) // len(self.log_weights), len(probe.nugget))
        mean = values.mean(1)
        scatter = (values - mean[:, None]).mT / values.shape[1] ** 0.5
        return Moments(mean, scatter, self.likelihood.remaining(probe.basis), probe.nugget, mean[:0])

    def sense(self, sites: Sites, points: Tensor | None = None) -> Sensed:
        scaling = self.surrogate.scalings[SOLUTION]
        moments = self.moments(SOLUTION, scaling.points(sites.positions) if points is None else points)
        variance = scaling.gaussian_noise(sites.noise).noise.square()[None]
        return Sensed(moments, variance, variance.new_zeros(*variance.shape, 0))

    def closer(self, sensor: Observation) -> Belief | None:
        return closer_belief(self.surrogate, self.likelihood.readings, sensor)

    def bound(self, settings: Contrastive, sampler: Sampler, fixed: Sites, moving: Sites, seed: int) -> ContrastiveLoss:
        return ContrastiveLoss(settings, self.likelihood, sampler, fixed, moving, seed)


def _tilted(mixture: GaussianMixture, energy: Energy) -> GaussianMixture:
    r"""Each component times :math:`\exp(-\text{correction})`, so that design sees the density that inference does.

    Its mass and moments come from importance sampling, and move from the component's own as far as the effective
    number of draws supports.
    """
    standard = cubature(mixture.size, mixture.means.device, _TILTING_DRAWS)
    latents = mixture.means[:, None] + standard @ mixture.roots.mT
    log_weights = -energy.correction(latents.flatten(0, 1)).view(latents.shape[:2])
    if not log_weights.any():
        return mixture
    weights = log_weights.softmax(1)
    trust = 1 / (1 + mixture.size * weights.square().sum(1))[:, None, None]
    shift = weights[:, None] @ standard
    centred = (standard - shift) * weights[..., None].sqrt()
    covariance = trust * centred.mT @ centred + (1 - trust) * torch.eye(mixture.size, device=weights.device)
    means = mixture.means + (trust * shift @ mixture.roots.mT)[:, 0]
    return GaussianMixture(
        mixture.log_weights + log_weights.logsumexp(1), means, mixture.roots @ torch.linalg.cholesky(covariance)
    )
