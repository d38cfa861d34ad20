"""Which dimension of a file counts its runs."""

import re

import xarray as xr

from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.request import RUN_NAMES, Part, Request, listed, reading, require_names
from fnc_lightning.io.runs.schema import AXIS_NAMES, STATION_DIM, TIME_NAMES, evident_coordinates, has_axis_attrs
from fnc_lightning.io.runs.windows import WINDOW, refuse_windows

__all__ = ["find_run_dim", "stacked_runs"]

_ENSEMBLE = re.compile(r"reali[sz]ations?|members?|member_id|ens(emble)?(_members?)?", re.IGNORECASE)
_SPACE = re.compile(r"[ij]|n[xy]|rows?|col(umn)?s?|south_north|west_east|r?(lat|lon)|n?(points?|cells?)", re.IGNORECASE)


def stacked_runs(label: str, dataset: xr.Dataset, request: Request) -> xr.Dataset:
    """With several run dimensions made one. A variable that has only some of them is repeated along the others."""
    if not request.stacked:
        return dataset
    require_names(
        f"--run-dim: {request.solution[0]} in {label}", request.stacked, dataset[request.solution[0]].dims, "dimension"
    )
    unwanted = [
        name
        for name, each in dataset.data_vars.items()
        if set(each.dims) & set(request.stacked)
        and name not in (*request.variables, *request.coordinates)
        and str(name).lower() not in AXIS_NAMES
    ]
    if request.stacked == (WINDOW,):
        # A file of one case gives its parameter no dimension at all.
        shared = [name for name in request.inputs if WINDOW not in dataset[name].dims]
        dataset = dataset.assign({name: dataset[name].expand_dims({WINDOW: dataset.sizes[WINDOW]}) for name in shared})
    with reading(label):
        stacked = dataset.drop_vars(unwanted).stack({request.run_dim: request.stacked}, create_index=False)
    for name in request.variables:
        stacked.variables[name].encoding = dataset.variables[name].encoding
    return stacked.drop_vars(request.stacked, errors="ignore")


def find_run_dim(datasets: list[tuple[str, xr.Dataset]], request: Request, stacked: list[str]) -> str | None:
    """The dimension that counts runs, or None if each file is one run. ``stacked`` are those that the user stacked."""
    label, first = datasets[0]
    name = request.solution[0]
    dims = [str(dim) for dim in first.variables[name].dims]
    refuse_windows(label, dims, request)
    if request.run_dim in dims:
        return request.run_dim
    if len(datasets) > 1 and (request.run_dim is not None or _one_run_each(datasets, request, dims)):
        return None
    if request.run_dim is not None:
        raise InputError(f"{label}: {name} has no dimension {request.run_dim!r}; it has: {listed(dims)}")
    if not dims:
        raise InputError(f"{label}: {name} is a single number, with no dimension that counts runs")
    if marked := [dim for dim in dims if dim == "run"] + [dim for dim in dims if _is_ensemble(first, dim)]:
        return marked[0]
    if dims[0].lower() in RUN_NAMES or not (_is_space(first, dims[0]) or dims[0].lower() in TIME_NAMES):
        return dims[0]
    others = [dim for dim in dims[1:] if not _is_space(first, dim) and dim != request.series_dim]
    if likely := [dim for dim in others if dim.lower() in RUN_NAMES or (dim in stacked and _is_space(first, dims[0]))]:
        return likely[0]
    if _is_space(first, dims[0]):
        raise InputError(
            f"{label}: {name}({', '.join(dims)}) begins with {dims[0]}, which looks like a position, so this may be a "
            "single run. Give a file of many runs, or name the dimension that counts them with --run-dim"
        )
    return dims[0]


def _is_ensemble(dataset: xr.Dataset, dim: str) -> bool:
    return bool(_ENSEMBLE.fullmatch(dim)) or (
        dim in dataset.variables and dataset[dim].attrs.get("standard_name") == "realization"
    )


def _is_space(dataset: xr.Dataset, dim: str) -> bool:
    if dim.lower() in TIME_NAMES or (dim in dataset.variables and dataset[dim].attrs.get("axis") == "T"):
        return False
    named = dim.lower() in AXIS_NAMES or _SPACE.fullmatch(dim) or STATION_DIM.fullmatch(dim)
    return bool(named) or (dim in dataset.variables and has_axis_attrs(dataset.variables[dim]))


def _one_run_each(datasets: list[tuple[str, xr.Dataset]], request: Request, dims: list[str]) -> bool:
    (label, first), (_, second) = datasets[:2]
    if any(dim.lower() in RUN_NAMES or _is_ensemble(first, dim) for dim in dims):
        return False
    if len(dims) < 2 or any(dims[0] not in first.variables[name].dims for name in request.variables):
        return True
    is_space = dims[0].lower() in AXIS_NAMES and dims[0].lower() not in TIME_NAMES
    if is_space or dims[0] in (request.series_dim, *request.coordinates):
        return True
    if dims[0] in first.variables and dims[0] in second.variables:
        return first.variables[dims[0]].equals(second.variables[dims[0]])
    part = Part(label, first, None)
    named = [name for name in request.coordinates if name in first.variables]
    return any(part.dims(name) == (dims[0],) for name in named + evident_coordinates(part, request, dims))
