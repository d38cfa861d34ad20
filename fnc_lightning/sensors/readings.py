"""What sensors measured, and where sensors stand or may stand."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fnc_lightning.core.longitudes import into_domain
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.sensors.noise import Noise, as_numbers, resolve_noise

__all__ = ["Readings", "Sites"]


@dataclass(frozen=True, eq=False)
class Readings:
    """One snapshot of point readings, in the data's own units.

    Attributes:
        positions: ``(sensors, dims)``.
        values: ``(sensors, channels)``, NaN where a sensor did not read a channel.
        noise: Standard deviation of each value, ``(sensors, channels)``.
        labels: How a message names each sensor, such as ``"readings.csv, line 4"``.
    """

    positions: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    labels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.positions)

    @classmethod
    def from_arrays(
        cls, space: Space, positions: ArrayLike, values: ArrayLike, noise: Noise, labels: Sequence[str] | None = None
    ) -> "Readings":
        """Check a user's arrays. A flat array will do for one sensor, one coordinate or one channel."""
        points = _as_positions(positions, space)
        count = len(points)
        labels = tuple(labels or (f"reading {number + 1}" for number in range(count)))
        table = as_numbers(values, "values")
        shape = (count, space.channels)
        if table.size == count * space.channels and (count == 0 or (table.ndim < 2 and 1 in shape)):
            table = table.reshape(shape)
        if table.shape != shape:
            channels = ", ".join(space.channel_labels[:5]) + ", ..." * (space.channels > 5)
            raise InputError(
                f"values has shape {table.shape}, not {shape}: a row per position, a column for {channels}."
            )
        for sensor, channel in np.argwhere(np.isinf(table))[:1]:
            raise InputError(f"{labels[sensor]}: {space.channel_labels[channel]} is infinite.")
        space.domain.require_inside(points, labels)
        deviations = resolve_noise(noise, space, count)
        for sensor, channel in np.argwhere(np.isinf(deviations) & ~np.isnan(table))[:1]:
            message = f"{labels[sensor]}: {space.channel_labels[channel]} has no noise, so its values are not used."
            warnings.warn(message, TrustWarning, stacklevel=2)
        return cls(points, np.where(np.isinf(deviations), np.nan, table), deviations, labels)

    @classmethod
    def empty(cls, space: Space) -> "Readings":
        return cls(np.empty((0, space.domain.dims)), np.empty((0, space.channels)), np.empty((0, space.channels)), ())

    def join(self, other: "Readings") -> "Readings":
        """These readings and then the others. Labels such as "reading 3" go on counting."""
        labels = (
            f"reading {len(self) + number}" if label == f"reading {number}" else label
            for number, label in enumerate(other.labels, 1)
        )
        return Readings(
            np.concatenate([self.positions, other.positions]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.noise, other.noise]),
            (*self.labels, *labels),
        )

    def first(self, count: int) -> "Readings":
        return Readings(self.positions[:count], self.values[:count], self.noise[:count], self.labels[:count])

    def sites(self) -> "Sites":
        """The sensors that made these readings."""
        return Sites(self.positions, np.where(np.isnan(self.values), np.inf, self.noise), np.ones(len(self)), {})


@dataclass(frozen=True, eq=False)
class Sites:
    """Sensor positions, each with the sensor that stands or would stand there.

    Attributes:
        positions: ``(sites, dims)``, in the data's own units.
        noise: Standard deviation, ``(sites, channels)``; infinite for a channel that the sensor does not read.
        cost: ``(sites,)``.
        extra: A file's other columns, such as station names, as text: column name to ``(sites,)``.
    """

    positions: np.ndarray
    noise: np.ndarray
    cost: np.ndarray
    extra: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.positions)

    @classmethod
    def from_arrays(cls, space: Space, positions: ArrayLike, noise: Noise, cost: ArrayLike | None = None) -> "Sites":
        """Check a user's arrays. A site costs 1 by default."""
        points = _as_positions(positions, space)
        count = len(points)
        space.domain.require_inside(points, [f"site {number + 1}" for number in range(count)])
        costs = as_numbers(1.0 if cost is None else cost, "cost")
        if costs.shape not in ((), (count,)):
            raise InputError(f"cost has shape {costs.shape}. Give one number, or one for each of the {count} sites.")
        costs = np.full(count, costs)
        for site in np.flatnonzero(~np.isfinite(costs) | (costs < 0))[:1]:
            raise InputError(f"site {site + 1}: cost is {costs[site]:g}, but must be a finite number, zero or more.")
        return cls(points, resolve_noise(noise, space, count), costs, {})

    @classmethod
    def empty(cls, space: Space) -> "Sites":
        return Readings.empty(space).sites()

    @classmethod
    def alike(cls, positions: np.ndarray, noise: np.ndarray) -> "Sites":
        """The same sensor, with noise ``(channels,)`` and cost 1, at every position."""
        return cls(positions, np.tile(noise, (len(positions), 1)), np.ones(len(positions)), {})

    def select(self, indices: ArrayLike) -> "Sites":
        """Some of the sites, by their indices or a mask."""
        chosen = np.atleast_1d(indices) if np.size(indices) else np.empty(0, int)
        extra = {name: column[chosen] for name, column in self.extra.items()}
        return Sites(self.positions[chosen], self.noise[chosen], self.cost[chosen], extra)

    def join(self, other: "Sites") -> "Sites":
        """These sites and then the others. A column that one side lacks is empty there."""
        extra = {
            name: np.concatenate([side.extra.get(name, np.full(len(side), "", object)) for side in (self, other)])
            for name in self.extra | other.extra
        }
        return Sites(
            np.concatenate([self.positions, other.positions]),
            np.concatenate([self.noise, other.noise]),
            np.concatenate([self.cost, other.cost]),
            extra,
        )


def _as_positions(positions: ArrayLike, space: Space) -> np.ndarray:
    points, names = as_numbers(positions, "positions"), space.domain.names
    if not points.size and points.ndim < 2:
        points = points.reshape(0, len(names))
    elif points.ndim < 2 and len(names) in (1, points.size):
        points = points.reshape(-1, len(names))
    if points.ndim != 2 or points.shape[1] != len(names):
        raise InputError(f"positions has shape {points.shape}. Give a row per sensor, a column for {', '.join(names)}.")
    return into_domain(points, space.domain)
