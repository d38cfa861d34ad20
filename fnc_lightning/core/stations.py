"""Points that have names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from fnc_lightning.core.names import labels_of, likeness, plain_name
from fnc_lightning.errors import InputError

if TYPE_CHECKING:
    from fnc_lightning.core.space import Space

__all__ = ["STATION_DIM", "Stations", "may_be_names", "numbers_are_names", "station_labels"]

STATION_DIM = re.compile(
    r"(station|stn|site|well|borehole|piezometer|gauge|gage|junction|node|location|sensor|receptor|receiver|detector"
    r"|monitor|probe|buoy|turbine|bus|busbar|feeder|substation|transformer|pipe|link|manhole|hydrant|valve|outfall"
    r"|reach|catchment|subcatchment|subbasin|room|electrode)(s|es)?([_ ]?(id|name|no|nr|num|number|code|index))?",
    re.IGNORECASE,
)
_IDENTIFIER = re.compile(r"(.+[_ ])?(id|no|nr|code)s?|comid|rivid", re.IGNORECASE)
_POSITION = re.compile(
    r"[a-z]\d?|.*(lat|lon|east|north|time|step|year|month|week|day|hour|minute|second|depth|height|alt|elev|lev|layer"
    r"|pres|dist|chainage|offset|range|radius|angle|theta|phi|freq|wave|length|pos|row|col|cell|point|pixel|km|mile"
    r"|age|dim_|_[xyz]$|^[xyz]_|^n[xyz]$).*",
    re.IGNORECASE,
)
_ROUNDING = 1e-4  # Of the domain's size: coordinates that were typed with five digits still find their station.


def _is_whole(coordinate: xr.Variable) -> bool:
    """Whether it holds whole numbers, with no units or axis that would make them positions."""
    if coordinate.dtype.kind not in "iuf" or "axis" in coordinate.attrs or "positive" in coordinate.attrs:
        return False
    has_units = str(coordinate.attrs.get("units", "")) not in ("", "1", "-")
    return not has_units and bool((coordinate.values == np.round(coordinate.values)).all())


def numbers_are_names(name: str, coordinate: xr.Variable) -> bool:
    """As those of buses are: nothing lies between bus 140 and bus 160."""
    is_marked = STATION_DIM.fullmatch(name) or _IDENTIFIER.fullmatch(name) or "cf_role" in coordinate.attrs
    return bool(is_marked) and _is_whole(coordinate)


def may_be_names(name: str, coordinate: xr.Variable) -> bool:
    """Whether a dimension's integers are read as positions only because nothing says otherwise."""
    is_bare = coordinate.dims == (name,) and coordinate.dtype.kind in "iu" and _is_whole(coordinate)
    return is_bare and not _POSITION.fullmatch(name) and not numbers_are_names(name, coordinate)


def station_labels(values: np.ndarray) -> list[str]:
    """As they are compared: numbers with all their digits, and text with plain spaces."""
    return [plain_name(name) for name in labels_of(values.astype(np.int64) if values.dtype.kind == "f" else values)]


@dataclass(frozen=True)
class Stations:
    """The named points of a space. A name gives the coordinates along `axes`; any others, such as time, stay free.

    Attributes:
        space: Has them.
        column: What layouts call the names.
    """

    space: "Space"
    column: str

    @classmethod
    def of(cls, space: "Space") -> "Stations | None":
        return None if space.stations is None else cls(space, space.stations)

    @property
    def dim(self) -> str:
        return str(self.space.coords[self.column].dims[0])

    @cached_property
    def axes(self) -> list[int]:
        names = self.space.domain.names
        coords = self.space.coords
        return [
            axis
            for axis, name in enumerate(names)
            if name == self.dim or (name in coords and coords[name].dims == (self.dim,))
        ]

    @property
    def placed(self) -> bool:
        """Whether they have coordinates. If not, a station's position is its index."""
        return self.dim not in self.space.domain.names

    @property
    def all_names(self) -> list[str]:
        return list(self._nodes)

    @cached_property
    def _nodes(self) -> dict[str, int]:
        labels = self.space.on_nodes(self.space.coords[self.column])
        return {name: node for node, name in enumerate(station_labels(labels))}

    @cached_property
    def _by_number(self) -> dict[str, int]:
        """Spreadsheets make 7 of 007, and pandas makes 7.0 of it."""
        numbers = [(likeness(name), node) for name, node in self._nodes.items() if name.isdecimal()]
        return dict(numbers) if len(dict(numbers)) == len(numbers) else {}

    def positions(self, names: Sequence[str], labels: Sequence[str]) -> np.ndarray:
        """Along `axes`. The ``labels`` say in a message where an unknown name was given."""
        nodes: dict[str, int] = {}
        for name, label in zip(names, labels):
            if name not in nodes:
                nodes[name] = self._node(plain_name(name), label)
        return self.space.domain.nodes[[nodes[name] for name in names]][:, self.axes]

    def _node(self, name: str, label: str) -> int:
        node = self._nodes.get(name)
        if node is None and (node := self._by_number.get(likeness(name))) is None:
            like = ", ".join(get_close_matches(name, self._nodes, 3, 0.0))
            raise InputError(f"{label}: the runs have no {self.column} {name!r}. The most alike are {like}.")
        return node

    def names(self, positions: np.ndarray) -> np.ndarray:
        """The station at each position, or an empty name where there is none."""
        domain = self.space.domain
        known = domain.nodes[list(self._nodes.values())]
        given = positions.copy()
        free = [axis for axis in range(domain.dims) if axis not in self.axes]
        known[:, free] = given[:, free] = domain.lower[free]
        distances, nearest = (each[:, 0] for each in domain.neighbours(known, given))
        # Numbers that are names are not rounded, however far apart the others are.
        tolerance = _ROUNDING if self.placed else min(_ROUNDING, 1e-3 / domain.extent[self.axes[0]])
        return np.where(distances < tolerance, np.array(list(self._nodes), object)[nearest], "")

    def snapped(self, positions: np.ndarray) -> np.ndarray:
        """With those that are at a station, but for rounding, exactly there."""
        positions = positions.copy()
        finite = np.flatnonzero(np.isfinite(positions).all(1))
        names = self.names(positions[finite])
        found = names[names != ""].tolist()
        positions[np.ix_(finite[names != ""], self.axes)] = self.positions(found, found)
        return positions
