"""Place sensors so that as many events as possible reach a threshold at one of them, and as early as possible."""

import numpy as np
import torch
from scipy.special import entr
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.space import Space
from fnc_lightning.core.times import is_numeric, to_numbers
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.objective import Objective
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.sensors.threshold import Threshold
from fnc_lightning.surrogates.features import Features
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["Alarm", "Detection"]

_EARLINESS = 0.01  # What detecting all events at once is worth, so that speed never costs a whole point of the share.
_MOST_NUMBERS = 1e8


class Alarm:
    """When a sensor's true value first reaches the threshold. An array, ``(channels,)``, is one for a rise.

    Attributes:
        times: The steps of the series in order, in its own units; a single one without a series.
    """

    def __init__(self, space: Space, threshold: Threshold | np.ndarray) -> None:
        if not isinstance(threshold, Threshold):
            threshold = Threshold(threshold, np.zeros(len(threshold), bool))
        self.threshold = threshold
        times = []
        for variable in space.variables:
            dims = [dim for dim in variable.folded if dim not in space.coords or is_numeric(space.coords[dim])]
            grid = np.zeros([space.sizes[dim] for dim in variable.folded])
            for dim in dims[:1]:
                own = to_numbers(space.series[dim], space.coords[dim]) if dim in space.coords else space.series[dim]
                grid += own.reshape([-1 if each == dim else 1 for each in variable.folded])
            times += grid.ravel().tolist()
        self.times, self._steps = np.unique(times, return_inverse=True)

    def first_steps(self, sensors: Observation, values: np.ndarray) -> np.ndarray:
        """From ``(..., sensors, channels)`` to ``(..., sensors)``; one beyond the last step for never."""
        reached = self.threshold.reached(sensors, values)
        return np.where(reached, self._steps.astype(np.int16), len(self.times)).min(-1, initial=len(self.times))


class Detection(Objective):
    r"""Maximum coverage of the model's runs, each an event.

    If sensor :math:`s` would first detect event :math:`e` at step :math:`t_{se}` and fails with chance :math:`p`, the
    event is still missed at step :math:`t` with chance :math:`M_{et} = \prod_s p^{[t_{se} \le t]}`. The loss is the
    mean of :math:`M` at the last step, plus a little of its mean over all steps. Options are the :math:`t_{se}`.
    """

    restarts = 24

    def __init__(self, surrogate: Surrogate, threshold: Threshold, constraints: Constraints) -> None:
        self.surrogate = surrogate
        self.alarm = Alarm(surrogate.spaces[SOLUTION], threshold)
        self.failure = constraints.failure
        self._events = surrogate.bank or surrogate.runs  # However few: a Gaussian's tails are not the runs'.
        self.affordable_sites = max(256, int(_MOST_NUMBERS / len(self._events) / len(threshold)))
        self._installed = self.options(constraints.existing or Sites.empty(surrogate.spaces[SOLUTION]))
        steps = len(self.alarm.times)
        self._weights = np.full(steps, _EARLINESS / steps) + (np.arange(steps) == steps - 1)

    def options(self, sites: Sites) -> np.ndarray:
        parts = [sites.select(each) for each in np.array_split(np.arange(len(sites)), len(sites) // 512 + 1)]
        return np.concatenate(
            [
                self.alarm.first_steps(
                    each.observation, Features(self.surrogate, SOLUTION, each).sensed(bank=self._events)
                ).T
                for each in parts
            ]
        )

    def loss(self, layout: np.ndarray) -> Tensor:
        return torch.tensor(self._missed(layout).mean(0) @ self._weights)

    def error(self, layout: np.ndarray) -> float:
        """The share of events that is missed."""
        return float(self._missed(layout)[:, -1].mean())

    def mean_time(self, layout: np.ndarray) -> float | None:
        """Of the events that are detected, in a series."""
        chances = np.diff(1 - self._missed(layout).mean(0), prepend=0)
        return float(chances @ self.alarm.times / chances.sum()) if len(chances) > 1 and chances.any() else None

    def gains(self, layout: np.ndarray, options: np.ndarray, among: np.ndarray) -> np.ndarray:
        from_then_on = np.pad((self._missed(layout) * self._weights)[:, ::-1].cumsum(1)[:, ::-1], ((0, 0), (0, 1)))
        return (1 - self.failure) * from_then_on[np.arange(len(from_then_on)), options[among]].mean(1)

    def best_addition(
        self, layout: np.ndarray, options: np.ndarray, among: np.ndarray, costs: np.ndarray | None = None
    ) -> int:
        return int(among[(self.gains(layout, options, among) / (1 if costs is None else costs)).argmax()])

    def information(self, layout: np.ndarray) -> float:
        """The entropy that these sensors add to the pattern of alarms and their times."""
        patterns = (np.concatenate([self._installed, each]) for each in (layout, layout[:0]))
        after, before = (
            entr(np.unique(each, axis=1, return_counts=True)[1] / each.shape[1]).sum() if len(each) else 0
            for each in patterns
        )
        return float(after - before)

    def _missed(self, layout: np.ndarray) -> np.ndarray:
        alarms = (np.concatenate([self._installed, layout])[..., None] <= np.arange(len(self._weights))).sum(0)
        return np.float64(self.failure) ** alarms
