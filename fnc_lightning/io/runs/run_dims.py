"""Which dimension of a file counts its runs."""

import re
from pathlib import Path

import xarray as xr

from fnc_lightning.core.stations import STATION_DIM
from fnc_lightning.core.times import is_numeric, is_time
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.io.runs.request import (
    ONE_RUN,
    RUN_NAMES,
    UNNAMED_AXES,
    Part,
    Request,
    listed,
    reading,
    require_names,
)
from fnc_lightning.io.runs.schema import AXIS_NAMES, evident_coordinates, has_axis_attrs
from fnc_lightning.io.runs.windows import WINDOW, refuse_windows

__all__ = ["find_run_dim", "stacked_runs"]

_ENSEMBLE = re.compile(r"reali[sz]ations?|members?|member_id|ens(emble)?(_members?)?", re.IGNORECASE)
_SPACE = re.compile(r"[ij]|n[xy]|rows?|col(umn)?s?|south_north|west_east|r?(lat|lon)|n?(points?|cells?)", re.IGNORECASE)
_RUN_LIKE = re.compile(
    r"(n_?|num_?)?(run|sample|sim|simulation|case|scenario|experiment|trial|replicate|draw|batch)s?(_?(id|index|no))?",
    re.IGNORECASE,
)
_STEP = re.compile(
    r"t|nt|(n_?|num_?)?(time_?steps?|times?|steps?|frames?|stress_?periods?)|.+_(time|step)|time_.+|kper|kstp|nper|totim",
    re.IGNORECASE,
)
_LAYER = re.compile(
    r"nz|.*(layers?|levels?|depths?|heights?)|n?lay|[npi]?lev|altitude|sigma|siglay|s_rho|bottom_top", re.IGNORECASE
)
_NUMBERED_STEP = re.compile(r"(?<![a-z])(timestep|time|step|ts|t|layer|piece|rank|proc)[_-]?(\d+)", re.IGNORECASE)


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
    if len(datasets) > 1 and request.run_dim is not None:
        return None
    if len(datasets) > 1 and _one_run_each(datasets, request, dims):
        _warn_of_numbered_steps([label for label, _ in datasets])
        return None
    if request.run_dim is not None:
        raise InputError(f"{label}: {name} has no dimension {request.run_dim!r}; it has: {listed(dims)}")
    if not dims:
        raise InputError(f"{label}: {name} is a single number, with no dimension that counts runs")
    found = _likeliest(label, first, request, dims, stacked)
    if len(datasets) == 1 or first.sizes[found] == 1 or _is_one_record(first, datasets[1][1], found):
        return found
    if not _plainly_counts_runs(first, found, request):
        along = "first axis" if first.encoding.get(UNNAMED_AXES) else f"dimension {found}"
        message = (
            f"{label}: each file was taken to hold {first.sizes[found]} runs, along its {along}. If so, say --run-dim "
            f"{0 if first.encoding.get(UNNAMED_AXES) else found}. If these are one run's steps or layers, say "
            "--run-dim file."
        )
        warn_all([message])
    return found


def _likeliest(label: str, dataset: xr.Dataset, request: Request, dims: list[str], stacked: list[str]) -> str:
    if marked := [dim for dim in dims if dim == "run"] + [dim for dim in dims if _is_ensemble(dataset, dim)]:
        return marked[0]
    is_space = _is_space(dataset, dims[0]) or dataset.encoding.get(ONE_RUN)
    if dims[0].lower() in RUN_NAMES or not (is_space or _is_time(dataset, dims[0])):
        return dims[0]
    others = [dim for dim in dims[1:] if not _is_space(dataset, dim) and dim != request.series_dim]
    if likely := [dim for dim in others if _is_run_like(dim) or (dim in stacked and is_space)]:
        return likely[0]
    if is_space:
        raise InputError(
            f"{label}: {request.solution[0]}({', '.join(dims)}) begins with {dims[0]}, which looks like a position, so "
            "this may be a single run. Give a file of many runs, or name the dimension that counts them with --run-dim"
        )
    return dims[0]


def _is_run_like(dim: str) -> bool:
    return dim.lower() in RUN_NAMES or bool(_RUN_LIKE.fullmatch(dim))


def _plainly_counts_runs(dataset: xr.Dataset, dim: str, request: Request) -> bool:
    """By its name, or by an input that has one value for each of its entries."""
    if any(dataset.variables[name].dims == (dim,) for name in request.inputs):
        return True
    return not dataset.encoding.get(UNNAMED_AXES) and (_is_run_like(dim) or _is_ensemble(dataset, dim))


def _is_one_record(first: xr.Dataset, second: xr.Dataset, dim: str) -> bool:
    """Whether the second file goes on where the first one ends, as the decades of a climate model do."""
    if not all(
        dim in each.variables and is_numeric(each.variables[dim]) and each.sizes[dim] for each in (first, second)
    ):
        return False
    own = first.variables[dim].values
    following = second.variables[dim].values[0]
    if is_time(first.variables[dim]) != is_time(second.variables[dim]) or own[-1] == own[-2]:
        return False
    return bool(0.5 < (following - own[-1]) / (own[-1] - own[-2]) < 1.5)


def _warn_of_numbered_steps(labels: list[str]) -> None:
    """Files such as run3_step5.vtu, where each is a part of a run."""
    matches = [match for label in labels if (match := _NUMBERED_STEP.search(Path(label).stem))]
    if len({match[2] for match in matches}) > 1:
        message = (
            f"{labels[0]}: each file was taken for a run, although {matches[0][0]!r} in its name may count steps, "
            "layers or pieces. If so, join each run's files, for a mesh in a .pvd file. If not, say --run-dim file."
        )
        warn_all([message])


def _is_time(dataset: xr.Dataset, dim: str) -> bool:
    own = dataset.variables.get(dim)
    return bool(_STEP.fullmatch(dim)) or (own is not None and (own.attrs.get("axis") == "T" or is_time(own)))


def _is_ensemble(dataset: xr.Dataset, dim: str) -> bool:
    return bool(_ENSEMBLE.fullmatch(dim)) or (
        dim in dataset.variables and dataset[dim].attrs.get("standard_name") == "realization"
    )


def _is_space(dataset: xr.Dataset, dim: str) -> bool:
    if _is_time(dataset, dim):
        return False
    named = dim.lower() in AXIS_NAMES or any(pattern.fullmatch(dim) for pattern in (_SPACE, _LAYER, STATION_DIM))
    own = dataset.variables.get(dim)
    return named or (own is not None and (has_axis_attrs(own) or "positive" in own.attrs))


def _one_run_each(datasets: list[tuple[str, xr.Dataset]], request: Request, dims: list[str]) -> bool:
    label, first = datasets[0]
    second = datasets[1][1]
    if any(_is_run_like(dim) or _is_ensemble(first, dim) for dim in dims):
        return False
    if len(dims) < 2 or any(dims[0] not in first.variables[name].dims for name in request.variables):
        return True
    if first.encoding.get(ONE_RUN) or dims[0] in (request.series_dim, *request.coordinates):
        return True
    # Runs are sometimes counted by i, and then an input has a value for each.
    if _is_space(first, dims[0]) and (
        dims[0].lower() in AXIS_NAMES or not _plainly_counts_runs(first, dims[0], request)
    ):
        return True
    if dims[0] in first.variables and dims[0] in second.variables:
        own, other = (each.variables[dims[0]] for each in (first, second))
        return own.equals(other) or (_is_time(first, dims[0]) and _overlap(own, other))
    if _is_time(first, dims[0]):
        return True
    part = Part(label, first, None)
    named = [name for name in request.coordinates if name in first.variables]
    return any(part.dims(name) == (dims[0],) for name in named + evident_coordinates(part, request, dims))


def _overlap(times: xr.Variable, others: xr.Variable) -> bool:
    """Then they are not two stretches of one long record."""
    if not is_numeric(times) or is_time(times) != is_time(others) or not (times.size and others.size):
        return False
    return bool(max(times.values.min(), others.values.min()) < min(times.values.max(), others.values.max()))
