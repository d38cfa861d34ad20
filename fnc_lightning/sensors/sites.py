"""Where sensors stand or may stand."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fnc_lightning.core.geography import into_domain
from fnc_lightning.core.space import Space
from fnc_lightning.core.stations import Stations
from fnc_lightning.errors import InputError
from fnc_lightning.sensors.instrument import Instrument
from fnc_lightning.sensors.noise import Noise, as_numbers
from fnc_lightning.sensors.observation import Observation

__all__ = ["Sites", "as_positions"]


@dataclass(frozen=True, eq=False)
class Sites:
    """Positions, each with the sensor that stands or would stand there.

    Attributes:
        positions: ``(sites, dims)``, in the data's own units.
        observation: The sensors.
        cost: ``(sites,)``.
        extra: A file's other columns, as text: column name to ``(sites,)``.
    """

    positions: np.ndarray
    observation: Observation
    cost: np.ndarray
    extra: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.positions)

    @classmethod
    def from_arrays(
        cls, space: Space, positions: ArrayLike, noise: Noise | Instrument | None, cost: ArrayLike | None = None
    ) -> "Sites":
        """Check a user's arrays. A site costs 1 by default."""
        points = as_positions(positions, space, "site")
        count = len(points)
        costs = as_numbers(1.0 if cost is None else cost, "cost")
        if costs.shape not in ((), (count,)):
            raise InputError(f"cost has shape {costs.shape}. Give one number, or one for each of the {count} sites.")
        costs = np.full(count, costs)
        for site in np.flatnonzero(~np.isfinite(costs) | (costs < 0))[:1]:
            raise InputError(f"site {site + 1}: cost is {costs[site]:g}, but must be a finite number, zero or more.")
        return cls(points, Instrument.of(noise).observation(space, count), costs, {})

    @classmethod
    def empty(cls, space: Space) -> "Sites":
        return cls.of(
            np.empty((0, space.domain.dims)), Observation.plain(np.empty((0, space.channels)), space.domain.dims)
        )

    @classmethod
    def of(cls, positions: np.ndarray, sensors: Observation) -> "Sites":
        """At a cost of 1 each. A single sensor stands at every position."""
        count = len(positions)
        return cls(
            positions, sensors.select(np.zeros(count, int)) if len(sensors.noise) == 1 else sensors, np.ones(count), {}
        )

    @property
    def noise(self) -> np.ndarray:
        return self.observation.noise

    @property
    def key(self) -> bytes:
        """The same for the same sensors in the same places."""
        return b"".join(each.tobytes() for each in (self.positions, *self.observation.arrays.values()))

    def with_sensors(self, **changes: Any) -> "Sites":
        return replace(self, observation=replace(self.observation, **changes))

    def select(self, indices: ArrayLike) -> "Sites":
        """Some of the sites, by their indices or a mask."""
        chosen = np.atleast_1d(indices) if np.size(indices) else np.empty(0, int)
        extra = {name: column[chosen] for name, column in self.extra.items()}
        return Sites(self.positions[chosen], self.observation.select(chosen), self.cost[chosen], extra)

    def join(self, other: "Sites") -> "Sites":
        """These sites and then the others. A column that one side lacks is empty there."""
        extra = {
            name: np.concatenate([side.extra.get(name, np.full(len(side), "", object)) for side in (self, other)])
            for name in self.extra | other.extra
        }
        positions = np.concatenate([self.positions, other.positions])
        cost = np.concatenate([self.cost, other.cost])
        return Sites(positions, self.observation.join(other.observation), cost, extra)


def as_positions(positions: Any, space: Space, noun: str) -> np.ndarray:
    """A user's coordinates or stations' names as ``(points, dims)``, inside the domain."""
    stations = Stations.of(space)
    names = space.domain.names
    listed = np.asarray(positions, object).ravel().tolist() if stations else []
    if stations and listed and all(isinstance(each, str) for each in listed) and len(stations.axes) == len(names):
        return stations.positions(listed, [f"{noun} {number + 1}" for number in range(len(listed))])
    points = as_numbers(positions, "positions")
    if not points.size and points.ndim < 2:
        points = points.reshape(0, len(names))
    elif points.ndim < 2 and len(names) in (1, points.size):
        points = points.reshape(-1, len(names))
    if points.ndim != 2 or points.shape[1] != len(names):
        raise InputError(f"positions has shape {points.shape}. Give a row per sensor, a column for {', '.join(names)}.")
    points = into_domain(points, space.domain)
    points = stations.snapped(points) if stations else points
    space.domain.require_inside(points, [f"{noun} {number + 1}" for number in range(len(points))])
    if stations and not stations.placed and not stations.names(points).all():
        raise InputError(f"The stations have no coordinates, so give each {noun} by its name or its whole index.")
    return points
