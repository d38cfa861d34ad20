"""The belief of the local mixture, which serves any sensor that can be simulated."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.belief import Belief, Moments, Sensed, weighty
from fnc_lightning.inference.conditional import LocalLayout
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.bank import Bank, leading_directions
from fnc_lightning.surrogates.features import Features
from fnc_lightning.surrogates.surrogate import Surrogate

__all__ = ["LocalBelief"]

_FACTORS = 128  # Of the pooled covariance; the rest of it is the nugget.
_MOST_NUMBERS, _LEAST_NODES = 2.5e7, 256


class LocalBelief(Belief):
    """The prior's components that the readings leave plausible. A forecast conditions them on the `readings`.

    Args:
        surrogate: Has the runs.
        readings: Made so far.
        runs: In place of the surrogate's own.
    """

    @torch.no_grad()
    def __init__(self, surrogate: Surrogate, readings: Readings, runs: Bank | None = None) -> None:
        self.surrogate, self.readings = surrogate, readings
        self._bank = bank = runs or surrogate.runs
        self._hoods, self._real = bank.neighbourhoods, slice(len(bank) - bank.unseen, None)
        self._components = torch.arange(len(self._hoods), device=surrogate.device)
        if np.isfinite(readings.values).any():
            layout = LocalLayout.of(surrogate, {SOLUTION: readings.sites})
            self._components = weighty(layout.sum.weigh(layout.features({SOLUTION: readings.values})[None])[0][:, 0])
        self.log_weights = self._hoods.log_weights[self._components].log_softmax(0)

        def directions() -> Tensor:
            factors = min(_FACTORS, len(bank) // 8) if runs else _FACTORS  # A few draws support only a few.
            return leading_directions(self._hoods.pooled(torch.cat(bank.columns(), 1)), factors)[0]

        self._directions = directions() if runs else surrogate.memo("pooled", directions)

    def affordable_points(self, field: str) -> int:
        runs = max(len(self._bank), len(self._components) * self._hoods.members.shape[1])
        return max(_LEAST_NODES, int(_MOST_NUMBERS / runs / self.surrogate.spaces[field].model_channels))

    def moments(self, field: str, points: Tensor) -> Moments:
        return self._moments(self._bank.at(field, self.surrogate.scalings[field], points))

    def sense(self, sites: Sites, points: Tensor | None = None) -> Sensed:
        features, space = Features(self.surrogate, SOLUTION, sites), self.surrogate.spaces[SOLUTION]
        values, shape = features.sensed(bank=self._bank), (len(sites), space.model_channels)
        moments = features.moments(values)
        variance = self._hoods.average(moments.variance)[self._components]
        variance[:, ~features.read] = torch.inf
        bias = variance.new_zeros(1, *shape, 0)
        if sites.observation.bias.any():
            variables = np.repeat(space.per_channel(np.eye(len(space.variables))), space.widths, 1).T
            bias = self._hoods.average(moments.slope)[self._components].view(-1, *shape, 1) * bias.new_tensor(variables)
        observed = features(features.simulate(values[self._real], np.random.default_rng(0)))
        return Sensed(
            replace(self._moments(moments.mean), observed=observed), variance.view(len(variance), *shape), bias
        )

    def sense_readings(self) -> Sensed:
        """The sensors that were read, with their readings as the one run that is observed."""
        sensed, features = self.sense(self.readings.sites), Features(self.surrogate, SOLUTION, self.readings.sites)
        return replace(sensed, moments=replace(sensed.moments, observed=features(self.readings.values)[None]))

    def _moments(self, values: Tensor) -> Moments:
        (mean, local), pooled = self._hoods.local(values, self._components), self._hoods.pooled(values)
        basis = pooled.T @ self._directions
        return Moments(
            mean, local.mT, basis, (pooled.square().sum(0) - basis.square().sum(1)).clamp(min=0), values[self._real]
        )
