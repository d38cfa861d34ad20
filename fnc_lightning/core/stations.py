"""Points that have names."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property

import numpy as np

from fnc_lightning.core.space import Space, labels_of
from fnc_lightning.errors import InputError

__all__ = ["Stations"]

_ROUNDING = 1e-4  # Of the domain's size: coordinates that were typed with five digits still find their station.


@dataclass(frozen=True)
class Stations:
    """The named points of a space. A name gives the coordinates along `axes`; any others, such as time, stay free.

    Attributes:
        space: Has them.
        column: What layouts call the names.
    """

    space: Space
    column: str

    @classmethod
    def of(cls, space: Space) -> "Stations | None":
        return None if space.stations is None else cls(space, space.stations)

    @property
    def dim(self) -> str:
        return str(self.space.coords[self.column].dims[0])

    @cached_property
    def axes(self) -> list[int]:
        names, coords = self.space.domain.names, self.space.coords
        return [
            axis
            for axis, name in enumerate(names)
            if name == self.dim or (name in coords and coords[name].dims == (self.dim,))
        ]

    @property
    def placed(self) -> bool:
        """Whether they have coordinates. If not, a station's position is its index."""
        return self.dim not in self.space.domain.names

    @cached_property
    def _nodes(self) -> dict[str, int]:
        names = labels_of(self.space.on_nodes(self.space.coords[self.column]))
        return {name.strip(): node for node, name in enumerate(names)}

    def positions(self, names: Sequence[str], labels: Sequence[str]) -> np.ndarray:
        """Along `axes`. The ``labels`` say in a message where an unknown name was given."""
        for name, label in zip(names, labels):
            if name not in self._nodes:
                like = ", ".join(get_close_matches(name, self._nodes, 3, 0.0))
                raise InputError(f"{label}: the runs have no {self.column} {name!r}. The most alike are {like}.")
        return self.space.domain.nodes[[self._nodes[name] for name in names]][:, self.axes]

    def names(self, positions: np.ndarray) -> np.ndarray:
        """The station at each position, or an empty name where there is none."""
        domain = self.space.domain
        known, given = domain.nodes[list(self._nodes.values())], positions.copy()
        free = [axis for axis in range(domain.dims) if axis not in self.axes]
        known[:, free] = given[:, free] = domain.lower[free]
        distances, nearest = (each[:, 0] for each in domain.neighbours(known, given))
        return np.where(distances < _ROUNDING, np.array(list(self._nodes), object)[nearest], "")

    def snapped(self, positions: np.ndarray) -> np.ndarray:
        """With those that are at a station, but for rounding, exactly there."""
        positions, finite = positions.copy(), np.flatnonzero(np.isfinite(positions).all(1))
        names = self.names(positions[finite])
        found = names[names != ""].tolist()
        positions[np.ix_(finite[names != ""], self.axes)] = self.positions(found, found)
        return positions
