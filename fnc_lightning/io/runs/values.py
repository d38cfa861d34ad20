"""Copy values and positions out of files a chunk at a time, and choose their precision."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from fnc_lightning.core.chunks import allocate, chunks
from fnc_lightning.core.times import to_numbers
from fnc_lightning.io.runs.gaps import masked
from fnc_lightning.io.runs.request import Part
from fnc_lightning.io.runs.schema import Schema

__all__ = ["fitting_dtype", "read_positions", "read_values"]

# What NetCDF returns for cells that were never written.
_UNWRITTEN = 9.969209968386869e36
# Below this ratio of range to size, float32 keeps fewer than four digits of the variation.
_LEAST_VARIATION = 1e-3
_FLOAT32_RANGE = (1e-30, 1e30)


def _blocks(parts: list[Part], array: np.ndarray) -> Iterator[tuple[Part, slice, np.ndarray]]:
    """Each chunk of each part, with the view of ``array`` that it fills, cleared."""
    offset = 0
    for part in parts:
        for runs in chunks((len(part), *array.shape[1:])):
            block = array[offset + runs.start : offset + runs.stop]
            block[:] = np.nan
            yield part, runs, block
        offset += len(part)


def _shape(parts: list[Part], schema: Schema) -> tuple[int, int]:
    return sum(map(len, parts)), max(map(schema.points, parts))


def read_values(parts: list[Part], schema: Schema) -> np.ndarray:
    """``(runs, points, channels)`` at the files' own precision, with NaN in every kind of gap."""
    dtypes = {part.dataset.variables[variable.name].dtype for part in parts for variable in schema.variables}
    exact = (
        np.float32
        if np.result_type(np.float32, *(each for each in dtypes if each.kind in "biuf")) == np.float32
        else np.float64
    )
    values = allocate((*_shape(parts, schema), schema.channels(parts[0])), exact)
    for part, runs, block in _blocks(parts, values):
        start = 0
        points = schema.points(part)
        for variable in schema.variables:
            array = part.arrange(part.load(variable.name, runs), runs, (*schema.point_dims, *variable.folded))
            stored = part.dataset.variables[variable.name]
            array = variable.transform.indices(array) if variable.transform.classes else masked(array, stored)
            channels = math.prod(part.dataset.sizes[dim] for dim in variable.folded)
            block[:, :points, start : start + channels] = array.reshape(len(block), points, channels)
            start += channels
        block[np.isinf(block) | (block == _UNWRITTEN)] = np.nan
    return values


def read_positions(parts: list[Part], schema: Schema, like: dict[str, xr.Variable]) -> np.ndarray:
    """``(runs, points, dims)``, NaN where a run has fewer points. Times are in the units of ``like``."""
    positions = allocate((*_shape(parts, schema), len(schema.names)), np.float64)
    for part, runs, block in _blocks(parts, positions):
        for axis, name in enumerate(schema.names):
            loaded = part.load(name, runs) if name in part.dataset.variables else part.dataset[name].variable
            numbers = xr.Variable(loaded.dims, to_numbers(loaded.values, like[name]))
            block[:, : schema.points(part), axis] = part.arrange(numbers, runs, schema.point_dims).reshape(
                len(block), -1
            )
        block[(~np.isfinite(block) | (block == _UNWRITTEN)).any(axis=-1)] = np.nan
    return positions


def fitting_dtype(values: np.ndarray, runs: np.ndarray, slices: dict[str, slice]) -> type[np.floating]:
    """float32, unless some variable is beyond its range or varies too little between ``runs`` for its digits."""
    if values.dtype == np.float32:
        return np.float32
    low, high = np.full((2, *values.shape[1:]), np.nan)
    for chunk in chunks((len(runs), *values.shape[1:])):
        block = values[runs[chunk]]
        low = np.fmin(low, np.fmin.reduce(block))
        high = np.fmax(high, np.fmax.reduce(block))
    for channels in slices.values():
        size = np.nanmax(np.fmax(-low, high)[:, channels], initial=0)
        if size and not _FLOAT32_RANGE[0] < size < _FLOAT32_RANGE[1]:
            return np.float64
        if 0 < np.nanmax((high - low)[:, channels], initial=0) < _LEAST_VARIATION * size:
            return np.float64
    return np.float32
