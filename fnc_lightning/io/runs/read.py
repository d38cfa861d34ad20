"""Read simulator runs from files or from an xarray Dataset."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from fnc_lightning.core.chunks import chunks, take
from fnc_lightning.core.ensemble import Ensemble, Field
from fnc_lightning.core.metadata import clean_coordinate
from fnc_lightning.core.space import Space
from fnc_lightning.core.transform import Transform
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.categories import find_categories
from fnc_lightning.io.runs.files import Source, open_parts
from fnc_lightning.io.runs.geometry import build_space, fixed_coordinates, with_holes
from fnc_lightning.io.runs.limits import require_within
from fnc_lightning.io.runs.own_points import field_on_own_points
from fnc_lightning.io.runs.request import Part, Request, listed, require_names
from fnc_lightning.io.runs.schema import Schema, find_schemas, station_variable
from fnc_lightning.io.runs.screening import sound_runs
from fnc_lightning.io.runs.values import fitting_dtype, read_values

__all__ = ["read_runs"]


def read_runs(
    source: Source,
    *,
    solution: Sequence[str],
    parameter: Sequence[str] = (),
    run_dim: str | Sequence[str] | None = None,
    coordinates: Sequence[str] = (),
    periodic: Sequence[str] = (),
    series_dim: str | None = None,
    categorical: Sequence[str] = (),
    weights: str | None = None,
    screen: bool = True,
    categories: Mapping[str, Transform] | None = None,
) -> Ensemble:
    """Read runs from NetCDF, Zarr, HDF5, NPZ, mesh files, Parquet or CSV.

    Args:
        source: A file, a glob pattern, several of either, or a Dataset.
        solution: The variables that sensors read.
        parameter: The hidden variables.
        run_dim: The dimensions or columns that count runs, where that is not evident.
        coordinates: The variables or columns that give positions, where that is not evident.
        periodic: Coordinates that wrap around, as ``NAME`` or ``NAME=PERIOD``.
        series_dim: A dimension of which a sensor reads every entry, such as time.
        categorical: Hidden variables whose numbers stand for classes.
        weights: A variable that says how much each point counts, in place of the cells' areas.
        screen: Whether to leave out, with a warning, sentinel values and runs that are empty or far too large.
        categories: A model's, in place of those that these runs have.
    """
    periods = dict(map(_period, _names(periodic)))
    run_dims = _names(run_dim or ())
    one = "_".join(run_dims) or None
    request = Request(
        _names(solution),
        _names(parameter),
        one,
        _names(coordinates),
        periods,
        series_dim,
        run_dims * (len(run_dims) > 1),
        weights,
    )
    if not request.solution:
        raise InputError("Name at least one solution variable: --solution VAR")
    named = [*request.variables, *request.coordinates]
    if repeated := [name for name in named if named.count(name) > 1]:
        raise InputError(f"{repeated[0]} is named twice among the solution, the parameter and the coordinates")

    with ExitStack() as stack:
        name, parts = open_parts(source, request, stack)
        request = replace(
            request,
            categories=find_categories(parts, request, _names(categorical)) if categories is None else categories,
        )
        for part in parts:
            _check_variables(part, parts[0], request)
        schemas = find_schemas(parts[0], request)
        _check_schemas(name, parts, schemas, request)
        fields = {key: _read_field(name, parts, schema, request) for key, schema in schemas.items()}
        if weights and all(field.space.given_weights is None for field in fields.values()):
            raise InputError(f"{name}: the weights {weights} must lie on a variable's points, the same in every run")
        runs = sound_runs(name, list(fields.values()), lambda run: _label(parts, run), screen)
    return Ensemble(
        {key: _compact(fields.pop(key), runs) for key in schemas},
        name,
        " and ".join(request.stacked) or parts[0].run_dim,
    )


def _names(names: Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _period(item: str) -> tuple[str, float | None]:
    name, equals, text = item.partition("=")
    if not equals:
        return name, None
    try:
        if 0 < (period := float(text)) < math.inf:
            return name.strip(), period
    except ValueError:
        pass
    raise InputError(f"--periodic {item}: the period must be a positive number")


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
        units, expected = (str(each.dataset.variables[name].attrs.get("units", "")) for each in (part, first))
        if units and expected and units != expected:
            raise InputError(f"{part.name}: {name} is in {units}, but in {expected} in {first.name}")


def _check_schemas(source: str, parts: list[Part], schemas: dict[str, Schema], request: Request) -> None:
    first, runs = parts[0], sum(map(len, parts))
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
        points, channels = max(map(schema.points, parts)), schema.channels(first)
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


def _read_field(source: str, parts: list[Part], schema: Schema, request: Request) -> Field:
    coords = fixed_coordinates(parts, schema, request)
    if any(name not in coords and name not in schema.point_dims for name in schema.names):
        return field_on_own_points(source, parts, schema, request, coords, read_values(parts, schema))
    sizes = {str(dim): size for dim, size in parts[0].dataset.sizes.items()}
    if stations := station_variable(parts[0], schema, request):
        coords[stations] = clean_coordinate(parts[0].load(stations, slice(None)))
    space = _with_weights(build_space(source, schema, sizes, coords, request.periods, stations), parts[0], request)
    values = read_values(parts, schema)
    if len(space.cells) < values.shape[1]:
        values = take(values, np.arange(len(values)), space.cells)
    return Field(space, values)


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
    space, values, positions = field.space, field.values, field.positions
    points = None
    if positions is None:
        present = np.zeros(values.shape[1], bool)
        for chunk in chunks((len(runs), *values.shape[1:])):
            present |= ~np.isnan(values[runs[chunk]]).all(axis=(0, 2))
        if not present.all():
            space, points = with_holes(space, present), np.flatnonzero(present)
    elif len(runs) < len(values):
        positions = take(positions, runs)
    dtype = fitting_dtype(values, runs, space.slices)
    if points is not None or len(runs) < len(values) or dtype != values.dtype:
        values = take(values, runs, points, dtype)
    return Field(space, values, positions)
