"""Test runs that are cases of several windows, which share the parameter."""

import numpy as np
import pandas as pd
import xarray as xr

from fnc_lightning.core.chunks import chunks
from fnc_lightning.core.ensemble import Field, is_hidden
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.io.runs.request import RUN_NAMES, Part, Request

__all__ = ["CASE", "WINDOW", "refuse_windows", "rows_by_case", "window_dims", "windows_per_case"]

CASE = "case"
WINDOW = "window"


def window_dims(dataset: xr.Dataset, request: Request) -> tuple[str, ...]:
    """The dimensions that count cases and windows. There is none for cases if the file is one case."""
    dims = [str(dim) for dim in dataset.variables[request.solution[0]].dims]
    if not request.windowed or WINDOW not in dims:
        return ()
    cases = [dim for dim in dims if dim != WINDOW and (dim.lower() in RUN_NAMES or dim in request.stacked)]
    if not cases and request.run_dim in dims and request.run_dim != WINDOW:
        cases = [request.run_dim]
    return (*cases, WINDOW)


def refuse_windows(source: str, dims: list[str], request: Request) -> None:
    """In runs to train on, where they would otherwise be taken for a position."""
    if {CASE, WINDOW} < set(dims) and not request.run_dim and WINDOW not in (request.series_dim, *request.coordinates):
        raise InputError(
            f"{source} holds cases of several windows, as runs for testing do. Train on runs that each have a "
            "parameter of their own. To take every window for a run, say --run-dim case window; held-out scores will "
            "then be too good"
        )


def rows_by_case(source: str, table: pd.DataFrame, case: str) -> tuple[pd.DataFrame, int]:
    """A long table with each case's rows together, and how many windows each has."""
    counts = table.groupby(case, sort=False)[WINDOW].nunique()
    if counts.min() < counts.max():
        raise InputError(
            f"{source}: {case} {counts.idxmin()} has {counts.min()} windows, and {counts.idxmax()} has {counts.max()}. "
            "Give all cases the same number"
        )
    return table.iloc[np.argsort(pd.factorize(table[case])[0], kind="stable")].copy(), int(counts.max())


def windows_per_case(source: str, parts: list[Part], fields: dict[str, Field]) -> int:
    """One, with a warning, if the windows do not share the parameter."""
    windows = parts[0].windows
    for part in parts:
        if part.windows != windows:
            raise InputError(f"{part.name} has {part.windows} windows a case, but {parts[0].name} has {windows}")
    if windows == 1:
        return 1
    for field in (field for key, field in fields.items() if is_hidden(key)):
        cases = field.values.reshape(-1, windows, *field.values.shape[1:])
        for name, channels in field.space.slices.items():
            blocks = (cases[chunk][..., channels] for chunk in chunks(cases.shape))
            if any((np.fmax.reduce(block, 1) > np.fmin.reduce(block, 1)).any() for block in blocks):
                warn_all([f"{source}: {name} changes from window to window, so each window was taken for a case."])
                return 1
    return windows
