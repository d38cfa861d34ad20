"""A surrogate given some readings, in its scaled units: through its latents, or through its neighbourhoods."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.inference.diagnostics import Diagnostics, Draws
from fnc_lightning.inference.likelihood import Likelihood
from fnc_lightning.inference.resampling import next_increment, systematic
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.features import FeatureMoments, Features
from fnc_lightning.surrogates.gaussian_sum import GaussianSum, Regression
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.surrogate import Surrogate

__all__ = ["Conditional", "Gaussians", "LocalLayout", "Sampler", "condition"]

Sampler = Callable[[Likelihood, torch.Generator], Draws]
JointDraws = Callable[[str, Tensor], Tensor]

_PROPOSALS, _PROPOSED_VALUES = 8192, 1_000_000
_NEARLY_GAUSSIAN = 0.9  # Of the effective size: reweighting would add more scatter than it takes away bias.
_LEAST_EFFECTIVE = 256
_MOST_KEPT_GAINS = 2e7
_DRAWS_AT_ONCE = 256


@dataclass(frozen=True)
class Gaussians:
    """Each value's marginal, as an even mixture: ``centres`` ``(draws, values)``, and ``widths`` to broadcast."""

    centres: Tensor
    widths: Tensor


class Conditional(Protocol):
    """Points are in the unit box.

    Attributes:
        fits: Whether some run of the model comes near to all readings together.
    """

    diagnostics: Diagnostics
    fits: bool

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        """With ``thin``, from few draws if each costs much."""

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        """A function that gives the same ``count`` joint draws of any field at any points."""


@torch.no_grad()
def condition(
    surrogate: Surrogate, readings: Mapping[str, Readings], sampler: Sampler, generator: torch.Generator
) -> Conditional:
    if surrogate.is_local:
        return _ByNeighbourhoods(
            LocalLayout.of(surrogate, {field: each.sites for field, each in readings.items()}), readings
        )
    return _ByLatents(Likelihood(surrogate, readings), sampler, generator)


class _ByLatents:
    def __init__(self, likelihood: Likelihood, sampler: Sampler, generator: torch.Generator) -> None:
        self.likelihood, self.surrogate = likelihood, likelihood.surrogate
        draws = sampler(likelihood, generator)
        self.latents, self.diagnostics = (
            draws.latents if self.surrogate.latent_size else draws.latents[:1],
            draws.diagnostics,
        )
        errors = likelihood.errors(self.latents)
        self.factors, self.factors_are_drawn = likelihood.all_factor_means(errors), False
        self.fits = not self.surrogate.latent_size or likelihood.is_met_by(self.latents)
        if likelihood.non_gaussian:
            self._reweigh(errors, generator)

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        probe, some = self.surrogate.probe(field, points), slice(None, None, max(1, thin * len(self.latents) // 64))
        centres = probe(self.latents[some]) + self.factors[some, : self.surrogate.factors] @ probe.basis.T
        left = 0 if self.factors_are_drawn else self.likelihood.remaining(probe.basis).square().sum(1)
        return Gaussians(centres, (left + probe.nugget).sqrt()[None])

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        chosen = torch.randperm(max(count, len(self.latents)), generator=generator, device=self.latents.device)[:count]
        chosen %= len(self.latents)
        factors = self.factors[chosen] + (
            0 if self.factors_are_drawn else self.likelihood.factor_noise(count, generator)
        )
        own = factors[:, : self.surrogate.factors]
        return lambda field, points: self.surrogate.probe(field, points).draw(self.latents[chosen], own, generator)

    def _reweigh(self, errors: Tensor, generator: torch.Generator) -> None:
        """Importance sampling from the Gaussian sites to the exact likelihood, tempered if few draws would be left."""
        likelihood, sites = self.likelihood, self.likelihood.non_gaussian
        assert sites
        count = max(len(self.latents), 512, min(_PROPOSALS, _PROPOSED_VALUES // len(likelihood)))
        origins = torch.arange(count, device=errors.device) * len(self.latents) // count
        # Only these combinations of the factors reach the sensors; the others are drawn after resampling.
        seen = likelihood.seen_factors()
        own = torch.randn(count, len(seen), generator=generator, device=errors.device)
        # What the factors leave is split between the nugget and the site's noise.
        left = (errors - self.factors @ likelihood.basis.T)[origins] - own @ (
            likelihood.remaining(seen) @ likelihood.basis.T
        )
        share = (sites.noise / likelihood.noise).square()
        normal = torch.randn(left.shape, generator=generator, device=left.device)
        log_weights = sites.log_ratio(likelihood.values - share * left + (share * likelihood.nugget).sqrt() * normal)
        if next_increment(log_weights, 1.0, _NEARLY_GAUSSIAN) < 1:
            log_weights = log_weights * next_increment(log_weights, 1.0, min(0.5, _LEAST_EFFECTIVE / count))
            chosen = systematic(
                log_weights.softmax(0), len(self.latents) if self.surrogate.latent_size else 1024, generator
            )
            others = torch.randn(len(chosen), seen.shape[1], generator=generator, device=errors.device)
            noise = likelihood.remaining(others + (own[chosen] - others @ seen.T) @ seen)
            self.latents, self.factors = self.latents[origins[chosen]], self.factors[origins[chosen]] + noise
            self.factors_are_drawn = True


class LocalLayout:
    """What all readings of some sensors share under the local mixture."""

    def __init__(self, surrogate: Surrogate, sites: Mapping[str, Sites]) -> None:
        self.surrogate, self.uses, self._regressions = surrogate, 0, Memo()
        self._features = {field: Features(surrogate, field, each) for field, each in sites.items()}
        self._read = np.concatenate([each.read for each in self._features.values()])
        moments = FeatureMoments.joined([each.moments(each.sensed()) for each in self._features.values()], self._read)
        self.sum = GaussianSum(surrogate.runs.neighbourhoods, moments)

    @classmethod
    def of(cls, surrogate: Surrogate, sites: Mapping[str, Sites]) -> "LocalLayout":
        key = ("local", *((field, each.key) for field, each in sites.items()))
        return surrogate.memo(key, lambda: cls(surrogate, sites))

    def features(self, values: Mapping[str, np.ndarray]) -> Tensor:
        """Of each field's readings, ``(..., sensors, channels)``."""
        return torch.cat([each(values[field]) for field, each in self._features.items()], -1)[..., self._read]

    def regress(self, field: str, points: Tensor, components: Tensor) -> Regression:
        """Once a layout is read a second time, all components' regressions are worked out and kept."""
        scaling, bank = self.surrogate.scalings[field], self.surrogate.runs
        size = len(bank.members) * len(points) * len(scaling.scale) * (self._read.sum() + 2)
        if self.uses < 2 or size > _MOST_KEPT_GAINS:
            return self.sum.regress(bank.at(field, scaling, points), components)
        whole = self._regressions(
            (field, points.cpu().numpy().tobytes()), lambda: self.sum.regress(bank.at(field, scaling, points))
        )
        return Regression(whole.mean[components], whole.gains[components], whole.variance[components])


class _ByNeighbourhoods:
    fits = True

    def __init__(self, layout: LocalLayout, readings: Mapping[str, Readings]) -> None:
        self.layout, self.surrogate = layout, layout.surrogate
        log_joint, innovations = layout.sum.weigh(
            layout.features({field: each.values for field, each in readings.items()})[None]
        )
        self.weights, self.innovations = log_joint[:, 0].softmax(0), innovations[:, 0]
        self.diagnostics = Diagnostics(True, 512)  # It is in closed form.
        layout.uses += 1

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        count = 256 if self.surrogate.spaces[field].domain.dims else 1024
        components, rows = systematic(self.weights, count).unique(return_inverse=True)
        regression = self.layout.regress(field, points, components)
        centres = regression.mean + (self.innovations[components][:, None] @ regression.gains)[:, 0]
        between = self.surrogate.interpolation_variance(field, points).flatten()
        variance = regression.variance * self.layout.sum.widening(self.innovations[components])[:, None].square()
        return Gaussians(centres[rows], (variance + between).sqrt()[rows])

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        components = torch.multinomial(self.weights, count, True, generator=generator)
        seed = int(torch.randint(2**62, (), generator=generator, device=components.device))

        def drawn(field: str, points: Tensor) -> Tensor:
            bank = self.surrogate.runs
            runs = bank.at(field, self.surrogate.scalings[field], points)[: len(bank.labels)]
            # Drawn again in each call: the weights of many draws over many runs would not fit in memory.
            same = torch.Generator(generator.device).manual_seed(seed)
            values = torch.cat(
                [
                    self.layout.sum.mixing(some, self.innovations, same) @ runs
                    for some in components.split(_DRAWS_AT_ONCE)
                ]
            )
            between = self.surrogate.interpolation_variance(field, points).flatten().sqrt()
            return values + between * torch.randn(values.shape, generator=generator, device=values.device)

        return drawn
