"""What sensors measured."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.sensors.instrument import Instrument, checked
from fnc_lightning.sensors.noise import Noise, as_numbers
from fnc_lightning.sensors.sites import Sites, as_positions

__all__ = ["Readings", "split_bound"]

_BOUND = re.compile(r"\s*(?:(<=?|≤)|>=?|≥)\s*(.+)")


def split_bound(text: str) -> tuple[str, int]:
    """The number in a cell such as ``<0.05``, and the side of it that the value is on: -1, 1, or 0 for exactly."""
    match = _BOUND.fullmatch(text)
    return (match[2], -1 if match[1] else 1) if match else (text, 0)


@dataclass(frozen=True, eq=False)
class Readings:
    """One snapshot, in the data's own units.

    Attributes:
        sites: The sensors. Their noise is infinite exactly where there is no value.
        values: ``(sensors, channels)``, NaN where a sensor did not read a channel.
        labels: How a message names each sensor, such as ``"readings.csv, line 4"``.
    """

    sites: Sites
    values: np.ndarray
    labels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def positions(self) -> np.ndarray:
        return self.sites.positions

    @classmethod
    def of(cls, sites: Sites, values: np.ndarray, labels: tuple[str, ...] | None = None) -> "Readings":
        """What lies beyond a sensor's limits is censored, and what it does not read is dropped."""
        unread = np.isnan(values) | np.isinf(sites.noise)
        labels = labels or tuple(f"reading {number + 1}" for number in range(len(sites)))
        values = np.where(unread, np.nan, sites.observation.censor(values))
        return cls(sites.with_sensors(noise=np.where(unread, np.inf, sites.noise)), values, labels)

    @classmethod
    def from_arrays(
        cls, space: Space, positions: ArrayLike, values: ArrayLike, noise: Noise | Instrument
    ) -> "Readings":
        points = as_positions(positions, space, "reading")
        return cls.at(space, Sites.of(points, Instrument.of(noise).observation(space, len(points))), values)

    @classmethod
    def at(cls, space: Space, sites: Sites, values: Any) -> "Readings":
        """Check a user's values, which may be such as ``"<0.05"``. A flat array will do for one sensor or channel."""
        table, sides = _with_sides(values)
        shape = (len(sites), space.channels)
        if table.size == np.prod(shape) and (not table.size or (table.ndim < 2 and 1 in shape)):
            table = table.reshape(shape)
            sides = sides.reshape(shape)
        if table.shape != shape:
            channels = ", ".join(space.channel_labels[:5]) + ", ..." * (space.channels > 5)
            raise InputError(
                f"values has shape {table.shape}, not {shape}: a row per position, a column for {channels}."
            )
        for sensor, channel in np.argwhere(np.isinf(table))[:1]:
            raise InputError(f"reading {sensor + 1}: {space.channel_labels[channel]} is infinite.")
        return cls.bounded(space, sites, table, sides)

    @classmethod
    def bounded(
        cls, space: Space, sites: Sites, values: np.ndarray, sides: np.ndarray, labels: tuple[str, ...] | None = None
    ) -> "Readings":
        """Where ``sides`` is -1 or 1, the value is the sensor's detection limit or its saturation."""
        sensors = sites.observation
        limit = np.where(sides < 0, values, np.where(sides > 0, -np.inf, sensors.limit))
        sensors = checked(
            replace(sensors, limit=limit, saturation=np.where(sides > 0, values, sensors.saturation)), space
        )
        readings = cls.of(replace(sites, observation=sensors), values, labels)
        for sensor, channel in np.argwhere(np.isinf(sites.noise) & ~np.isnan(values))[:1]:
            message = (
                f"{readings.labels[sensor]}: {space.channel_labels[channel]} has no noise, so its values are not used."
            )
            warnings.warn(message, TrustWarning, stacklevel=2)
        return readings

    @classmethod
    def empty(cls, space: Space) -> "Readings":
        return cls(Sites.empty(space), np.empty((0, space.channels)), ())

    def join(self, other: "Readings") -> "Readings":
        """These readings and then the others. Labels such as "reading 3" go on counting."""
        labels = (
            f"reading {len(self) + number}" if label == f"reading {number}" else label
            for number, label in enumerate(other.labels, 1)
        )
        return Readings(
            self.sites.join(other.sites), np.concatenate([self.values, other.values]), (*self.labels, *labels)
        )

    def select(self, sensors: np.ndarray) -> "Readings":
        """Some of the sensors, by their indices."""
        labels = tuple(self.labels[sensor] for sensor in sensors.tolist())
        return Readings(self.sites.select(sensors), self.values[sensors], labels)

    def first(self, count: int) -> "Readings":
        return Readings(self.sites.select(np.arange(count)), self.values[:count], self.labels[:count])

    def without(self, dropped: np.ndarray) -> "Readings":
        """Less the values that are marked, ``(sensors, channels)``."""
        return Readings.of(self.sites, np.where(dropped, np.nan, self.values), self.labels)


def _with_sides(values: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        numbers = as_numbers(values, "values")
        return numbers, np.zeros(numbers.shape)
    except InputError:
        cells = np.asarray(values, object)
        pairs = [split_bound(each) if isinstance(each, str) else (each, 0) for each in cells.flat]
        numbers, sides = (as_numbers(list(each), "values") for each in zip(*pairs))
        if not sides.any():
            raise
        return numbers.reshape(cells.shape), sides.reshape(cells.shape)
