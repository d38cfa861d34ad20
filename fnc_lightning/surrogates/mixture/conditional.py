"""The local mixture, given one snapshot."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.inference.misfit import normal_scores
from fnc_lightning.inference.resampling import systematic
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.conditional import Conditional, Diagnostics, Gaussians, JointDraws
from fnc_lightning.surrogates.features import FeatureMoments, Features
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.mixture.gaussian_sum import GaussianSum, Regression
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["LocalConditional", "LocalLayout", "local_surprise"]

_MOST_KEPT_GAINS = 2e7
_DRAWS_AT_ONCE = 256
_RARE = 2.0  # As a normal score.
_REFERENCE_RUNS = 1000


class LocalLayout:
    """What all readings of some sensors share under the local mixture."""

    def __init__(self, surrogate: Surrogate, sites: Mapping[str, Sites]) -> None:
        self.surrogate = surrogate
        self.uses = 0
        self._regressions = Memo()
        self._features = {field: Features(surrogate, field, each) for field, each in sites.items()}
        self._read = np.concatenate([each.read for each in self._features.values()])
        moments = FeatureMoments.joined([each.moments(each.sensed()) for each in self._features.values()], self._read)
        self.sum = GaussianSum(surrogate.runs.neighbourhoods, moments)
        self._moments = moments
        self._centre = moments.mean.mean(0)
        self._variance = moments.mean.var(0) + moments.variance.mean(0)

    @classmethod
    def of(cls, surrogate: Surrogate, sites: Mapping[str, Sites]) -> "LocalLayout":
        key = ("local", *((field, each.key) for field, each in sites.items()))
        return surrogate.memo(key, lambda: cls(surrogate, sites))

    def features(self, values: Mapping[str, np.ndarray]) -> Tensor:
        """Of each field's readings, ``(..., sensors, channels)``."""
        return torch.cat([each(values[field]) for field, each in self._features.items()], -1)[..., self._read]

    def surprise(self, readings: Mapping[str, Readings]) -> np.ndarray:
        """Among simulated readings of the runs: of the readings' density, or of their levels if that is greater.

        Precise sensors make the density depend on fine detail, whose heavy tails could hide a wrong level.
        """
        if SOLUTION not in readings or not np.isfinite(readings[SOLUTION].values).any():
            return np.empty(0)
        values = {field: each.values[None] for field, each in readings.items()}
        misfit = self._misfits(values)
        scores = np.max([normal_scores(misfit[:, at], *(each[:, at] for each in self._references)) for at in (0, 1)], 0)
        nearest = ((self.features(values) - self._moments.mean).square() / self._moments.variance).mean(1).min()
        # What one of the runs gives, to within the noise, may be rare but is not unlike them.
        return scores.clip(max=_RARE) if nearest < 1 else scores

    @cached_property
    def _references(self) -> list[np.ndarray]:
        """The mixture fits its own runs too well, and the unseen ones may be few, so both count."""
        generator = np.random.default_rng(0)
        references = []
        for bank in dict.fromkeys([self.surrogate.runs, self.surrogate.bank or self.surrogate.runs]):
            values = {field: each.sensed(bank=bank)[-_REFERENCE_RUNS:] for field, each in self._features.items()}
            misfits = self._misfits(
                {field: self._features[field].simulate(each, generator) for field, each in values.items()}
            )
            references += [misfits, misfits[len(misfits) - bank.unseen :]]
        return references

    def _misfits(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        features = self.features(values)
        joint = torch.cat([-self.sum.weigh(each)[0].logsumexp(0) for each in features.split(128)])
        levels = ((features - self._centre).square() / self._variance).mean(1)
        return torch.stack([joint, levels], 1).cpu().double().numpy()

    def regress(self, field: str, points: Tensor, components: Tensor) -> Regression:
        """Once a layout is read a second time, all components' regressions are worked out and kept."""
        scaling = self.surrogate.scalings[field]
        bank = self.surrogate.runs
        size = len(bank.members) * len(points) * len(scaling.scale) * (self._read.sum() + 2)
        if self.uses < 2 or size > _MOST_KEPT_GAINS:
            return self.sum.regress(bank.at(field, scaling, points), components)
        whole = self._regressions(
            (field, points.cpu().numpy().tobytes()), lambda: self.sum.regress(bank.at(field, scaling, points))
        )
        return Regression(whole.mean[components], whole.gains[components], whole.variance[components])


class LocalConditional(Conditional):
    def __init__(self, surrogate: Surrogate, readings: Mapping[str, Readings]) -> None:
        self.surrogate = surrogate
        self.layout = layout = LocalLayout.of(surrogate, {field: each.sites for field, each in readings.items()})
        log_joint, innovations = layout.sum.weigh(
            layout.features({field: each.values for field, each in readings.items()})[None]
        )
        self.log_weights = log_joint[:, 0]
        self.weights = self.log_weights.softmax(0)
        self.innovations = innovations[:, 0]
        self.diagnostics = Diagnostics(True, 512)  # It is in closed form.
        self._readings = readings
        layout.uses += 1

    @property
    def surprise(self) -> np.ndarray:
        return self.layout.surprise(self._readings)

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


def local_surprise(surrogate: Surrogate, readings: Mapping[str, Readings]) -> np.ndarray:
    """Of any model's sensors. The conditions are left out, so that all cases on a layout share the work."""
    if SOLUTION not in readings or not np.isfinite(readings[SOLUTION].values).any():
        return np.empty(0)
    read = {SOLUTION: readings[SOLUTION]}
    return LocalLayout.of(surrogate, {SOLUTION: read[SOLUTION].sites}).surprise(read)
