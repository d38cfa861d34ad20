"""What part of a field each sensor reads: a point, a disc or a line, at or between the steps of a series."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.geography import map_axes
from fnc_lightning.core.space import Space
from fnc_lightning.core.times import is_numeric, is_time
from fnc_lightning.core.transform import Transform
from fnc_lightning.sensors.sites import Sites

__all__ = ["FOOTPRINT_POINTS", "Footprints", "bias_groups", "next_steps", "time_axes"]

FOOTPRINT_POINTS = 48  # In a disc or on a line: enough for features down to about a sixth of a disc's width.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class Footprints:
    """A quadrature rule for each sensor, over as much of its footprint as lies in the domain.

    Attributes:
        space: The field.
        positions: Of all rules, ``(sensors * points, dims)``.
        weights: ``(sensors, points, 1)``.
        phase: The weight of each channel's next step, ``(sensors, model channels)``.
    """

    space: Space
    positions: np.ndarray
    weights: np.ndarray
    phase: np.ndarray

    @classmethod
    def of(cls, sites: Sites, space: Space) -> "Footprints":
        sensors = sites.observation
        domain = space.domain
        centres = sites.positions[:, None]
        phase = np.repeat(sensors.phase, space.widths, 1)
        if not sensors.averages:
            return cls(space, sites.positions, np.ones((len(sites), 1, 1)), phase)
        along = (np.arange(FOOTPRINT_POINTS) + 0.5) / FOOTPRINT_POINTS
        points = _discs(domain, sites.positions, sensors.radius) + along[:, None] * sensors.reach[:, None]
        inside = domain.contains(points)[..., None]
        weights = np.where(inside.any(1, keepdims=True), inside, 1.0)
        positions = domain.wrap(np.where(inside, points, centres)).reshape(-1, domain.dims)
        return cls(space, positions, weights / weights.sum(1, keepdims=True), phase)

    @property
    def are_points(self) -> bool:
        return self.weights.shape[1] == 1 and not self.phase.any()

    def average(self, values: Any, power: int = 1, convert: Callable[[np.ndarray], Any] = np.asarray) -> Any:
        """From ``(..., positions, model channels)`` to ``(..., sensors, model channels)``.

        With a ``power`` of 2 it adds up independent variances. ``convert`` makes weights of the values' own type.
        """
        if self.weights.shape[1] > 1:
            shape = (*values.shape[:-2], *self.weights.shape[:2], values.shape[-1])
            values = (values.reshape(shape) * convert(self.weights**power)).sum(-2)
        if self.phase.any():
            later = values[..., next_steps(self.space)]
            values = values * convert((1 - self.phase) ** power) + later * convert(self.phase**power)
        return values

    def read(self, values: np.ndarray) -> np.ndarray:
        """`average` in the data's own units and channels."""
        if self.are_points:
            return values
        return self.space.apply(Transform.unembed, self.average(self.space.apply(Transform.embed, values)))


def time_axes(space: Space) -> list[int]:
    names = space.domain.names
    return [
        axis
        for axis, name in enumerate(names)
        if name.lower() in ("t", "time") or (name in space.coords and is_time(space.coords[name]))
    ]


def bias_groups(sites: Sites, space: Space) -> np.ndarray:
    """Number the values that share a bias, ``(sensors, channels)``: one variable's at one place, at any time."""
    places = np.c_[np.delete(sites.positions, time_axes(space), 1), sites.observation.radius, sites.observation.reach]
    sensors = np.unique(places, axis=0, return_inverse=True)[1].reshape(-1, 1)
    return sensors * len(space.variables) + space.per_channel(np.arange(len(space.variables)))


def _discs(domain: Domain, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Vogel's spiral in the plane of the map, or even points on an interval; ``(sensors, points, dims)``."""
    points = np.repeat(centres[:, None], FOOTPRINT_POINTS, 1)
    share = (np.arange(FOOTPRINT_POINTS) + 0.5) / FOOTPRINT_POINTS
    if domain.dims == 1:
        return points + radii[:, None, None] * (2 * share[:, None] - 1)
    # In opposite pairs, so that a plane's mean is exact.
    pairs = np.arange(FOOTPRINT_POINTS) // 2
    distance = radii[:, None] * np.sqrt((2 * pairs + 1) / FOOTPRINT_POINTS)
    angle = _GOLDEN_ANGLE * pairs / 2 + math.pi * np.arange(FOOTPRINT_POINTS)
    across, up = domain.sphere or map_axes(domain.names)
    if domain.sphere:  # The destination of a great circle with this bearing.
        start = np.radians(points[..., up])
        arc = np.radians(distance)
        sine = np.sin(start) * np.cos(arc) + np.cos(start) * np.sin(arc) * np.cos(angle)
        turn = np.arctan2(
            np.sin(angle) * np.sin(arc), np.cos(start) * np.cos(arc) - np.sin(start) * np.sin(arc) * np.cos(angle)
        )
        points[..., across] += np.degrees(turn)
        points[..., up] = np.degrees(np.arcsin(sine.clip(-1, 1)))
    else:
        points[..., across] += distance * np.cos(angle)
        points[..., up] += distance * np.sin(angle)
    return points


def next_steps(space: Space) -> list[int]:
    """For each of the model's channels, the one that follows it in its series."""
    following = []
    for variable in space.variables:
        own = space.model_slices[variable.name]
        channels = np.arange(own.start, own.stop).reshape(*(space.sizes[dim] for dim in variable.folded), -1)
        series = [
            axis for axis, dim in enumerate(variable.folded) if dim not in space.coords or is_numeric(space.coords[dim])
        ]
        following += np.roll(channels, -1, series[:1]).ravel().tolist() if series else channels.ravel().tolist()
    return following
