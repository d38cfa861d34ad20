"""What variables are, where they live, and how values on nodes become a labelled dataset again."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import accumulate, product
from typing import Any

import numpy as np
import xarray as xr

from fnc_lightning.core.areas import cell_areas
from fnc_lightning.core.domain import Domain
from fnc_lightning.core.geography import FULL_CIRCLE, axis_units, is_longitude, sphere_axes
from fnc_lightning.core.metadata import coordinate_from_state, coordinate_to_state
from fnc_lightning.core.names import labels_of
from fnc_lightning.core.projection import GridMapping
from fnc_lightning.core.stations import Stations
from fnc_lightning.core.times import from_numbers, is_numeric, is_time, parse_time
from fnc_lightning.core.transform import Transform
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
        transform: From its units to a model's.
    """

    name: str
    attrs: dict[str, Any]
    dims: tuple[str, ...]
    folded: tuple[str, ...] = ()
    transform: Transform = field(default_factory=Transform)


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
        stations: The one of them that names the points, if any does.
        given_weights: The user's, in place of the cells' areas, ``(nodes,)``.
        grid_mapping: The projection that the coordinates are in, if the runs state one.
    """

    domain: Domain
    variables: tuple[Variable, ...]
    sizes: dict[str, int]
    point_dims: tuple[str, ...]
    cells: np.ndarray
    coords: dict[str, xr.Variable]
    stations: str | None = None
    given_weights: np.ndarray | None = None
    grid_mapping: GridMapping | None = None

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each variable's channels."""
        counts = [math.prod(self.sizes[dim] for dim in variable.folded) for variable in self.variables]
        stops = accumulate(counts)
        return {each.name: slice(stop - count, stop) for each, count, stop in zip(self.variables, counts, stops)}

    @property
    def channels(self) -> int:
        return self.slices[self.variables[-1].name].stop

    @cached_property
    def model_slices(self) -> dict[str, slice]:
        """Each variable's channels in a model, where a direction or a category takes several for each of its own."""
        stops = np.cumsum([0, *self.widths]).tolist()
        return {name: slice(stops[own.start], stops[own.stop]) for name, own in self.slices.items()}

    @cached_property
    def widths(self) -> np.ndarray:
        """How many of the model's channels each of the data's takes, ``(channels,)``."""
        return self.per_channel([variable.transform.width for variable in self.variables])

    @property
    def model_channels(self) -> int:
        return int(self.widths.sum())

    def per_channel(self, values: Any) -> np.ndarray:
        """Repeat what is given for each variable, along the last dimension, for each of its channels."""
        return np.repeat(values, [own.stop - own.start for own in self.slices.values()], -1)

    def apply(self, method: Callable[[Transform, np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
        """One of `Transform`'s methods on each variable's channels, be they the data's or the model's."""
        slices = self.slices if values.shape[-1] == self.channels else self.model_slices
        parts = [method(each.transform, values[..., slices[each.name]]) for each in self.variables]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)

    def to_model(self, values: np.ndarray) -> np.ndarray:
        return self.apply(Transform.forward, values)

    def from_model(self, values: np.ndarray) -> np.ndarray:
        """In the data's units, and within each variable's range."""
        return self.apply(Transform.within_range, self.apply(Transform.inverse, values))

    @property
    def is_transformed(self) -> bool:
        return any(variable.transform.kind != "none" for variable in self.variables)

    @cached_property
    def weights(self) -> np.ndarray:
        """How much each node counts in goals and scores, 1 on average."""
        weights = self.given_weights
        if weights is None:
            weights = cell_areas(self.domain, self.cells, tuple(self.sizes[dim] for dim in self.point_dims))
        return weights / weights.mean()

    def on_nodes(self, variable: xr.Variable) -> np.ndarray:
        """The values of a variable over some of the `point_dims`, ``(nodes,)``."""
        return variable.set_dims({dim: self.sizes[dim] for dim in self.point_dims}).values.ravel()[self.cells]

    @property
    def series(self) -> dict[str, np.ndarray]:
        """The coordinate values along each folded dimension."""
        folded = (dim for variable in self.variables for dim in variable.folded)
        return {dim: self.coords[dim].values if dim in self.coords else np.arange(self.sizes[dim]) for dim in folded}

    @cached_property
    def channel_labels(self) -> tuple[str, ...]:
        """Such as ``u``, or ``u[time=3]`` where the coordinate ``time`` has the value 3."""
        entries = {dim: [f"{dim}={label}" for label in labels_of(values)] for dim, values in self.series.items()}
        return tuple(
            f"{variable.name}[{','.join(entry)}]" if entry else variable.name
            for variable in self.variables
            for entry in product(*(entries[dim] for dim in variable.folded))
        )

    def to_xarray(self, values: np.ndarray, suffix: str = "", leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Put ``values``, ``(*leading, nodes, channels)``, on the input's coordinates as variables ``NAME+suffix``."""
        if values.shape[len(leading) :] != (len(self.cells), self.channels):
            raise ValueError(f"expected shape {(*leading, len(self.cells), self.channels)}, got {values.shape}")
        arrays = {
            each.name + suffix: self.labelled(each, values[..., self.slices[each.name]], leading)
            for each in self.variables
        }
        return self.dataset(arrays)

    def labelled(self, variable: Variable, values: np.ndarray, leading: tuple[str, ...] = ()) -> xr.Variable:
        """The same for the channels of one variable."""
        batch = values.shape[: len(leading)]
        cell_count = math.prod(self.sizes[dim] for dim in self.point_dims)
        filled = np.full((*batch, cell_count, values.shape[-1]), np.nan, np.result_type(values.dtype, np.float32))
        filled[..., self.cells, :] = values
        dims = (*self.point_dims, *variable.folded)
        dims += tuple(dim for dim in variable.dims if dim not in dims)
        block = filled.reshape((*batch, *(self.sizes[dim] for dim in dims)))
        attrs = variable.attrs | ({"grid_mapping": self.grid_mapping.name} if self.grid_mapping else {})
        return xr.Variable((*leading, *dims), block, attrs).transpose(*leading, *variable.dims)

    def dataset(self, arrays: Mapping[str, xr.Variable]) -> xr.Dataset:
        coords = {name: coordinate.copy() for name, coordinate in self.coords.items()}
        if self.grid_mapping:
            # As a coordinate it stays with any variable that is picked out, and is not repeated for each case.
            coords[self.grid_mapping.name] = xr.Variable((), np.int32(0), dict(self.grid_mapping.attrs))
        dataset = xr.Dataset(arrays, coords, {"Conventions": "CF-1.8"})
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
        for name, numbers in zip(self.domain.names, self.as_stored(nodes).T):
            like = self.coords.get(name, xr.Variable((), 0.0))
            # Times between the file's own need not be whole numbers of its units.
            encoding = {**like.encoding, "dtype": "float64"} if is_time(like) else {}
            coords[name] = xr.Variable(POINT, from_numbers(numbers, like), like.attrs, encoding)
        if (stations := Stations.of(self)) and (stations.placed or not is_numeric(self.coords[stations.column])):
            coords[stations.column] = xr.Variable(POINT, stations.names(nodes).astype(str))
        variables = tuple(replace(variable, dims=(POINT, *variable.folded)) for variable in self.variables)
        domain = replace(self.domain, nodes=nodes, holes=nodes[:0], shape=None)
        return Space(domain, variables, sizes, (POINT,), np.arange(len(nodes)), coords, grid_mapping=self.grid_mapping)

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
            example = labels_of(self.coords[name].values.ravel()[:1])[0]
            raise InputError(f"{name} is {text!r}, which is not a time in the runs' calendar, like {example}") from None

    def coordinate_values(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """Positions along ``name``, ``(points,)``, as users know them: dates on a time axis, else unchanged."""
        return from_numbers(numbers, self.coords[name]) if name in self.coords else numbers

    def as_stored(self, positions: np.ndarray) -> np.ndarray:
        """With longitudes as the runs' file writes them, where the domain has them moved across a seam."""
        positions = positions.copy()
        for axis, name in enumerate(self.domain.names):
            if is_longitude(self.domain, axis) and name in self.coords and not self.domain.periodic[axis]:
                seam = np.nanmin(self.coords[name].values) + FULL_CIRCLE
                positions[:, axis] -= FULL_CIRCLE * (positions[:, axis] >= seam)
        return positions

    def coordinate_texts(self, positions: np.ndarray) -> dict[str, list[str]]:
        """A column of a table for each coordinate of ``(points, dims)``, with digits enough for map grids."""
        columns = {
            name: self.coordinate_values(name, each)
            for name, each in zip(self.domain.names, self.as_stored(positions).T)
        }
        return {
            name: [f"{value:.7g}" for value in values] if values.dtype.kind == "f" else labels_of(values)
            for name, values in columns.items()
        }

    def to_state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A description for JSON, and numeric arrays for safetensors."""
        arrays = {name: getattr(self.domain, name).copy() for name in _DOMAIN_ARRAYS} | {"cells": self.cells.copy()}
        arrays |= {} if self.given_weights is None else {"weights": self.given_weights.copy()}
        coords = []
        for name, coordinate in self.coords.items():
            description, array = coordinate_to_state(coordinate)
            coords.append({"name": name, **description})
            if array is not None:
                arrays[f"coords.{name}"] = array
        meta: dict[str, Any] = {
            "names": list(self.domain.names),
            "shape": None if self.domain.shape is None else list(self.domain.shape),
            "variables": [_variable_state(variable) for variable in self.variables],
            "sizes": dict(self.sizes),
            "point_dims": list(self.point_dims),
            "coords": coords,
        }
        # What is optional is left out, so that plain runs keep the fingerprint that finished models know them by.
        meta |= {"stations": self.stations} if self.stations else {}
        meta |= {"grid_mapping": asdict(self.grid_mapping)} if self.grid_mapping else {}
        return meta, arrays

    @classmethod
    def from_state(cls, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Space":
        coords = {
            each["name"]: coordinate_from_state(each, arrays.get(f"coords.{each['name']}")) for each in meta["coords"]
        }
        names = tuple(meta["names"])
        domain = Domain(
            names,
            **{name: arrays[name] for name in _DOMAIN_ARRAYS},
            shape=None if meta["shape"] is None else tuple(meta["shape"]),
            sphere=sphere_axes(names, arrays["nodes"], coords),
            units=axis_units(names, coords),
        )
        return cls(
            domain,
            variables=tuple(map(_variable, meta["variables"])),
            sizes=dict(meta["sizes"]),
            point_dims=tuple(meta["point_dims"]),
            cells=arrays["cells"],
            coords=coords,
            stations=meta.get("stations"),
            given_weights=arrays.get("weights"),
            grid_mapping=GridMapping(**meta["grid_mapping"]) if "grid_mapping" in meta else None,
        )


def _variable_state(variable: Variable) -> dict[str, Any]:
    return {
        key: each for key, each in asdict(variable).items() if key != "transform" or variable.transform != Transform()
    }


def _variable(state: Mapping[str, Any]) -> Variable:
    stored = state.get("transform", {})
    transform = Transform(**stored | {key: tuple(stored.get(key, ())) for key in ("classes", "codes")})
    return Variable(state["name"], state["attrs"], tuple(state["dims"]), tuple(state["folded"]), transform)
