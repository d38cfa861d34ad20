"""Turn what a simulator returns or writes for one run into a Dataset."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fnc_lightning.core.space import POINT
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.axes import match_axes
from fnc_lightning.io.runs.schema import AXIS_NAMES
from fnc_lightning.io.tables import read_table
from fnc_lightning.simulation.workers import RunError

__all__ = ["FROM_TABLE", "RUN", "as_run", "read_output"]

RUN = "run"
FROM_TABLE = "fnc_table_column"


def read_output(path: Path) -> xr.Dataset | dict[str, np.ndarray]:
    """Read NetCDF, NPZ or CSV, told apart by their content."""
    with path.open("rb") as file:
        mark = file.read(4)
    try:
        if mark.startswith((b"CDF", b"\x89HDF")):
            # The NetCDF library reads the missing end of a truncated classic file as zeros.
            engine = "scipy" if mark in (b"CDF\x01", b"CDF\x02") else "netcdf4"
            return xr.load_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)
        if mark.startswith(b"PK\x03"):
            with np.load(path, allow_pickle=False) as archive:
                return dict(archive)
        table = read_table(path)
    except (InputError, OSError, ValueError) as error:
        raise RunError(f"its output cannot be read: {str(error).replace(str(path), path.name)}") from error
    dataset = xr.Dataset()
    for name in table.columns:
        attrs = {"units": table.attrs["units"][name]} if name in table.attrs["units"] else {}
        if table[name].dtype.kind not in "if" and name.lower() in AXIS_NAMES:
            raise RunError(f"the column {name} of its output does not hold numbers")
        if name.lower() in AXIS_NAMES:
            dataset.coords[name] = POINT, table[name].to_numpy(), attrs
        elif name not in (POINT, RUN):
            dataset[name] = POINT, table[name].to_numpy(), attrs | {FROM_TABLE: 1}
    return dataset


def as_run(result: Any) -> xr.Dataset:
    """One run, whose variables have a leading ``run`` dimension of length one."""
    if isinstance(result, xr.DataArray) and result.name is not None:
        result = result.to_dataset()
    if not isinstance(result, Mapping):
        raise RunError(f"it returned {type(result).__name__}, not an xarray.Dataset or a dict of arrays")
    dataset = result if isinstance(result, xr.Dataset) else _name_axes(result)
    if dataset.sizes.get(RUN, 1) != 1:
        raise RunError(f"it returned {dataset.sizes[RUN]} runs along '{RUN}', not one")
    dataset = dataset.isel({RUN: 0}, missing_dims="ignore").drop_vars(RUN, errors="ignore")
    if not dataset.data_vars or 0 in dataset.sizes.values():
        raise RunError("it gave no values")
    return dataset.expand_dims(RUN)


def _name_axes(result: Mapping[str, Any]) -> xr.Dataset:
    """Arrays named like coordinates are matched to the axes of the others by their lengths, in order."""
    arrays = {str(name): _filled(value) for name, value in result.items()}
    for name, array in arrays.items():
        if array.dtype.kind not in "biufUmM":
            raise RunError(f"{name} holds {array.dtype.name} values, not real numbers")
    axes = [name for name, array in arrays.items() if name.lower() in AXIS_NAMES and array.ndim]
    if all(name in axes for name, array in arrays.items() if array.ndim):  # Such as a trajectory x, y over t.
        axes = [name for name in axes if name.lower() in ("t", "time")] or axes[:1]
    dims_of: dict[tuple[int, ...], list[str]] = {}
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    # The array with the most axes shows best whether the coordinates span a grid or list points.
    for name in sorted(arrays.keys() - axes, key=lambda name: (-arrays[name].ndim, name)):
        shape = arrays[name].shape
        if shape not in dims_of:
            dims_of[shape] = dims = [f"{name}_{axis}" for axis in range(len(shape))]
            for axis, group in match_axes(shape, {each: arrays[each].shape for each in axes}).items():
                dims[axis] = coords[group[0]][0] if group[0] in coords else group[0] if len(group) == 1 else POINT
                coords = {each: (dims[axis], arrays[each]) for each in group} | coords
            coords |= {each: (dims, arrays[each]) for each in axes if len(shape) > 1 and arrays[each].shape == shape}
        variables[name] = dims_of[shape], arrays[name]
    if unused := [name for name in axes if name not in coords]:
        raise RunError(f"the coordinate {unused[0]} has shape {arrays[unused[0]].shape}, which fits no other array")
    dataset = xr.Dataset({name: variables[name] for name in arrays if name in variables})
    return dataset.assign_coords({name: coords[name] for name in axes})


def _filled(value: Any) -> np.ndarray:
    return np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
