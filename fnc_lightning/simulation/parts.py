"""Runs saved one part at a time, and merged into one file without holding them all in memory."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from fnc_lightning.core.space import POINT
from fnc_lightning.core.times import is_time
from fnc_lightning.errors import InputError
from fnc_lightning.io.atomic import atomic_path, netcdf_errors, write_netcdf
from fnc_lightning.progress import progress
from fnc_lightning.simulation.output import FROM_TABLE, RUN

__all__ = ["PartSurvey", "merge_parts", "odd_parts", "survey_part", "write_part"]


def write_part(path: Path, runs: xr.Dataset) -> None:
    """Save runs unpacked and with fixed time units, so that the stored numbers of all parts can be joined."""
    runs = runs.copy()
    for variable in runs.variables.values():
        kept = {key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding}
        units = "seconds" if variable.dtype.kind == "m" else "seconds since 1970-01-01"
        variable.encoding = {"units": units, "dtype": "float64"} | kept if is_time(variable) else {}
    write_netcdf(path, runs)


@dataclass(frozen=True, slots=True)
class _Stored:
    """A variable in one part. ``digest`` is of its values, where they may be common to all runs."""

    dims: tuple[str, ...]
    dtype: np.dtype
    units: str
    digest: bytes | None
    is_constant_column: bool


@dataclass(frozen=True)
class PartSurvey:
    """What merging must know of a part before it writes anything."""

    path: Path
    sizes: dict[str, int]
    variables: dict[str, _Stored]

    @property
    def form(self) -> str:
        """What parts must have in common."""
        return ", ".join(
            f"{name}({', '.join(dim for dim in each.dims if dim != RUN)})"
            + f" in {each.units}" * bool(each.units)
            + " as text" * (each.dtype.kind in "OS")
            for name, each in sorted(self.variables.items())
            if name != RUN
        )


def _open(path: Path, mode: Any = "r") -> netCDF4.Dataset:
    file = netCDF4.Dataset(path, mode)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


def survey_part(path: Path) -> PartSurvey:
    try:
        with _open(path) as file:
            variables = {}
            for name, variable in file.variables.items():
                dtype = np.dtype(object if variable.dtype is str else variable.dtype)
                digest = None
                if RUN not in variable.dimensions:
                    values = np.asarray(variable[...], str if dtype.kind == "O" else None)
                    digest = hashlib.sha256(f"{values.shape}{values.dtype}".encode() + values.tobytes()).digest()
                constant = FROM_TABLE in variable.ncattrs() and len(np.unique(variable[...])) == 1
                variables[name] = _Stored(
                    variable.dimensions, dtype, str(getattr(variable, "units", "")), digest, constant
                )
            return PartSurvey(path, {name: len(dim) for name, dim in file.dimensions.items()}, variables)
    except OSError as error:
        path.unlink(missing_ok=True)
        raise InputError(f"{path} was damaged or missing. Run the same command again to make it anew.") from error


def odd_parts(parts: Mapping[int, PartSurvey]) -> dict[int, str]:
    """The parts whose variables differ from those of most, each with a reason."""
    usual = Counter(part.form for part in parts.values()).most_common(1)[0][0]
    return {key: f"it gave {part.form}, but others {usual}" for key, part in parts.items() if part.form != usual}


def merge_parts(parts: Sequence[PartSurvey], out: Path, attrs: dict[str, Any]) -> None:
    """Join parts along ``run``. Coordinates that differ gain that dimension, and short runs are padded with NaN."""
    first = parts[0]
    sizes = {dim: max(part.sizes[dim] for part in parts) for dim in first.sizes}
    sizes[RUN] = sum(part.sizes[RUN] for part in parts)
    ragged = {dim for dim in sizes if dim != RUN and any(part.sizes[dim] < sizes[dim] for part in parts)}
    stored = {name: [part.variables[name] for part in parts] for name in first.variables}
    per_run = [name for name, each in stored.items() if RUN in each[0].dims or len({s.digest for s in each}) > 1]
    # A table can give a scalar only as a column that repeats it.
    scalars = {name for name, each in stored.items() if all(s.is_constant_column for s in each)}
    # A coordinate that differs between runs can no longer name its dimension.
    moved = [name for name in per_run if name in sizes and name != RUN]
    lone = len(moved) == 1 and POINT not in (*sizes, *stored)
    renamed = {dim: dim for dim in sizes} | {dim: POINT if lone else f"{dim}_{POINT}" for dim in moved}

    with atomic_path(out) as temporary, netcdf_errors(), _open(temporary, "w") as file:
        for dim, size in sizes.items():
            file.createDimension(renamed[dim], size)
        with _open(first.path) as source:
            coordinates = [*getattr(source, "coordinates", "").split(), *moved]
            file.setncatts(source.__dict__ | ({"coordinates": " ".join(coordinates)} if coordinates else {}) | attrs)
            for name, variable in source.variables.items():
                own = [] if name in scalars else [dim for dim in variable.dimensions if dim != RUN]
                own_attrs = {
                    key: value for key, value in variable.__dict__.items() if key not in ("_FillValue", FROM_TABLE)
                }
                dtype = np.result_type(*{each.dtype for each in stored[name]})
                if dtype.kind in "iu" and ragged.intersection(own):
                    dtype = np.result_type(dtype, np.float32)
                if dtype.kind == "f":
                    own_attrs.pop("dtype", None)  # xarray's mark for Booleans, which cannot be NaN.
                target = file.createVariable(
                    name,
                    str if dtype.kind == "O" else dtype,
                    [RUN] * (name in per_run) + [renamed[dim] for dim in own],
                    fill_value=np.nan if dtype.kind == "f" and name in per_run else None,
                )
                target.setncatts(own_attrs)
                if name not in per_run:
                    target[...] = variable[...]
        start = 0
        for part in progress(parts, "Joining runs"):
            rows = slice(start, start := start + part.sizes[RUN])
            with _open(part.path) as source:
                for name in per_run:
                    values = np.asarray(source[name][...], part.variables[name].dtype)
                    dims = source[name].dimensions
                    values = np.moveaxis(values, dims.index(RUN), 0) if RUN in dims else values[None]
                    values = values[:, 0] if name in scalars else values
                    block = np.broadcast_to(values, (part.sizes[RUN], *values.shape[1:]))
                    file[name][(rows, *map(slice, block.shape[1:]))] = block
