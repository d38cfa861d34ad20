"""The space of variables whose points are the same in every run."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.geography import FULL_CIRCLE, axis_units, sphere_axes, unwrapped
from fnc_lightning.core.metadata import clean_coordinate
from fnc_lightning.core.space import Space
from fnc_lightning.core.stations import station_labels
from fnc_lightning.core.times import is_numeric, to_numbers
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.request import Part, Request
from fnc_lightning.io.runs.schema import Schema

__all__ = ["build_space", "fixed_coordinates", "periods_of", "with_holes"]

# Coordinates that went through float32 or six printed digits are even only to about this share of a step.
_EVEN = 1e-2
_HAIR = 1e-5  # Of the domain's size, which float32 positions still resolve.


def fixed_coordinates(parts: list[Part], schema: Schema, request: Request) -> dict[str, xr.Variable]:
    """The coordinates of the schema's variables that are the same in every run."""
    first = parts[0]
    dims = {dim for variable in schema.variables for dim in variable.dims}
    coords = {}
    for name in dict.fromkeys(map(str, (*first.dataset.coords, *schema.names))):
        variable = first.dataset.variables.get(name)
        if variable is None or name in request.variables or not set(variable.dims) <= dims:
            continue
        coordinate = clean_coordinate(first.load(name, slice(None)))
        differing = next((part for part in parts[1:] if not _has(part, name, coordinate)), None)
        if differing is None:
            coords[name] = coordinate
        elif name in dims and (coordinate.size > 1) and (name in schema.names or name not in schema.point_dims):
            raise InputError(f"{differing.name}: the coordinate {name} differs from that of {first.name}")
    return coords


def _has(part: Part, name: str, coordinate: xr.Variable) -> bool:
    if name not in part.dataset.variables:
        return False
    own = part.load(name, slice(None))
    if own.shape == coordinate.shape and not is_numeric(own) and not is_numeric(coordinate):
        return station_labels(own.values.ravel()) == station_labels(coordinate.values.ravel())
    return own.equals(coordinate)


def build_space(
    source: str,
    schema: Schema,
    sizes: Mapping[str, int],
    coords: dict[str, xr.Variable],
    periods: Mapping[str, float | None],
    stations: str | None = None,
) -> Space:
    """A space with a node in every cell that has a position."""
    point_sizes = {dim: sizes[dim] for dim in schema.point_dims}
    axes = {name: _numbers(name, coords, point_sizes) for name in schema.names}
    is_grid = bool(axes) and [axis.dims for axis in axes.values()] == [(dim,) for dim in schema.point_dims]
    nodes = np.empty((math.prod(point_sizes.values()), len(axes)))
    for column, (name, axis) in enumerate(axes.items()):
        nodes[:, column] = axis.set_dims(point_sizes).values.ravel()
        if name in point_sizes and len(np.unique(axis.values[np.isfinite(axis.values)])) < axis.size:
            raise InputError(f"{source}: the coordinate {name} has repeated or missing values")
        is_grid = is_grid and len(np.unique(axis.values)) == axis.size
    cells = np.flatnonzero(np.isfinite(nodes).all(axis=1))
    if not len(cells):
        raise InputError(f"{source}: no point has values for all of the coordinates {', '.join(axes)}")
    shape = tuple(point_sizes.values()) if is_grid and len(cells) == len(nodes) else None
    nodes = nodes[cells]
    sphere = sphere_axes(schema.names, nodes, coords)
    periods = dict(periods)
    if sphere and schema.names[sphere[0]] not in periods:
        if (longitudes := unwrapped(nodes[:, sphere[0]])) is None:
            periods[schema.names[sphere[0]]] = FULL_CIRCLE
        else:
            nodes[:, sphere[0]] = longitudes
    if stations:
        _part_twins(nodes, next(axis for axis, each in enumerate(axes.values()) if each.dims == coords[stations].dims))
    lower = nodes.min(axis=0)
    upper = nodes.max(axis=0)
    period = periods_of(source, schema.names, nodes, periods)
    upper = np.where(period > 0, lower + period, upper)
    domain = Domain(
        schema.names, nodes, lower, upper, period > 0, nodes[:0].copy(), shape, sphere, axis_units(schema.names, coords)
    )
    used = {dim: sizes[dim] for variable in schema.variables for dim in variable.dims}
    return Space(domain, schema.variables, used, schema.point_dims, cells, coords, stations)


def _part_twins(nodes: np.ndarray, axis: int) -> None:
    """Move stations that share a position a hair apart, since a position is what tells sensors apart."""
    repeats = pd.DataFrame(nodes).groupby(list(range(nodes.shape[1]))).cumcount().to_numpy()
    nodes[:, axis] += _HAIR * repeats * (np.ptp(nodes[:, axis]) or 1.0)


def _numbers(name: str, coords: dict[str, xr.Variable], point_sizes: dict[str, int]) -> xr.Variable:
    if name in coords and not is_numeric(coords[name]) and len(set(coords[name].values.tolist())) < coords[name].size:
        return xr.Variable(name, np.zeros(point_sizes[name]))  # Repeated names are refused like repeated positions.
    if name not in coords or not is_numeric(coords[name]):
        return xr.Variable(name, np.arange(point_sizes[name], dtype=np.float64))
    return xr.Variable(coords[name].dims, to_numbers(coords[name].values, coords[name])).squeeze()


def periods_of(
    source: str, names: tuple[str, ...], points: np.ndarray, periods: Mapping[str, float | None]
) -> np.ndarray:
    """The period of each coordinate of ``points``, ``(points, dims)``; zero where it has none."""
    found = np.zeros(len(names))
    for axis, name in enumerate(names):
        if name not in periods:
            continue
        values = np.unique(points[:, axis])
        steps = np.diff(values)
        span = np.ptp(values)
        period = periods[name]
        if period is None:
            if not len(steps) or np.ptp(steps) > _EVEN * steps.mean():
                raise InputError(f"{source}: {name} is not evenly spaced, so give its period: --periodic {name}=PERIOD")
            period = span + steps.mean()
        if span > period * (1 + 1e-5):
            raise InputError(f"{source}: {name} spans {span:g}, which is more than its period of {period:g}")
        found[axis] = period
    return found


def with_holes(space: Space, present: np.ndarray) -> Space:
    """Turn the nodes that are not ``present`` into holes."""
    nodes = space.domain.nodes
    domain = replace(space.domain, nodes=nodes[present], holes=nodes[~present])
    weights = None if space.given_weights is None else space.given_weights[present]
    return replace(space, domain=domain, cells=space.cells[present], given_weights=weights)
