"""Read simulator runs from files or from an xarray Dataset."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from fnc_lightning.core.chunks import chunks, take
from fnc_lightning.core.ensemble import SOLUTION, Ensemble, Field
from fnc_lightning.core.metadata import clean_coordinate
from fnc_lightning.core.space import Space
from fnc_lightning.core.stations import STATION_DIM
from fnc_lightning.core.transform import Transform
from fnc_lightning.core.units import Conversion
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.agreement import in_same_order, in_same_units
from fnc_lightning.io.runs.categories import find_categories
from fnc_lightning.io.runs.files import Source, open_parts
from fnc_lightning.io.runs.geometry import build_space, fixed_coordinates, with_holes
from fnc_lightning.io.runs.grid_mappings import find_grid_mapping
from fnc_lightning.io.runs.limits import require_within
from fnc_lightning.io.runs.options import RunOptions
from fnc_lightning.io.runs.own_points import field_on_own_points
from fnc_lightning.io.runs.request import Part, Request, listed, require_names
from fnc_lightning.io.runs.schema import Schema, find_schemas, station_variable
from fnc_lightning.io.runs.screening import sound_runs
from fnc_lightning.io.runs.sentinels import remove_sentinels
from fnc_lightning.io.runs.values import fitting_dtype, read_values
from fnc_lightning.io.runs.windows import WINDOW, windows_per_case

__all__ = ["read_requested", "read_runs"]


def read_runs(source: Source, *, screen: bool = True, **options: Any) -> Ensemble:
    """Read runs from NetCDF, Zarr, HDF5, NPZ, mesh files, Parquet or CSV. Of transforms, they have only categories.

    Args:
        source: A file, a glob pattern, several of either, or a Dataset.
        screen: Whether to leave out, with a warning, sentinel values and runs that are empty or far too large.
        options: Those of `RunOptions`.
    """
    return read_requested(source, RunOptions.from_dict(options), screen)


def read_requested(
    source: Source, options: RunOptions, screen: bool = True, model: Mapping[str, Space] | None = None
) -> Ensemble:
    """The same. Runs to test a ``model`` on take its categories, and may be cases of several windows."""
    request = Request.of(options)
    if model is not None:
        request = replace(request, windowed=WINDOW not in model[SOLUTION].sizes)
    with ExitStack() as stack:
        name, parts = open_parts(source, request, stack)
        categories = find_categories(parts, request, options.categorical) if model is None else _categories(model)
        request = replace(request, categories=categories)
        for part in parts:
            _check_variables(part, parts[0], request)
        schemas = find_schemas(parts[0], request)
        parts = in_same_units(in_same_order(parts, schemas, request), schemas, request, model)
        schemas = find_schemas(parts[0], request)  # Now with the units that all share.
        _check_schemas(name, parts, schemas, request)
        fields = {key: _read_field(name, parts, schema, request, screen) for key, schema in schemas.items()}
        if request.weights and all(field.space.given_weights is None for field in fields.values()):
            raise InputError(
                f"{name}: the weights {request.weights} must lie on a variable's points, the same in every run"
            )
        windows = windows_per_case(name, parts, fields)
        runs = sound_runs(name, fields, lambda run: _label(parts, run), screen, windows)
    used = {*request.variables, *request.stacked, request.weights, request.series_dim, parts[0].run_dim}
    used |= {each for field in fields.values() for each in (*field.space.coords, *field.space.domain.names)}
    return Ensemble(
        {key: _compact(fields.pop(key), runs) for key in schemas},
        name,
        counted_by=" and ".join(request.stacked) or parts[0].run_dim,
        unused=tuple(each for each in parts[0].others if each not in used),
        windows=windows,
    )


def _categories(model: Mapping[str, Space]) -> dict[str, Transform]:
    return {each.name: each.transform for space in model.values() for each in space.variables if each.transform.classes}


def _check_variables(part: Part, first: Part, request: Request) -> None:
    for name in request.variables:
        variable = part.dataset.variables[name]
        described = f"{name}({', '.join(map(str, variable.dims))})"
        if variable.dtype.kind not in "biuf" and name not in request.categories:
            raise InputError(f"{part.name}: {name} holds {variable.dtype.name} values, not real numbers")
        if part.run_dim is not None and not part.varies(name):
            raise InputError(f"{part.name}: {described} lacks the run dimension {part.run_dim!r}; see --run-dim")
        if len(set(variable.dims)) < variable.ndim:
            raise InputError(f"{part.name}: {described} has the same dimension twice")
        if set(part.dims(name)) != set(first.dims(name)):
            raise InputError(f"{part.name}: {described} has other dimensions than in {first.name}")
        if empty := [dim for dim in part.dims(name) if not part.dataset.sizes[dim]]:
            raise InputError(f"{part.name}: the dimension {empty[0]} of {name} is empty")


def _check_schemas(source: str, parts: list[Part], schemas: dict[str, Schema], request: Request) -> None:
    first = parts[0]
    runs = sum(map(len, parts))
    if not runs:
        raise InputError(f"{source} holds no runs")
    require_within(source, "runs", runs)
    dims = dict.fromkeys(dim for name in request.solution for dim in first.dims(name))
    if request.series_dim is not None:
        require_names(f"--series-dim: the solution in {source}", [request.series_dim], dims, "dimension")
    names = dict.fromkeys(name for schema in schemas.values() for name in schema.names)
    require_names(f"--periodic: {source}", request.periods, names, "coordinate")
    all_dims = {dim for name in request.variables for dim in first.dims(name)}
    for name in request.coordinates:
        if name not in names and name not in all_dims and first.dataset.variables[name].size > 1:
            raise InputError(
                f"{source}: the coordinate {name}({', '.join(first.dims(name))}) does not lie along the points "
                f"of any variable, which are counted by: {listed(sorted(all_dims))}"
            )
    for schema in schemas.values():
        points = max(map(schema.points, parts))
        channels = schema.channels(first)
        counts = {"coordinates": len(schema.names), "points": points, "channels": channels}
        for what, count in (
            counts | {"values in a run": points * channels, "values": runs * points * channels}
        ).items():
            require_within(source, what, count)
        _check_agreement(parts, schema)


def _check_agreement(parts: list[Part], schema: Schema) -> None:
    """Files may differ in the number of their points only where variables say where each point is."""
    first = parts[0]
    positioned = [name for name in schema.names if name not in schema.point_dims]
    free = {dim for name in positioned for dim in first.dims(name)}
    fixed = dict.fromkeys(dim for variable in schema.variables for dim in variable.dims if dim not in free)
    for part in parts[1:]:
        require_names(part.name, positioned, part.dataset.variables, "coordinate")
        for name in positioned:
            if set(part.dims(name)) != set(first.dims(name)):
                raise InputError(f"{part.name}: the coordinate {name} has other dimensions than in {first.name}")
        for dim in fixed:
            if (size := part.dataset.sizes[dim]) != (expected := first.dataset.sizes[dim]):
                raise InputError(f"{part.name}: {dim} has {size} entries, but {expected} in {first.name}")


def _read_field(source: str, parts: list[Part], schema: Schema, request: Request, screen: bool) -> Field:
    coords = fixed_coordinates(parts, schema, request)
    if any(name not in coords and name not in schema.point_dims for name in schema.names):
        field = field_on_own_points(source, parts, schema, request, coords, read_values(parts, schema))
    else:
        field = _field_on_fixed_points(source, parts, schema, request, coords)
    _convert(parts, field, screen)
    mapping = find_grid_mapping(parts, schema) if len(schema.names) > 1 else None
    return replace(field, space=replace(field.space, grid_mapping=mapping))


def _field_on_fixed_points(
    source: str, parts: list[Part], schema: Schema, request: Request, coords: dict[str, xr.Variable]
) -> Field:
    sizes = {str(dim): size for dim, size in parts[0].dataset.sizes.items()}
    counted = [name for name in schema.names if name not in coords and STATION_DIM.fullmatch(name)]
    if stations := station_variable(parts[0], schema, request):
        coords[stations] = clean_coordinate(parts[0].load(stations, slice(None)))
    elif counted:
        stations = counted[0]
        coords[stations] = xr.Variable(stations, np.arange(sizes[stations]))
    space = _with_weights(build_space(source, schema, sizes, coords, request.periods, stations), parts[0], request)
    values = read_values(parts, schema)
    if len(space.cells) < values.shape[1]:
        values = take(values, np.arange(len(values)), space.cells)
    return Field(space, values)


def _convert(parts: list[Part], field: Field, screen: bool) -> None:
    """Into the shared units, in place. A marker such as -9999 could not be recognised afterwards."""
    for name, channels in field.space.slices.items():
        conversions = [part.conversions.get(name, Conversion()) for part in parts]
        stop = 0
        for found, group in groupby(zip(conversions, parts), itemgetter(0)):
            members = [part for _, part in group]
            start = stop
            stop += sum(map(len, members))
            if found == Conversion():
                continue
            own = field.select(slice(start, stop))
            if screen:
                remove_sentinels(members[0].name, own, name)
            for chunk in chunks(own.values.shape):
                own.values[chunk][..., channels] = found(own.values[chunk][..., channels].astype(np.float64))


def _with_weights(space: Space, part: Part, request: Request) -> Space:
    if request.weights is None:
        return space
    require_names(f"--weights: {part.name}", [request.weights], part.dataset.variables)
    variable = part.dataset.variables[request.weights].squeeze()
    if not variable.dims or not set(variable.dims) <= set(space.point_dims):
        return space
    weights = (
        np.nan_to_num(space.on_nodes(variable).astype(float), posinf=-1)
        if variable.dtype.kind in "biuf"
        else np.zeros(1)
    )
    if weights.min() < 0 or not weights.any():
        raise InputError(
            f"{part.name}: the weights {request.weights} must be finite numbers, zero or more, and not all zero"
        )
    return replace(space, given_weights=weights)


def _label(parts: list[Part], run: int) -> str:
    starts = np.cumsum([0, *map(len, parts)])
    index = np.searchsorted(starts, run, side="right") - 1
    return parts[index].run_label(run - starts[index])


def _compact(field: Field, runs: np.ndarray) -> Field:
    """Keep only ``runs``, at the precision they need, and make holes of the nodes that they all lack."""
    space = field.space
    values = field.values
    positions = field.positions
    points = None
    if positions is None:
        present = np.zeros(values.shape[1], bool)
        for chunk in chunks((len(runs), *values.shape[1:])):
            present |= ~np.isnan(values[runs[chunk]]).all(axis=(0, 2))
        if not present.all():
            space = with_holes(space, present)
            points = np.flatnonzero(present)
    elif len(runs) < len(values):
        positions = take(positions, runs)
    dtype = fitting_dtype(values, runs, space.slices)
    if points is not None or len(runs) < len(values) or dtype != values.dtype:
        values = take(values, runs, points, dtype)
    return Field(space, values, positions)
