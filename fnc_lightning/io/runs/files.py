"""Find the files of runs, tell their formats apart, and open them lazily."""

import glob
import re
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from fnc_lightning.core.times import decoded
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.arrays import is_plain_hdf5, open_hdf5, open_npz
from fnc_lightning.io.runs.gaps import zero_filled
from fnc_lightning.io.runs.limits import require_within
from fnc_lightning.io.runs.long_tables import TABLE_SUFFIXES, open_tables
from fnc_lightning.io.runs.meshes import MESH_SUFFIXES, open_mesh
from fnc_lightning.io.runs.request import OTHERS, Part, Request, reading, require_names
from fnc_lightning.io.runs.run_dims import find_run_dim, stacked_runs
from fnc_lightning.io.runs.schema import TIME_NAMES
from fnc_lightning.io.runs.windows import CASE, WINDOW, window_dims

__all__ = ["Source", "open_parts"]

Source = str | Path | Sequence[str | Path] | xr.Dataset
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
# MATLAB puts a header of its own in front of HDF5's.
_MATLAB_HEADER = 512


def open_parts(source: Source, request: Request, stack: ExitStack) -> tuple[str, list[Part]]:
    """A name for the source, and its files. They stay open until ``stack`` closes."""
    stacked = []
    if isinstance(source, xr.Dataset):
        name = "the dataset"
        stacked = [str(dim) for dim in source.dims if isinstance(source.indexes.get(dim), pd.MultiIndex)]
        datasets = [(name, _with_dates(source.reset_index(stacked), request))]
    else:
        patterns = [source] if isinstance(source, str | Path) else list(source)
        paths = _find(patterns)
        name = str(patterns[0]) + (f" and {len(patterns) - 1} more" if len(patterns) > 1 else "")
        require_within(name, "files", len(paths))
        kinds = [_kind(path) for path in paths]
        for path, kind in zip(paths, kinds):
            if (kind in ("text", "parquet")) != (kinds[0] in ("text", "parquet")):
                raise InputError(f"{path} and {paths[0]} cannot be read together: only one of them is a table")
        if kinds[0] in ("text", "parquet"):
            return name, open_tables(dict(zip(paths, kinds)), request)
        datasets = [(str(path), _open(path, kind, request, len(paths) > 1, stack)) for path, kind in zip(paths, kinds)]
    for label, dataset in datasets:
        require_names(label, request.variables, [*dataset.data_vars, *dataset.coords])
        require_names(label, request.coordinates, dict.fromkeys([*dataset.variables, *dataset.dims]), "coordinate")
    return name, _as_parts(datasets, request, stacked)


def _as_parts(datasets: list[tuple[str, xr.Dataset]], request: Request, stacked: list[str]) -> list[Part]:
    """``stacked`` are the dimensions that the user stacked."""
    first = datasets[0][1]
    if windowed := window_dims(first, request):
        request = replace(request, run_dim="_and_".join((CASE, WINDOW)), stacked=windowed)
    flat = [(label, stacked_runs(label, dataset, request)) for label, dataset in datasets]
    run_dim = find_run_dim(flat, request, stacked)
    run_dims = {*request.stacked, run_dim}
    others = [str(name) for name, each in first.data_vars.items() if run_dim is None or run_dims & set(each.dims)]
    others += first.encoding.get(OTHERS, [])
    return [
        Part(label, dataset, run_dim, tuple(others), opened.sizes[WINDOW] if windowed else 1)
        for (label, dataset), (_, opened) in zip(flat, datasets)
    ]


def _find(patterns: Sequence[str | Path]) -> list[Path]:
    if not patterns:
        raise InputError("No file of runs was given")
    paths = []
    for pattern in patterns:
        path = Path(pattern).expanduser()
        if path.exists():
            paths.append(path)
        elif matches := glob.glob(str(path), recursive=True):  # noqa: PTH207 (Path.glob takes no absolute pattern)
            paths += map(Path, sorted(matches, key=_natural_order))
        else:
            raise InputError(f"No file matches {pattern}" if glob.has_magic(str(path)) else f"{pattern} does not exist")
    return list(dict.fromkeys(paths))


def _natural_order(name: str) -> list[str]:
    """Puts run_2 before run_10."""
    return [piece.zfill(30) if piece.isdigit() else piece for piece in re.split(r"(\d+)", name)]


def _kind(path: Path) -> str:
    if any((path / name).is_file() for name in ("zarr.json", ".zgroup")):
        return "zarr"
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file, or a pattern such as '{path}/*.nc'")
    try:
        with path.open("rb") as file:
            head = file.read(_MATLAB_HEADER + len(_HDF5_MARK))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    if not head:
        raise InputError(f"{path} is empty")
    if path.suffix.lower() in MESH_SUFFIXES:
        return "mesh"
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return "classic"
    if head.startswith(b"CDF\x05"):
        return "netcdf"
    if head.startswith(_HDF5_MARK) or head[_MATLAB_HEADER:] == _HDF5_MARK:
        return "hdf5"
    if head.startswith(b"PAR1"):
        return "parquet"
    if path.suffix.lower() in TABLE_SUFFIXES:
        return "text"
    if head.startswith(b"PK"):
        return "npz"
    raise InputError(f"{path} is not a NetCDF, Zarr, HDF5, NPZ, mesh, Parquet or CSV file")


def _open(path: Path, kind: str, request: Request, several: bool, stack: ExitStack) -> xr.Dataset:
    with reading(str(path)), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multiple fill values", xr.SerializationWarning)  # All are gaps.
        if kind == "mesh":
            return open_mesh(path, request)
        if kind == "npz":
            return open_npz(path, request, several)
        if kind == "hdf5" and is_plain_hdf5(path):
            return _with_dates(open_hdf5(path, request, several), request)
        # The NetCDF library reads the missing end of a truncated classic file as zeros; SciPy refuses it.
        engine = {"classic": "scipy", "zarr": "zarr"}.get(kind, "netcdf4")
        options: dict[str, Any] = {"consolidated": False} if kind == "zarr" else {}
        unmasked = []
        if (path / ".zgroup").is_file():
            unmasked = zero_filled(xr.open_dataset(path, engine=engine, decode_cf=False, **options))
            options["mask_and_scale"] = dict.fromkeys(unmasked, False)
        dataset = xr.open_dataset(
            path, engine=engine, cache=False, decode_times=False, decode_timedelta=False, **options
        )
        for name in unmasked:
            del dataset.variables[name].attrs["_FillValue"]
        return _with_dates(stack.enter_context(dataset), request)


def _with_dates(dataset: xr.Dataset, request: Request) -> xr.Dataset:
    """Decode coordinates one by one, so that one with odd units spoils nothing else."""
    names = (*dataset.coords, *request.coordinates, *TIME_NAMES)
    dates = {name: decoded(dataset.variables[name]) for name in dataset.variables if name in names}
    return dataset.assign_coords({name: each for name, each in dates.items() if each is not dataset.variables[name]})
