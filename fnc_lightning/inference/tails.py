"""Where the Gaussians of a variable with a log or asinh transform end."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.sensors.readings import Readings
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["Tails"]

_BEYOND_RUNS = math.log(2)


class Tails:
    """Undoing a logarithm turns a Gaussian's tail, or a regression's overshoot, into values that swamp the mean.

    So values end at the runs' extremes. Near a centre they may be twice as large, and larger again by as much as some
    reading is beyond the runs.
    """

    def __init__(self, surrogate: Surrogate, readings: Mapping[str, Readings]) -> None:
        self._surrogate = surrogate
        self._readings = readings
        self._excess: float | None = None

    def __call__(self, field: str, points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest scaled value around each of ``(draws, values)``."""
        if self._excess is None:
            self._excess = max(self._beyond_runs(name, each) for name, each in self._readings.items())
        low, high = self._extremes(field, points)
        unit = self._unit(field, len(points))
        reach = _BEYOND_RUNS * unit
        furthest = (_BEYOND_RUNS + self._excess) * unit
        return (centres - reach).clamp(low - furthest, low), (centres + reach).clamp(high, high + furthest)

    def _extremes(self, field: str, points: Tensor) -> Tensor:
        extremes = (self._surrogate.bank or self._surrogate.runs).extremes(field)
        stencil = self._surrogate.scalings[field].interpolator.stencil(points)
        return stencil.nearby(extremes.transpose(0, 1)).transpose(0, 1).flatten(1)

    def _unit(self, field: str, points: int) -> Tensor:
        """A factor of e, in scaled values; infinite for variables without such a transform."""
        scaling = self._surrogate.scalings[field]
        space = self._surrogate.spaces[field]
        warps = np.repeat(space.per_channel([each.transform.warps for each in space.variables]), space.widths)
        chosen = torch.as_tensor(warps, device=scaling.scale.device)
        return torch.where(chosen, 1 / scaling.scale, torch.inf).float().repeat(points)

    def _beyond_runs(self, field: str, readings: Readings) -> float:
        """The log of the largest factor by which a reading exceeds the runs' extremes."""
        if not len(readings):
            return 0.0
        scaling = self._surrogate.scalings[field]
        space = self._surrogate.spaces[field]
        points = scaling.points(readings.positions)
        # Noise can take a reading below zero, which has no logarithm.
        logs = space.per_channel([each.transform.kind == "log" for each in space.variables])
        values = space.to_model(np.where(logs & (readings.values <= 0), np.nan, readings.values))
        scaled = scaling.deviations(torch.as_tensor(values, device=points.device), points).flatten()
        low, high = self._extremes(field, points)
        excess = torch.maximum(low - scaled, scaled - high) / self._unit(field, len(points))
        return float(excess.nan_to_num(0).max().clamp(min=0))
