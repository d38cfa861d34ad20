"""What variables are, where they live, and how values on nodes become a labelled dataset again."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import accumulate, product
from typing import Any

import numpy as np
import xarray as xr

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.metadata import coordinate_from_state, coordinate_to_state
from fnc_lightning.core.times import from_numbers, is_time, parse_time
from fnc_lightning.errors import InputError

__all__ = ["POINT", "Space", "Variable"]

POINT = "point"
_DOMAIN_ARRAYS = ("nodes", "lower", "upper", "periodic", "holes")


@dataclass(frozen=True)
class Variable:
    """One variable of the runs.

    Attributes:
        name: Its name in the file.
        attrs: Its units and other attributes.
        dims: Its dimensions in results: the file's, in the file's order, less the run dimension.
        folded: Those of ``dims`` whose entries are channels, in C order, and not positions.
    """

    name: str
    attrs: dict[str, Any]
    dims: tuple[str, ...]
    folded: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Space:
    """Variables that share their points.

    Attributes:
        domain: Where they live.
        variables: What they are, in the order of their channels.
        sizes: The size of every dimension of every variable.
        point_dims: The dimensions that count cells, in C order. A cell is a node or a hole.
        cells: Each node's flat index among the cells, ``(nodes,)``.
        coords: The coordinates of results.
    """

    domain: Domain
    variables: tuple[Variable, ...]
    sizes: dict[str, int]
    point_dims: tuple[str, ...]
    cells: np.ndarray
    coords: dict[str, xr.Variable]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each variable's channels."""
        counts = [math.prod(self.sizes[dim] for dim in variable.folded) for variable in self.variables]
        stops = accumulate(counts)
        return {each.name: slice(stop - count, stop) for each, count, stop in zip(self.variables, counts, stops)}

    @property
    def channels(self) -> int:
        return self.slices[self.variables[-1].name].stop

    @property
    def series(self) -> dict[str, np.ndarray]:
        """The coordinate values along each folded dimension."""
        folded = (dim for variable in self.variables for dim in variable.folded)
        return {dim: self.coords[dim].values if dim in self.coords else np.arange(self.sizes[dim]) for dim in folded}

    @cached_property
    def channel_labels(self) -> tuple[str, ...]:
        """Such as ``u``, or ``u[time=3]`` where the coordinate ``time`` has the value 3."""
        entries = {dim: [f"{dim}={label}" for label in _labels(values)] for dim, values in self.series.items()}
        return tuple(
            f"{variable.name}[{','.join(entry)}]" if entry else variable.name
            for variable in self.variables
            for entry in product(*(entries[dim] for dim in variable.folded))
        )

    def to_xarray(self, values: np.ndarray, suffix: str = "", leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Put ``values``, ``(*leading, nodes, channels)``, on the input's coordinates as variables ``NAME+suffix``."""
        if values.shape[len(leading) :] != (len(self.cells), self.channels):
            raise ValueError(f"expected shape {(*leading, len(self.cells), self.channels)}, got {values.shape}")
        batch = values.shape[: len(leading)]
        cell_count = math.prod(self.sizes[dim] for dim in self.point_dims)
        filled = np.full((*batch, cell_count, self.channels), np.nan, np.result_type(values.dtype, np.float32))
        filled[..., self.cells, :] = values
        data = {}
        for variable in self.variables:
            dims = (*self.point_dims, *variable.folded)
            dims += tuple(dim for dim in variable.dims if dim not in dims)
            block = filled[..., self.slices[variable.name]].reshape((*batch, *(self.sizes[dim] for dim in dims)))
            labelled = xr.Variable((*leading, *dims), block, variable.attrs)
            data[variable.name + suffix] = labelled.transpose(*leading, *variable.dims)
        dataset = xr.Dataset(data, {name: coordinate.copy() for name, coordinate in self.coords.items()})
        for name in self.coords:
            dataset.variables[name].encoding["_FillValue"] = None
        return dataset

    def at(self, positions: np.ndarray) -> "Space":
        """The same variables at ``positions``, ``(points, dims)``, along a dimension ``point``."""
        if not self.domain.dims:
            return self
        nodes = np.array(positions, np.float64).reshape(-1, self.domain.dims)
        sizes = {POINT: len(nodes)} | {dim: self.sizes[dim] for dim in self.series}
        coords = {
            name: coordinate.squeeze([dim for dim in coordinate.dims if dim not in self.series])
            for name, coordinate in self.coords.items()
            if not set(coordinate.dims) & set(self.point_dims)
        }
        for name, numbers in zip(self.domain.names, nodes.T):
            like = self.coords.get(name, xr.Variable((), 0.0))
            # Times between the file's own need not be whole numbers of its units.
            encoding = {**like.encoding, "dtype": "float64"} if is_time(like) else {}
            coords[name] = xr.Variable(POINT, from_numbers(numbers, like), like.attrs, encoding)
        variables = tuple(replace(variable, dims=(POINT, *variable.folded)) for variable in self.variables)
        domain = replace(self.domain, nodes=nodes, holes=nodes[:0], shape=None)
        return Space(domain, variables, sizes, (POINT,), np.arange(len(nodes)), coords)

    def parse_coordinate(self, name: str, text: str) -> float:
        """A table's cell as a position along ``name``: a number or, on a time axis, a date such as 2001-02-28."""
        try:
            return float(text)
        except ValueError:
            if name not in self.coords or not is_time(self.coords[name]):
                raise InputError(f"{name} is {text!r}, which is not a number") from None
        try:
            return parse_time(text.strip(), self.coords[name])
        except ValueError:
            example = _labels(self.coords[name].values.ravel()[:1])[0]
            raise InputError(f"{name} is {text!r}, which is not a time in the runs' calendar, like {example}") from None

    def coordinate_values(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """Positions along ``name``, ``(points,)``, as users know them: dates on a time axis, else unchanged."""
        return from_numbers(numbers, self.coords[name]) if name in self.coords else numbers

    def coordinate_texts(self, positions: np.ndarray) -> dict[str, list[str]]:
        """A column of a table for each coordinate of ``(points, dims)``, with digits enough for map grids."""
        columns = {name: self.coordinate_values(name, each) for name, each in zip(self.domain.names, positions.T)}
        return {
            name: [f"{value:.7g}" for value in values] if values.dtype.kind == "f" else _labels(values)
            for name, values in columns.items()
        }

    def to_state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A description for JSON, and numeric arrays for safetensors."""
        arrays = {name: getattr(self.domain, name).copy() for name in _DOMAIN_ARRAYS} | {"cells": self.cells.copy()}
        coords = []
        for name, coordinate in self.coords.items():
            description, array = coordinate_to_state(coordinate)
            coords.append({"name": name, **description})
            if array is not None:
                arrays[f"coords.{name}"] = array
        meta = {
            "names": list(self.domain.names),
            "shape": None if self.domain.shape is None else list(self.domain.shape),
            "variables": [asdict(variable) for variable in self.variables],
            "sizes": dict(self.sizes),
            "point_dims": list(self.point_dims),
            "coords": coords,
        }
        return meta, arrays

    @classmethod
    def from_state(cls, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Space":
        shape = None if meta["shape"] is None else tuple(meta["shape"])
        domain = Domain(names=tuple(meta["names"]), shape=shape, **{name: arrays[name] for name in _DOMAIN_ARRAYS})
        variables = tuple(
            Variable(each["name"], each["attrs"], tuple(each["dims"]), tuple(each["folded"]))
            for each in meta["variables"]
        )
        coords = {
            each["name"]: coordinate_from_state(each, arrays.get(f"coords.{each['name']}")) for each in meta["coords"]
        }
        return cls(domain, variables, dict(meta["sizes"]), tuple(meta["point_dims"]), arrays["cells"], coords)


def _labels(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, unit="auto").tolist()
    if values.dtype.kind == "S":
        return np.char.decode(values, errors="replace").tolist()
    if values.dtype.kind == "f" and len(set(short := [f"{value:g}" for value in values])) == len(values):
        return short
    return [str(value) for value in values]
