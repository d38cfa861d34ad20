"""One field's readings in a surrogate's scaled units, beside what the surrogate predicts for them."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.transform import Transform
from fnc_lightning.sensors.footprint import Footprints, bias_groups
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.surrogates.scaling import LEAST_NOISE

if TYPE_CHECKING:
    from fnc_lightning.surrogates.latent.model import LatentSurrogate

__all__ = ["SensorProbe"]

_DRAWS = 1024


class SensorProbe:
    """A `Probe` averaged over each sensor's footprint. It has a row for each value that was read.

    Attributes:
        values: The readings, transformed and scaled.
        noise: Their standard deviation, by the transform's slope at the reading.
        biases: A column for each, ``(values, groups)``.
        curved: Which values have a likelihood that is not Gaussian in these units.
    """

    def __init__(self, surrogate: "LatentSurrogate", field: str, readings: Readings) -> None:
        self.surrogate = surrogate
        self.readings = readings
        self.scaling = surrogate.scalings[field]
        scaling = self.scaling
        space = surrogate.spaces[field]
        self.sensors = scaling.floored(readings.sites.observation)
        self._footprints = Footprints.of(readings.sites, space)
        self._probe = probe = surrogate.probe(field, scaling.points(self._footprints.positions))
        self.known = np.flatnonzero(np.repeat(np.isfinite(readings.values), space.widths, 1))
        self._tensor = partial(torch.as_tensor, dtype=torch.float32, device=surrogate.device)
        self._rows = torch.as_tensor(self.known, device=surrogate.device)
        self.basis = self._average(probe.basis.T).T
        self.nugget = self._average(probe.nugget, power=2)
        self._mean = self._footprints.average(scaling.mean_at(probe.points).cpu().numpy())
        self._scale = scaling.scale.cpu().numpy()

        warps = space.per_channel([each.transform.warps for each in space.variables])
        if warps.any() and not self._footprints.are_points:
            self._allow_for_jensens_gap(field)
        self.curved = self.spread(warps | (self.sensors.relative > 0) | self.sensors.is_censored(readings.values))
        # A reading lost in its noise says nothing of where the transform's slope should be taken.
        deviation = self.sensors.deviation(readings.values)
        unit = scaling.unit(np.maximum(np.abs(readings.values), deviation))
        self.values = self._tensor(self.scaled(readings.values).clip(-1e15, 1e15))
        self.noise = self._tensor(self.spread(deviation / unit).clip(LEAST_NOISE, 1e15))
        self.biases = self.basis[:, :0]
        if self.sensors.bias.any():
            ends = [space.apply(Transform.embed, readings.values + step * self.sensors.bias) for step in (-1e-3, 1e-3)]
            turn = ((ends[1] - ends[0]) / 2e-3 / self._scale).reshape(-1)[self.known]
            slope = np.where(
                self.spread(np.broadcast_to(warps, unit.shape)), self.spread(self.sensors.bias / unit), turn
            )
            groups = self.spread(bias_groups(readings.sites, space))
            self.biases = self._tensor(slope[:, None] * (groups[:, None] == np.unique(groups)))

    def __call__(self, latents: Tensor) -> Tensor:
        return self._average(self._probe(latents))

    def spread(self, by_channel: np.ndarray) -> np.ndarray:
        """From ``(..., sensors, channels)`` to ``(..., values)``."""
        return self._flat(np.repeat(by_channel, self.scaling.space.widths, -1))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """The same for values in the data's units, which are transformed and scaled."""
        return self._flat((self.scaling.space.to_model(values) - self._mean) / self._scale)

    def in_units(self, scaled: np.ndarray) -> np.ndarray:
        """The inverse of `scaled`, with no regard to bounds."""
        every = np.zeros((*scaled.shape[:-1], self._mean.size))
        every[..., self.known] = scaled
        return self.scaling.space.apply(
            Transform.inverse, every.reshape(*scaled.shape[:-1], *self._mean.shape) * self._scale + self._mean
        )

    def _flat(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*values.shape[:-2], self._mean.size)[..., self.known]

    def _average(self, values: Tensor, power: int = 1) -> Tensor:
        if not self._footprints.are_points:
            by_point = values.unflatten(-1, (len(self._footprints.positions), len(self.scaling.scale)))
            values = self._footprints.average(by_point, power, self._tensor).flatten(-2)
        return values[..., self._rows]

    def _allow_for_jensens_gap(self, field: str) -> None:
        """The transform of a mean is not the mean of the transform. The gap counts as an offset and as noise."""
        points = self._probe.points
        bank = self.surrogate.bank
        runs = (
            self.surrogate.draw(_DRAWS, field, points)
            if bank is None
            else bank.at(field, self.scaling, points)[:_DRAWS]
        )
        true = self.scaled(self._footprints.read(self.scaling.in_units(runs, points)))
        gap = true - self._average(runs).cpu().numpy()
        self._mean.flat[self.known] += gap.mean(0) * np.broadcast_to(self._scale, self._mean.shape).ravel()[self.known]
        self.nugget = self.nugget + self._tensor(gap.var(0))
