"""The observation model: what sensors read of a field, and with what error."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr

__all__ = ["Observation"]

# What a point sensor with independent noise has.
_PLAIN = {"relative": 0.0, "bias": 0.0, "limit": -np.inf, "saturation": np.inf, "phase": 0.0}


@dataclass(frozen=True, eq=False)
class Observation:
    r"""Some sensors, in the data's own units. Where a field's mean over a sensor's footprint is :math:`u`, it reads

    .. math:: y = \mathrm{clip}(u + b \eta + \sqrt{\sigma^2 + (\rho (u + b \eta))^2} \epsilon, \; L, H)

    with standard normal :math:`\epsilon` for each value, and :math:`\eta` for each variable of each sensor. So a
    value at :math:`L` or :math:`H` is censored. Arrays are ``(sensors, channels)`` unless said otherwise.

    Attributes:
        noise: :math:`\sigma`; infinite for what is not read.
        relative: :math:`\rho`.
        bias: :math:`b`.
        limit: :math:`L`, the detection limit.
        saturation: :math:`H`.
        phase: How far towards the series' next step the reading is taken, from 0 to 1.
        radius: Of a disc that is averaged over, ``(sensors,)``.
        reach: From the position to the end of a line that is averaged along, ``(sensors, dims)``.
    """

    noise: np.ndarray
    relative: np.ndarray
    bias: np.ndarray
    limit: np.ndarray
    saturation: np.ndarray
    phase: np.ndarray
    radius: np.ndarray
    reach: np.ndarray

    @classmethod
    def plain(cls, noise: np.ndarray, dims: int) -> "Observation":
        parts = {name: np.full(noise.shape, value) for name, value in _PLAIN.items()}
        return cls(noise, **parts, radius=np.zeros(len(noise)), reach=np.zeros((len(noise), dims)))

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def averages(self) -> bool:
        return bool(self.radius.any() or self.reach.any())

    @property
    def is_plain(self) -> bool:
        """Whether all read point values, with independent Gaussian noise."""
        return not self.averages and all((getattr(self, name) == value).all() for name, value in _PLAIN.items())

    def select(self, sensors: Any) -> "Observation":
        return Observation(**{name: each[sensors] for name, each in self.arrays.items()})

    def join(self, other: "Observation") -> "Observation":
        return Observation(*map(np.concatenate, zip(self.arrays.values(), other.arrays.values())))

    def with_least_noise(self, least: np.ndarray) -> "Observation":
        return replace(self, noise=np.maximum(self.noise, least))

    def deviation(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation of the independent noise; NaN for what is not read."""
        noise = np.where(np.isinf(self.noise), np.nan, self.noise)
        return np.hypot(noise, self.relative * values) if self.relative.any() else np.broadcast_to(noise, values.shape)

    def simulate(self, values: np.ndarray, normal: Any, shared: Any = 0.0) -> np.ndarray:
        r"""Readings of ``(..., sensors, channels)``, from draws of :math:`\epsilon` and :math:`\eta`."""
        biased = values + self.bias * shared
        return self.censor(biased + self.deviation(biased) * normal)

    def censor(self, readings: np.ndarray) -> np.ndarray:
        return np.clip(readings, self.limit, self.saturation)

    def is_censored(self, readings: np.ndarray) -> np.ndarray:
        return (readings <= self.limit) | (readings >= self.saturation)

    def log_likelihood(self, readings: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of each reading, up to a constant, given ``values`` that include the bias."""
        deviation = self.deviation(values)
        standard = (readings - values) / deviation
        density = -(standard**2) / 2 - np.log(deviation)
        censored = self.is_censored(readings)
        density[..., censored] = log_ndtr(np.where(readings <= self.limit, standard, -standard)[..., censored])
        return density
