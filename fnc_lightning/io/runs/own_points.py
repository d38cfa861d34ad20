"""The field of variables whose points differ from run to run."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fnc_lightning.core.chunks import allocate, chunks
from fnc_lightning.core.ensemble import Field
from fnc_lightning.core.metadata import clean_coordinate
from fnc_lightning.core.space import Space
from fnc_lightning.core.times import from_numbers, is_time
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.geometry import build_space, periods_of, with_holes
from fnc_lightning.io.runs.request import Part, Request
from fnc_lightning.io.runs.schema import Schema
from fnc_lightning.io.runs.values import read_positions

__all__ = ["field_on_own_points"]

_LARGEST_UNION = 4096
_LEAST_FILL = 0.1
_GRID_SIDES = {1: 101, 2: 32, 3: 12, 4: 7, 5: 5, 6: 4}
_SAMPLED_POINTS = 200_000


def field_on_own_points(
    source: str, parts: list[Part], schema: Schema, request: Request, coords: dict[str, xr.Variable], values: np.ndarray
) -> Field:
    """Put ``values`` on the union of the runs' points if they share most of them, else keep each run's own."""
    first = parts[0]
    like = {name: clean_coordinate(_first_run(first, name)) for name in schema.names}
    positions = read_positions(parts, schema, like)
    sample = _sample(positions)
    if not len(sample):
        raise InputError(f"{source}: no point has values for all of the coordinates {', '.join(schema.names)}")
    coords = {name: each for name, each in coords.items() if not set(each.dims) & set(schema.point_dims)}

    def space_on(axes: dict[str, tuple[str, np.ndarray]], periods: dict[str, float | None]) -> Space:
        """Replace the dimensions that count points by those of ``axes``: name to dimension and values."""
        point_sizes = {dim: len(numbers) for dim, numbers in axes.values()}
        variables = tuple(replace(each, dims=(*point_sizes, *each.folded)) for each in schema.variables)
        folded = {dim: first.dataset.sizes[dim] for each in variables for dim in each.folded}
        kept = {name: each.squeeze([dim for dim in each.dims if dim not in folded]) for name, each in coords.items()}
        placed = {name: _coordinate(dim, numbers, like[name]) for name, (dim, numbers) in axes.items()}
        on_axes = Schema(variables, tuple(point_sizes), schema.names)
        return build_space(source, on_axes, point_sizes | folded, kept | placed, periods)

    if (union := _union(positions)) is not None:
        ticks = [np.unique(column) for column in union.T]
        if math.prod(map(len, ticks)) <= 2 * len(union):
            axes = {name: (name, numbers) for name, numbers in zip(schema.names, ticks)}
            nodes = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(ticks))
        else:
            axes = {name: (schema.point_dims[-1], column) for name, column in zip(schema.names, union.T)}
            nodes = union
        return Field(space_on(axes, request.periods), _on_nodes(values, positions, nodes))

    lower = np.fmin.reduce(positions, axis=(0, 1))
    upper = np.fmax.reduce(positions, axis=(0, 1))
    sample = np.vstack([sample, lower, upper])
    period = periods_of(source, schema.names, sample, request.periods)
    side = _GRID_SIDES.get(len(schema.names), 3)
    ticks = [_ticks(column, length, side) for column, length in zip(sample.T, period)]
    periods: dict[str, float | None] = {name: length for name, length in zip(schema.names, period) if length}
    space = space_on({name: (name, numbers) for name, numbers in zip(schema.names, ticks)}, periods)
    if len(visited := _sample(positions, values)):
        space = with_holes(space, _near(space, visited, 1 / (side - 1)))
    for chunk in chunks((*values.shape, len(lower))):
        padded = np.isnan(positions[chunk, :, 0])
        values[chunk][padded] = np.nan
        positions[chunk][padded | np.isnan(values[chunk]).all(axis=-1)] = space.domain.nodes[0]
    return Field(space, values, positions)


def _ticks(column: np.ndarray, period: float, side: int) -> np.ndarray:
    """An axis of the output grid: even steps, unless many points share a few values, as output times do."""
    levels = np.unique(column)
    if len(levels) <= min(2 * side, len(column) // 4):
        return levels
    return np.unique(np.linspace(levels[0], levels[0] + period if period else levels[-1], side, endpoint=not period))


def _first_run(part: Part, name: str) -> xr.Variable:
    return part.load(name, slice(0, 1)) if name in part.dataset.variables else part.dataset[name].variable


def _coordinate(dim: str, numbers: np.ndarray, like: xr.Variable) -> xr.Variable:
    if is_time(like):
        return xr.Variable(dim, from_numbers(numbers, like), like.attrs, {**like.encoding, "dtype": "float64"})
    typed = numbers.astype(like.dtype)
    return xr.Variable(dim, typed if np.array_equal(typed, numbers) else numbers, like.attrs)


def _distinct(points: np.ndarray) -> np.ndarray:
    return pd.DataFrame(points).drop_duplicates().to_numpy()


def _union(positions: np.ndarray) -> np.ndarray | None:
    """The distinct points in ascending order, or None if runs share too few of them."""
    runs, points, dims = positions.shape
    union = np.empty((0, dims))
    visits = 0
    for chunk in chunks(positions.shape):
        placed = positions[chunk][~np.isnan(positions[chunk, :, 0])]
        union = _distinct(np.vstack([union, placed]))
        visits = visits + len(placed)
        if len(union) > max(_LARGEST_UNION, 2 * points):
            return None
    if visits / len(union) < max(_LEAST_FILL * runs, min(2, runs)):
        return None
    return union[np.lexsort(union.T[::-1])]


def _on_nodes(values: np.ndarray, positions: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    index = pd.MultiIndex.from_arrays(list(nodes.T))
    gathered = allocate((len(values), len(nodes), values.shape[-1]), values.dtype)
    for chunk in chunks((*gathered.shape, nodes.shape[1])):
        gathered[chunk] = np.nan
        run, point = np.nonzero(_valid(positions[chunk], values[chunk]))
        node = index.get_indexer(pd.MultiIndex.from_arrays(list(positions[chunk][run, point].T)))
        gathered[chunk][run, node] = values[chunk][run, point]
    return gathered


def _valid(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    return ~np.isnan(positions[..., 0]) & ~np.isnan(values).all(axis=-1)


def _sample(positions: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """The distinct points of runs spread over the ensemble; with ``values``, only those that have some."""
    every = max(1, min(len(positions) // 2, positions[..., 0].size // _SAMPLED_POINTS))
    some = positions[::every]
    return _distinct(some[_valid(some, some if values is None else values[::every])])


def _near(space: Space, points: np.ndarray, step: float) -> np.ndarray:
    """Which nodes, a ``step`` apart in the unit box, are as near to ``points`` as their own scatter explains."""
    domain = space.domain
    gaps = domain.neighbours(points, points[:: 1 + len(points) // 10_000], 2)[0][:, 1]
    reach = max(0.51 * step * math.sqrt(domain.dims), 2 * np.quantile(np.minimum(gaps, 1), 0.99))
    return domain.neighbours(points, domain.nodes)[0][:, 0] <= reach
