"""The belief of the local mixture, which serves any sensor that can be simulated."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.bank import Bank, leading_directions
from fnc_lightning.surrogates.belief import Belief, Moments, Sensed, weighty
from fnc_lightning.surrogates.features import Features
from fnc_lightning.surrogates.known import snapshot_readings
from fnc_lightning.surrogates.mixture.conditional import LocalConditional
from fnc_lightning.surrogates.mixture.plausible_runs import plausible_runs
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["LocalBelief", "closer_belief"]

_FACTORS = 128  # Of the pooled covariance; the rest of it is the nugget.
_FOLDS = 3
_MOST_IN_A_FOLD = 768  # Time grows with both. With fewer runs in all, the search fits their luck.
_LEAST_UNSEEN = 100
_MOST_NUMBERS = 2.5e7
_LEAST_NODES = 256


class LocalBelief(Belief):
    """The prior's components that the readings leave plausible. A forecast conditions them on the readings.

    Args:
        surrogate: Has the runs.
        evidence: One window of readings so far.
        runs: In place of the surrogate's own.
    """

    is_exact = False  # Neighbourhoods overlap, which draws their mixture in a little from the runs' own spread.

    @torch.no_grad()
    def __init__(self, surrogate: Surrogate, evidence: Evidence | None = None, runs: Bank | None = None) -> None:
        self.surrogate = surrogate
        self.scalings = surrogate.scalings
        known = snapshot_readings(surrogate, evidence, same_noise=True) if evidence else {}
        self._known = {field: each for field, each in known.items() if np.isfinite(each.values).any()}
        self._bank = bank = runs or surrogate.runs
        self._hoods = bank.neighbourhoods
        self._real = slice(len(bank) - bank.unseen, None)
        self._components = torch.arange(len(self._hoods), device=surrogate.device)
        if self._known:
            self._components = weighty(LocalConditional(surrogate, self._known).log_weights)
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
        return self._sense(Features(self.surrogate, SOLUTION, sites))

    def pending(self) -> list[Sensed]:
        pending = []
        for field, readings in self._known.items():
            features = Features(self.surrogate, field, readings.sites)
            sensed = self._sense(features)
            observed = features(readings.values)[None]
            pending.append(replace(sensed, moments=replace(sensed.moments, observed=observed)))
        return pending

    def folds(self) -> list[Belief]:
        """The unseen runs are in none, and so can still check the result."""
        bank = self._bank
        if self._known or bank.unseen < _LEAST_UNSEEN:
            return []
        seen = len(bank) - bank.unseen
        size = min(_MOST_IN_A_FOLD, seen // _FOLDS)
        orders = [torch.arange(seen, device=self.surrogate.device).roll(fold * size) for fold in range(_FOLDS)]
        banks = [bank.select(order, len(bank.members), float(bank.shrinkage), size) for order in orders]
        return [LocalBelief(self.surrogate, runs=each) for each in banks]

    def closer(self, sensor: Observation) -> Belief | None:
        return closer_belief(self.surrogate, self._known, sensor)

    def _sense(self, features: Features) -> Sensed:
        sites = features.sites
        space = features.space
        values = features.sensed(bank=self._bank)
        shape = (len(sites), space.model_channels)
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

    def _moments(self, values: Tensor) -> Moments:
        (mean, local) = self._hoods.local(values, self._components)
        pooled = self._hoods.pooled(values)
        basis = pooled.T @ self._directions
        return Moments(
            mean, local.mT, basis, (pooled.square().sum(0) - basis.square().sum(1)).clamp(min=0), values[self._real]
        )


def closer_belief(surrogate: Surrogate, known: Mapping[str, Readings], sensor: Observation) -> Belief | None:
    """Of the `plausible_runs`, where the sensors' readings are all that is known."""
    runs = plausible_runs(surrogate, known[SOLUTION], sensor) if list(known) == [SOLUTION] else None
    return None if runs is None else LocalBelief(surrogate, runs=runs)
