"""What is known before the next sensors are read, as a mixture of Gaussians over all values."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.inference.likelihood import Likelihood
from fnc_lightning.inference.linearise import approximate_posterior, cubature, spread_points
from fnc_lightning.networks.energies import Energy
from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.surrogate import Surrogate

__all__ = ["Belief", "LatentBelief", "Moments", "Sensed", "weighty"]

_IGNORED_WEIGHT = 0.01  # The lightest components cost as much time as the others, and change no layout.
_DECODED_POINTS = 400_000  # About half a second of decoding.
_LEAST_NODES = 256
_TILTING_DRAWS = 256


@dataclass(frozen=True)
class Moments:
    """In component ``k`` the values are ``mean[k] + scatter[k] @ noise + basis @ factors``, plus a nugget.

    Attributes:
        mean: ``(components, values)``.
        scatter: ``(components, values, members)``.
        basis: ``(values, factors)``.
        nugget: ``(values,)``.
        observed: The values in real runs that the components were not fitted to, ``(runs, values)``; there may be none.
    """

    mean: Tensor
    scatter: Tensor
    basis: Tensor
    nugget: Tensor
    observed: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Moments"]) -> "Moments":
        axes = {"mean": 1, "scatter": 1, "basis": 0, "nugget": 0, "observed": 1}
        return cls(*(torch.cat([getattr(part, name) for part in parts], axis) for name, axis in axes.items()))

    def select(self, values: Any, weights: Tensor) -> "Moments":
        scaled = weights[:, None]
        return Moments(
            self.mean[:, values] * weights,
            self.scatter[:, values] * scaled,
            self.basis[values] * scaled,
            self.nugget[values] * weights.square(),
            self.observed[:, values] * weights,
        )


@dataclass(frozen=True)
class Sensed:
    """What some sensors read. The first dimension of their errors has an entry for each component, or one for all.

    Attributes:
        moments: Of the readings less their errors, over ``sensors * channels`` values.
        variance: Of the independent errors, ``(components, sensors, channels)``; infinite for what is not read.
        bias: A root of the shared errors' covariance, ``(components, sensors, channels, variables)``.
    """

    moments: Moments
    variance: Tensor
    bias: Tensor


class Belief(ABC):
    """A mixture, whose components have the ``log_weights``."""

    surrogate: Surrogate
    log_weights: Tensor

    @abstractmethod
    def affordable_points(self, field: str) -> int:
        """At how many points `moments` takes a fraction of a second."""

    @abstractmethod
    def moments(self, field: str, points: Tensor) -> Moments:
        """Of a field's scaled values at points in the unit box."""

    @abstractmethod
    def sense(self, sites: Sites, points: Tensor | None = None) -> Sensed:
        """The sites' sensors, at their own positions or moved to ``points``."""


class LatentBelief(Belief):
    """The linearised posterior given the readings so far. It serves plain sensors, and is differentiable in points."""

    @torch.no_grad()
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.surrogate = likelihood, likelihood.surrogate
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


def weighty(log_weights: Tensor) -> Tensor:
    """All components but the lightest."""
    weights, order = log_weights.softmax(0).sort()
    return order[weights.cumsum(0) > _IGNORED_WEIGHT]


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
