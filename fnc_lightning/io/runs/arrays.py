"""Open NPZ and plain HDF5 files, whose arrays have shapes but no names for their axes."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from fnc_lightning.core.chunks import CHUNK_VALUES, require_disk
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.axes import match_axes
from fnc_lightning.io.runs.request import OTHERS, UNNAMED_AXES, Request, require_names
from fnc_lightning.io.runs.schema import AXIS_NAMES, TIME_NAMES

__all__ = ["is_plain_hdf5", "open_hdf5", "open_npz"]

_RUN = "run"
_POINT_LISTS = ("coordinates", "coords", "points", "nodes", "positions", "xy", "xyz")
_COLUMNS = "xyz"


@dataclass(eq=False)
class _Array(BackendArray):
    """An array that is read only when it is indexed."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple], Any]
    attrs: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.dtype = self.dtype.newbyteorder("=")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, lambda basic: np.asarray(self.read(basic), self.dtype)
        )

    def labelled(self, dims: list[str]) -> xr.Variable:
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), self.attrs)


def open_npz(path: Path, request: Request, several: bool) -> xr.Dataset:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _header(file)
                arrays[member.removesuffix(".npy")] = _Array(shape, dtype, _npz_reader(path, member, shape))
    if not arrays:
        raise InputError(f"{path} is a zip archive with no arrays in it, not an NPZ file")
    for name in (*request.variables, *request.coordinates):
        if name in arrays and arrays[name].dtype.hasobject:
            raise InputError(f"{path}: {name} holds pickled objects, which are never loaded. Save plain numbers")
    return _name_axes(str(path), arrays, request, several)


def _header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def _npz_reader(path: Path, member: str, shape: tuple[int, ...]) -> Callable[[tuple], np.ndarray]:
    def load(key: tuple) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[member][key]

    @cache
    def mapped() -> np.ndarray:
        """A member of a zip archive cannot be read in pieces, but an unpacked copy can."""
        with zipfile.ZipFile(path) as archive, archive.open(member) as file, tempfile.TemporaryFile() as copy:
            require_disk(archive.getinfo(member).file_size)
            _, fortran, dtype = _header(file)
            shutil.copyfileobj(file, copy)
            copy.flush()
            # Through the open file, since Windows refuses to open a temporary file again by its name.
            return np.memmap(copy, dtype, "r", shape=shape, order="F" if fortran else "C")

    return load if np.prod(shape, dtype=float) <= CHUNK_VALUES else lambda key: mapped()[key]


def is_plain_hdf5(path: Path) -> bool:
    """Whether the file lacks the named dimensions that would make it NetCDF."""
    import h5py

    with h5py.File(path, "r") as file:
        marks = ("_Netcdf4Dimid", "_Netcdf4Coordinates", "DIMENSION_LIST")
        items = (item for item in file.values() if item is not None)
        return "_NCProperties" not in file.attrs and not any(mark in item.attrs for item in items for mark in marks)


def open_hdf5(path: Path, request: Request, several: bool) -> xr.Dataset:
    import h5py

    def read(name: str, key: tuple) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file[name][key]

    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[name] = _Array(item.shape, item.dtype, partial(read, name), dict(item.attrs))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    # NetCDF results cannot have a slash in a name, so arrays in groups go by their last name where it is unique.
    last_names = [name.rpartition("/")[2] for name in found]
    arrays = {
        last if last_names.count(last) == 1 else name.replace("/", "_"): array
        for last, (name, array) in zip(last_names, found.items())
    }
    return xr.decode_cf(_name_axes(str(path), arrays, request, several), decode_times=False, decode_timedelta=False)


def _name_axes(source: str, arrays: dict[str, _Array], request: Request, several: bool) -> xr.Dataset:
    """Match coordinate arrays to the variables' axes by their lengths, in order."""
    others = list(arrays)
    arrays = _with_columns(arrays)
    require_names(source, (*request.variables, *request.coordinates), arrays)
    by_lower_case = {name.lower(): name for name, array in arrays.items() if array.dtype.kind in "iufmM"}
    evident = [by_lower_case[name] for name in AXIS_NAMES if name in by_lower_case]
    names = [name for name in request.coordinates or evident if name not in request.variables]
    if request.series_dim in arrays and request.series_dim not in names:
        names.insert(0, request.series_dim)
    candidates = {name: arrays[name] for name in names}
    run_axis = _run_axis(source, arrays, candidates, request, several)
    solution = arrays[request.solution[0]].shape

    variables: dict[str, xr.Variable] = {}
    dims_of_shape: dict[tuple[int, ...], list[str]] = {}
    for name in request.variables:
        shape = list(arrays[name].shape)
        runs = None if run_axis is None or not shape else shape.pop(max(-len(shape), min(run_axis, len(shape) - 1)))
        if run_axis is not None and runs != solution[run_axis]:
            raise InputError(
                f"{source}: {name} has shape {arrays[name].shape}, but there are {solution[run_axis]} runs"
            )
        if tuple(shape) not in dims_of_shape:
            prefix = f"{name}_" if dims_of_shape else ""
            dims, coords = _match(prefix, tuple(shape), arrays[name].shape, candidates, run_axis)
            dims_of_shape[tuple(shape)] = dims
            variables = coords | variables
        variables[name] = arrays[name].labelled(_with_run(dims_of_shape[tuple(shape)], run_axis))
    if unused := [name for name in request.coordinates if name not in variables]:
        raise InputError(
            f"{source}: the coordinate {unused[0]} has shape {arrays[unused[0]].shape}, which fits no axis of "
            f"{request.solution[0]} with shape {solution}"
        )
    dataset = xr.Dataset(variables).set_coords([name for name in variables if name not in request.variables])
    dataset.encoding[UNNAMED_AXES] = True
    dataset.encoding[OTHERS] = [name for name in others if name not in variables and name.lower() not in _POINT_LISTS]
    return (
        dataset.rename_dims({_RUN: request.run_dim})
        if request.run_dim != _RUN and _is_axis_number(request)
        else dataset
    )


def _with_columns(arrays: dict[str, _Array]) -> dict[str, _Array]:
    """Add x, y and z from a list of points such as ``coords``, ``(..., points, dims)``."""
    for name, array in arrays.items():
        if name.lower() in _POINT_LISTS and len(array.shape) > 1 and array.shape[-1] <= len(_COLUMNS):
            columns = {
                column: _Array(array.shape[:-1], array.dtype, partial(_read_column, array, index))
                for index, column in enumerate(_COLUMNS[: array.shape[-1]])
            }
            return columns | arrays
    return arrays


def _read_column(array: _Array, index: int, key: tuple) -> np.ndarray:
    return array.read((*key, index))


def _is_axis_number(request: Request) -> bool:
    return request.run_dim is not None and request.run_dim.removeprefix("-").isdecimal()


def _run_axis(
    source: str, arrays: dict[str, _Array], candidates: dict[str, _Array], request: Request, several: bool
) -> int | None:
    """Which axis counts runs; None if the file is one run."""
    shape = arrays[request.solution[0]].shape
    if request.run_dim is not None and _is_axis_number(request):
        if not -len(shape) <= (axis := int(request.run_dim)) < len(shape):
            raise InputError(f"{source}: {request.solution[0]} has shape {shape}, so --run-dim {axis} is no axis of it")
        return -1 if axis == len(shape) - 1 else axis % len(shape)
    if request.stacked:
        raise InputError(f"{source}: its arrays' axes have no names, so only one can count runs. Reshape them")
    if request.run_dim is not None and request.run_dim != _RUN and not several:
        raise InputError(f"{source}: its arrays' axes have no names, so give --run-dim as a number: 0, 1, ... or -1")
    if not shape or request.run_dim not in (None, _RUN):
        return None
    if request.run_dim is None:
        lengths = [
            each.shape[0]
            for name, each in candidates.items()
            if len(each.shape) == 1 and (several or name.lower() not in TIME_NAMES)
        ]
        all_placed = all(lengths.count(size) >= shape.count(size) for size in shape)
        if several and (
            len(shape) == 1 or all_placed or any(arrays[name].shape[:1] != shape[:1] for name in request.variables)
        ):
            return None
        if all_placed:
            raise InputError(
                f"{source}: every axis of {request.solution[0]} has a coordinate, so this may be a single run. Give a "
                "file of many runs, or the number of the axis that counts them with --run-dim"
            )
    return 0


def _with_run(dims: list[str], run_axis: int | None) -> list[str]:
    if run_axis is None:
        return dims
    return [*dims, _RUN] if run_axis == -1 else [*dims[:run_axis], _RUN, *dims[run_axis:]]


def _match(
    prefix: str, shape: tuple[int, ...], full: tuple[int, ...], candidates: dict[str, _Array], run_axis: int | None
) -> tuple[list[str], dict[str, xr.Variable]]:
    """Names for the axes of one run, ``shape``, and the coordinates on them. ``full`` includes the run axis."""
    dims = [f"{prefix}dim_{axis}" for axis in range(len(shape))]
    on_axis = match_axes(shape, {name: array.shape for name, array in candidates.items()})
    for axis, names in on_axis.items():
        dims[axis] = names[0] if len(names) == 1 else f"{prefix}node"
    coords = {name: candidates[name].labelled([dims[axis]]) for axis, names in on_axis.items() for name in names}
    for name, array in candidates.items():
        if name not in coords and len(array.shape) > 1:
            if array.shape == shape[-len(array.shape) :]:
                coords[name] = array.labelled(dims[-len(array.shape) :])
            elif array.shape == full:
                coords[name] = array.labelled(_with_run(dims, run_axis))
    return dims, coords
