"""Choose a layout by the errors in real runs, each read by a mixture that was fitted to the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.cores import side_by_side
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.goals import Goal
from fnc_lightning.design.measurements import Measurements
from fnc_lightning.design.objective import Learning, Objective
from fnc_lightning.design.screening import best_by_screening
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.belief import Belief

__all__ = ["CrossFitted"]

_LOOKS = (160, 400)  # Errors in real runs have heavy tails, so screening needs more of them than of simulated ones.


@dataclass(frozen=True)
class _InFolds:
    parts: Sequence[Measurements]

    def __len__(self) -> int:
        return len(self.parts[0])

    def __getitem__(self, indices: list[int] | slice) -> "_InFolds":
        return _InFolds([each[indices] for each in self.parts])

    def join(self, other: "_InFolds") -> "_InFolds":
        return _InFolds([one.join(two) for one, two in zip(self.parts, other.parts)])


class CrossFitted(Objective):
    """The mean of `Learning` over the folds of a belief."""

    exchange_rounds = Learning.exchange_rounds

    def __init__(
        self, folds: Sequence[Belief], goal: Goal, constraints: Constraints, seed: int, conditions_known: bool
    ) -> None:
        self._folds = [Learning(fold, goal, constraints, seed, True, conditions_known) for fold in folds]
        self.affordable_sites = self._folds[0].affordable_sites

    def options(self, sites: Sites) -> _InFolds:
        return _InFolds([fold.options(sites) for fold in self._folds])

    def loss(self, layout: _InFolds) -> Tensor:
        losses = side_by_side(lambda each: each[0].loss(each[1]), zip(self._folds, layout.parts))
        return torch.stack(list(losses)).mean()

    def error(self, layout: _InFolds) -> float:
        return float(np.mean([fold.error(own) for fold, own in zip(self._folds, layout.parts)]))

    def gains(self, layout: _InFolds, options: _InFolds, among: np.ndarray) -> np.ndarray:
        return self._folds[0].gains(layout.parts[0], options.parts[0], among)

    def best_addition(
        self, layout: _InFolds, options: _InFolds, among: np.ndarray, costs: np.ndarray | None = None
    ) -> int:
        each = [fold.gains_in_scenarios(*own) for fold, *own in zip(self._folds, layout.parts, options.parts)]

        def gains(some: np.ndarray, scenarios: int) -> np.ndarray:
            return np.mean([own(some, scenarios) for own in each], 0)

        return best_by_screening(gains, (*_LOOKS, self._folds[0].scenarios), among, costs)

    def information(self, layout: _InFolds) -> float:
        return self._folds[0].information(layout.parts[0])
