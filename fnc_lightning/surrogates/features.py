"""Readings as features whose spread within a neighbourhood of runs is roughly Gaussian."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.transform import Transform
from fnc_lightning.sensors.footprint import FOOTPRINT_POINTS, Footprints, bias_groups
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.scaling import LEAST_NOISE

__all__ = ["FeatureMoments", "Features"]

_POINTS_AT_ONCE = 1024
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@dataclass(frozen=True)
class FeatureMoments:
    """Over the sensors' errors, in each run. All are ``(runs, features)`` but the last.

    Attributes:
        mean: Of the features.
        variance: From the independent noise.
        slope: Their change for one standard deviation of the bias.
        groups: Which of them share a bias, as indicators ``(features, groups)``.
    """

    mean: Tensor
    variance: Tensor
    slope: Tensor
    groups: Tensor

    @classmethod
    def joined(cls, parts: Sequence["FeatureMoments"], read: np.ndarray) -> "FeatureMoments":
        """Side by side, and only those that are ``read``."""
        columns = (
            torch.cat([getattr(each, key) for each in parts], 1)[:, read] for key in ("mean", "variance", "slope")
        )
        return cls(*columns, torch.block_diag(*(each.groups for each in parts))[read])  # type: ignore[call-arg]


class Features:
    r"""The features of some sensors: a reading, embedded and scaled, for each of the model's channels.

    Where the variable has a log or asinh transform they are :math:`\mathrm{asinh}((y - o) / s)`, with :math:`s` no
    smaller than twice the noise: a finer scale would magnify only noise. Any sensor that can be simulated has features,
    so limits, relative noise, bias and footprints need no mathematics of their own here.

    Attributes:
        read: Which of the ``sensors * model channels`` features exist.
    """

    def __init__(self, surrogate: Surrogate, field: str, sites: Sites) -> None:
        self.surrogate = surrogate
        self.field = field
        self.sites = sites
        self.scaling = surrogate.scalings[field]
        self.space = surrogate.spaces[field]
        self.sensors = self.scaling.floored(sites.observation)
        self.read = np.repeat(np.isfinite(sites.noise), self.space.widths, 1).ravel()
        transforms = [variable.transform for variable in self.space.variables]
        self._warps = self.space.per_channel([each.warps for each in transforms])
        self._origin = self.space.per_channel([each.origin for each in transforms])
        own = self.space.per_channel([each.scale * (each.kind == "asinh") for each in transforms])
        self._scale = np.maximum(own, 2 * np.nan_to_num(self.sensors.noise, posinf=1.0))
        self._centre = np.zeros(len(self.read))
        # Any typical value will do as the origin, which keeps float32 accurate.
        typical = self.space.from_model(self.scaling.mean_at(self.scaling.points(sites.positions)).cpu().numpy())
        self._centre = self._features(typical)

    def __call__(self, readings: np.ndarray) -> Tensor:
        """From ``(..., sensors, channels)`` to ``(..., features)``, with 0 for what is not read."""
        return self._tensor(self._features(readings))

    def sensed(self, draws: int = 0, bank: Bank | None = None) -> np.ndarray:
        """What the sensors would read without error, ``(runs, sensors, channels)``: in the kept runs, or in draws."""
        parts = []
        step = max(1, _POINTS_AT_ONCE // (FOOTPRINT_POINTS if self.sensors.averages else 1))
        for start in range(0, max(len(self.sites), 1), step):
            footprints = Footprints.of(self.sites.select(np.arange(len(self.sites))[start : start + step]), self.space)
            points = self.scaling.points(footprints.positions)
            scaled = (
                self.surrogate.draw(draws, self.field, points)
                if draws
                else (bank or self.surrogate.runs).at(self.field, self.scaling, points)
            )
            parts.append(footprints.read(self.scaling.in_units(scaled, points)))
        return np.concatenate(parts, 1)

    def simulate(self, values: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Readings of ``(runs, sensors, channels)``."""
        shared: np.ndarray | float = 0.0
        if self.sensors.bias.any():
            groups = bias_groups(self.sites, self.space)
            shared = generator.standard_normal((len(values), groups.max() + 1))[:, groups]
        return self.sensors.simulate(values, generator.standard_normal(values.shape), shared)

    def moments(self, values: np.ndarray) -> FeatureMoments:
        """By Gauss-Hermite quadrature over the noise where the features are not linear in it."""
        sensors = self.sensors
        space = self.space
        if self._warps.any() or np.isfinite(sensors.limit).any() or np.isfinite(sensors.saturation).any():
            features = torch.stack([self(sensors.simulate(values, node)) for node in _NODES], -1)
            weights = features.new_tensor(_WEIGHTS / _WEIGHTS.sum())
            mean = features @ weights
            variance = (features - mean[..., None]).square() @ weights
        else:
            mean = self(values)
            deviation = sensors.deviation(values) / self.scaling.unit(np.ones(space.channels))
            variance = self._tensor(np.repeat(deviation, space.widths, -1).reshape(len(values), -1)).square()
        between = self.surrogate.interpolation_variance(self.field, self.scaling.points(self.sites.positions))
        variance = variance + LEAST_NOISE**2 + (0 if sensors.averages else between.flatten())
        if not sensors.bias.any():
            return FeatureMoments(mean, variance, mean.new_zeros(()).expand_as(mean), mean.new_zeros(mean.shape[1], 0))
        slope = (self(sensors.simulate(values, 0.0, 1.0)) - self(sensors.simulate(values, 0.0, -1.0))) / 2
        groups = np.repeat(bias_groups(self.sites, space), space.widths, 1).ravel()
        return FeatureMoments(mean, variance, slope, mean.new_tensor(groups[:, None] == np.unique(groups)))

    def _features(self, readings: np.ndarray) -> np.ndarray:
        if self._warps.any():
            readings = np.where(self._warps, np.arcsinh((readings - self._origin) / self._scale), readings)
        scaled = self.space.apply(Transform.embed, readings) / self.scaling.scale.cpu().numpy()
        return scaled.reshape(*scaled.shape[:-2], len(self.read)) - self._centre

    def _tensor(self, features: np.ndarray) -> Tensor:
        features = np.where(self.read, features.clip(-1e12, 1e12), 0.0)
        return torch.as_tensor(features, dtype=torch.float32, device=self.surrogate.device)
