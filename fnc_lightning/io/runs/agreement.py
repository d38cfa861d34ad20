"""Bring files of runs into the same units and the same order of stations, as each other and as a model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from fnc_lightning.core.space import Space
from fnc_lightning.core.stations import station_labels
from fnc_lightning.core.times import is_numeric, is_time
from fnc_lightning.core.units import Conversion, UnitError, conversion
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.io.runs.request import Part, Request, listed
from fnc_lightning.io.runs.schema import Schema, station_variable

__all__ = ["in_same_order", "in_same_units"]


def in_same_order(parts: list[Part], schemas: Mapping[str, Schema], request: Request) -> list[Part]:
    """With stations, and components that have names, as the first file lists them."""
    first = parts[0]
    for schema in schemas.values() if len(parts) > 1 else ():
        folded = [dim for each in schema.variables for dim in each.folded if dim in first.dataset.variables]
        labelled = [dim for dim in dict.fromkeys(folded) if not is_numeric(first.dataset.variables[dim])]
        for name in filter(None, (station_variable(first, schema, request), *labelled)):
            dim = first.dims(name)[0]
            placed = dim in schema.point_dims and dim not in schema.names
            expected = _labels(first, name)
            if lacking := [part.name for part in parts if name not in part.dataset.variables and not placed]:
                warn_all([f"{lacking[0]} has no {name}, so its order is taken to be that of {first.name}."])
            parts = [first, *(_ordered(part, name, expected, placed, first.name) for part in parts[1:])]
    return parts


def _labels(part: Part, name: str) -> list[str]:
    return station_labels(part.load(name, slice(None)).values.ravel())


def _ordered(part: Part, name: str, expected: list[str], placed: bool, first: str) -> Part:
    if name not in part.dataset.variables or part.dataset.variables[name].ndim != 1:
        return part
    own = _labels(part, name)
    if own == expected:
        return part
    if sorted(own) == sorted(expected):
        index = {label: number for number, label in enumerate(own)}
        return replace(part, dataset=part.dataset.isel({part.dims(name)[0]: [index[label] for label in expected]}))
    if placed:  # Their coordinates say where they are.
        return part
    odd = sorted(set(own) ^ set(expected))
    raise InputError(f"{part.name}: {name} differs from that of {first}" + f", in {listed(odd)}" * bool(odd))


def in_same_units(
    parts: list[Part], schemas: Mapping[str, Schema], request: Request, model: Mapping[str, Space] | None
) -> list[Part]:
    """Those of the model, or else of the first file that gives any.

    Coordinates are converted here. Values are converted as they are read, once their gaps are known.
    """
    spaces = list((model or {}).values())
    model_units = {each.name: each.attrs.get("units") for space in spaces for each in space.variables}
    for name in (name for name in request.variables if name not in request.categories):
        units, conversions = _conversions(parts, name, model_units.get(name))
        parts = [_with_variable_in(part, name, units, found) for part, found in zip(parts, conversions)]
    model_coords = {name: each for space in spaces for name, each in space.coords.items()}
    folded = [dim for schema in schemas.values() for each in schema.variables for dim in each.folded]
    for name in dict.fromkeys((*(name for schema in schemas.values() for name in schema.names), *folded)):
        if all(name in part.dataset.variables for part in parts):
            parts = _with_coordinate_like(parts, name, model_coords.get(name))
    return parts


def _conversions(parts: list[Part], name: str, model_units: object) -> tuple[str, list[Conversion]]:
    """The units that all shall have, and each file's way there."""
    given = [str(part.dataset.variables[name].attrs.get("units", "")).strip() for part in parts]
    where = "the model" if model_units else next((part.name for part, own in zip(parts, given) if own), "")
    wanted = str(model_units or next(filter(None, given), ""))
    conversions = []
    for part, own in zip(parts, given):
        try:
            conversions.append(conversion(own, wanted))
        except UnitError as error:
            raise InputError(f"{part.name}: {name} is in {own}, but in {wanted} in {where}, and {error}") from None
    if "" in given and any(found != Conversion() for found in conversions):
        message = (
            f"{parts[given.index('')].name} gives {name} no units, and other files have "
            f"{listed(dict.fromkeys(filter(None, given)))}. It is taken to be in {wanted}."
        )
        warn_all([message])
    return wanted, conversions


def _with_variable_in(part: Part, name: str, units: str, found: Conversion) -> Part:
    if str(part.dataset.variables[name].attrs.get("units", "")) == units:
        return part
    dataset = part.dataset.copy()
    dataset.variables[name].attrs["units"] = units
    return replace(part, dataset=dataset, conversions={**part.conversions, name: found})


def _with_coordinate_like(parts: list[Part], name: str, like: xr.Variable | None) -> list[Part]:
    own = parts[0].dataset.variables[name]
    if is_time(own) and like is not None and is_time(like) and "units" in like.encoding:
        # Dates become positions through these, and the first file's stand for all.
        dataset = parts[0].dataset.copy()
        dataset.variables[name].encoding = {**own.encoding, "units": like.encoding["units"], "dtype": "float64"}
        return [replace(parts[0], dataset=dataset), *parts[1:]]
    if any(part.dataset.variables[name].dtype.kind not in "iuf" for part in parts):
        return parts
    units, conversions = _conversions(parts, name, None if like is None else like.attrs.get("units"))
    if all(found == Conversion() for found in conversions):
        return parts
    exact = [part.dataset.variables[name] for part, found in zip(parts, conversions) if found == Conversion()]
    like = exact[0] if like is None else like
    return [
        part if found == Conversion() else _converted(part, name, units, found, like)
        for part, found in zip(parts, conversions)
    ]


def _converted(part: Part, name: str, units: str, found: Conversion, like: xr.Variable) -> Part:
    stored = part.load(name, slice(None))
    values = found(stored.values.astype(np.float64))
    if like.dtype.kind in "iuf" and like.shape == values.shape:
        # But for rounding they are the same points, and must compare as such.
        tolerance = 4 * np.finfo(np.float32).eps * np.nanmax(np.abs(values), initial=0)
        values = like.values if np.allclose(values, like.values, 0, tolerance, equal_nan=True) else values
    converted = {name: xr.Variable(stored.dims, values, {**stored.attrs, "units": units})}
    is_coordinate = name in part.dataset.coords
    return replace(
        part, dataset=part.dataset.assign_coords(converted) if is_coordinate else part.dataset.assign(converted)
    )
