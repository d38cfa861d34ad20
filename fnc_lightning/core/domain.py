"""The region on which a field is defined."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fnc_lightning.core.axes import map_axes
from fnc_lightning.core.units import metres_in
from fnc_lightning.errors import InputError

__all__ = ["HEIGHT_UNITS", "KM_PER_DEGREE", "TIME_UNITS", "Domain"]

TIME_UNITS = "(time)"
HEIGHT_UNITS = "(height)"
KM_PER_DEGREE = 111.195  # Of arc, on a sphere of the Earth's mean radius.
_NEIGHBOURS_PER_AXIS = 4  # Enough to reach the next row of long, thin cells.
_MOST_ASKED = 64  # Nodes that may vouch for a position: the nearest ones may all be in a tight cluster.


@dataclass(frozen=True, eq=False)
class Domain:
    """A box in the data's own units, and the nodes in it at which results are given.

    Scalar and vector variables live on a domain with no coordinates and one node.

    Attributes:
        names: The coordinates' names.
        nodes: ``(nodes, dims)``, float64. Where runs share their points these are those points, less the holes.
        lower: The box's lower corner, ``(dims,)``.
        upper: Its upper corner; ``lower + period`` on a periodic axis.
        periodic: Which axes wrap around, ``(dims,)``.
        holes: Points that are missing in every run, ``(holes, dims)``. What is nearest to one is outside the domain.
        shape: The size of each axis if nodes and holes form a grid, whose cells the nodes follow in C order.
        sphere: The axes of longitude and latitude, in degrees, if it has both.
        units: Of each axis, where they are known; or `TIME_UNITS`, or `HEIGHT_UNITS` for a height that has none.
    """

    names: tuple[str, ...]
    nodes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    periodic: np.ndarray
    holes: np.ndarray
    shape: tuple[int, ...] | None
    sphere: tuple[int, int] | None = None
    units: tuple[str, ...] = ()

    @property
    def dims(self) -> int:
        return len(self.names)

    @property
    def is_grid(self) -> bool:
        return self.shape is not None and len(self.shape) == self.dims

    @property
    def extent(self) -> np.ndarray:
        """The box's side lengths, with 1 for a flat side so that it can be divided by."""
        return np.where(self.upper > self.lower, self.upper - self.lower, 1.0)

    def to_unit(self, positions: np.ndarray) -> np.ndarray:
        """Map positions to the unit box, in which all models work."""
        return (positions - self.lower) / self.extent

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self.lower + unit * self.extent

    def wrap(self, positions: np.ndarray) -> np.ndarray:
        """Bring positions, ``(..., dims)``, into the box along periodic axes. Those already in it stay exact."""
        positions = np.asarray(positions, np.float64)
        beyond = self.periodic & np.isfinite(positions) & ((positions < self.lower) | (positions >= self.upper))
        offsets = np.where(beyond, positions - self.lower, 0.0)
        return np.where(beyond, self.lower + offsets % self.extent, positions)

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Distances ``(n, m)`` between ``(n, dims)`` and ``(m, dims)`` in the map's units, the short way round.

        On a sphere those are degrees of a great circle. Heights are converted to them, and add in quadrature.
        """
        return self._distance(a, b, self._lengths)

    def coincide(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Which of ``a`` and ``b`` are the same position but for rounding, ``(n, m)``."""
        return self._distance(a, b, np.ones(self.dims)) < 1e-6 * self.extent.min()

    def neighbours(self, points: np.ndarray, positions: np.ndarray, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Each position's nearest points in the unit box: their distances and indices, ``(..., count)``."""
        return self._tree(points).query(self._on_torus(positions), range(1, count + 1))

    def padded(self) -> "Domain":
        """With the half cell beyond a grid's outer nodes, where results can still be given."""
        if not self.is_grid:
            return self
        margin = ~self.periodic * self.extent / np.maximum(np.array(self.shape) - 1, 1) / 2
        return replace(self, lower=self.lower - margin, upper=self.upper + margin)

    def contains(self, positions: np.ndarray) -> np.ndarray:
        """Which positions, ``(..., dims)``, are where the runs have points.

        They must be in the box, no nearer to a hole than to a node and, off a grid, within a few spacings of a node.
        """
        positions = np.asarray(positions, np.float64)
        inside = np.asarray(self._in_range(positions).all(axis=-1))
        if len(self.holes):
            unit = self._on_torus(positions[inside])
            to_node, to_hole = (tree.query(unit)[0] for tree in self._trees)
            inside[inside.copy()] = to_node <= to_hole
        if self.dims and not self.is_grid and inside.any():
            inside[inside.copy()] = self._near_nodes(positions[inside])
        return inside

    def require_inside(self, positions: np.ndarray, labels: Sequence[str]) -> None:
        """Raise an InputError that names, by its label, the first of ``(points, dims)`` that is outside."""
        outside = np.flatnonzero(~self.contains(positions))
        if not len(outside):
            return
        position = np.asarray(positions[outside[0]], np.float64)
        entries = [f"{name} = {value:.10g}" for name, value in zip(self.names, position)]
        if (in_range := self._in_range(position)).all():
            cause = f"{', '.join(entries)} is outside the domain: the runs have no values there"
        else:
            axis = in_range.argmin()
            span = f"{self.lower[axis]:.10g} to {self.upper[axis]:.10g}"
            cause = f"{entries[axis]} is outside the domain, where {self.names[axis]} goes from {span}"
        others = f" (and {len(outside) - 1} more outside)" if len(outside) > 1 else ""
        raise InputError(f"{labels[outside[0]]}: {cause}{others}")

    def _distance(self, a: np.ndarray, b: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        squared = np.zeros((len(a), len(b)))
        if self.sphere:
            chords = cdist(self._on_sphere(a), self._on_sphere(b))
            squared += np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1))) ** 2
        for axis, period in enumerate(self.extent):
            if axis not in (self.sphere or ()):
                gap = np.abs(a[:, None, axis] - b[None, :, axis])
                gap = np.minimum(gap % period, -gap % period) if self.periodic[axis] else gap
                squared += (lengths[axis] * gap) ** 2
        return np.sqrt(squared)

    @cached_property
    def _lengths(self) -> np.ndarray:
        """Of one unit of each axis, in the map's units."""
        lengths = np.ones(self.dims)
        if self.sphere:
            for axis, units in enumerate(self.units):
                if axis not in self.sphere and units != TIME_UNITS:
                    # A level of pressure, or a layer's number, is no distance at all.
                    metres = 1.0 if units == HEIGHT_UNITS else metres_in(units) or 0.0
                    lengths[axis] = metres / (1000 * KM_PER_DEGREE)
        elif len(stated := set(self.units) - {"", TIME_UNITS, HEIGHT_UNITS}) > 1:
            in_metres = {units: metres_in(units) for units in stated}
            if across := in_metres.get(self.units[map_axes(self.names)[0]]):
                lengths = np.array([(in_metres.get(units) or across) / across for units in self.units])
        return lengths

    def _in_range(self, positions: np.ndarray) -> np.ndarray:
        # An edge that went through float32 still counts, but a large offset must not widen the box noticeably.
        rounding = 4 * np.finfo(np.float32).eps * np.maximum(np.abs(self.lower), np.abs(self.upper))
        tolerance = np.minimum(rounding, 1e-3 * self.extent)
        between = (positions >= self.lower - tolerance) & (positions <= self.upper + tolerance)
        return np.isfinite(positions) & (between | self.periodic)

    def _near_nodes(self, positions: np.ndarray) -> np.ndarray:
        for axis, levels in self._levels.items():
            positions[:, axis] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, positions[:, axis])]
        distances, nodes = self._trees[0].query(
            self._on_torus(positions), range(1, min(_MOST_ASKED, len(self.nodes)) + 1)
        )
        return (distances <= 2 * self._spacings[nodes]).any(1)

    @cached_property
    def _levels(self) -> dict[int, np.ndarray]:
        """Of axes with few values, such as layers or output times. What lies between two is as near as either."""
        return {
            axis: levels for axis, each in enumerate(self.nodes.T) if 8 * len(levels := np.unique(each)) <= len(each)
        }

    @cached_property
    def _spacings(self) -> np.ndarray:
        return self._trees[0].query(self._trees[0].data, [_NEIGHBOURS_PER_AXIS * self.dims + 1])[0][:, 0]

    def _on_sphere(self, positions: np.ndarray) -> np.ndarray:
        east, north = np.radians(positions[:, list(self.sphere or ())]).T
        return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)

    def _on_torus(self, positions: np.ndarray) -> np.ndarray:
        unit = self.to_unit(positions)
        # Twice, since a tiny negative number modulo 1 rounds to 1.
        return np.where(self.periodic, unit % 1.0 % 1.0, unit)

    @cached_property
    def _trees(self) -> tuple[KDTree, ...]:
        return self._tree(self.nodes), self._tree(self.holes)

    def _tree(self, points: np.ndarray) -> KDTree:
        return KDTree(self._on_torus(points), boxsize=self.periodic.astype(float))
