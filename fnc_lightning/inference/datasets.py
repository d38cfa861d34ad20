"""A posterior's numbers as labelled datasets."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from fnc_lightning.core.space import Space, Variable
from fnc_lightning.inference.marginals import CategoryMarginals, Marginals

__all__ = ["merged", "samples_dataset", "scalar_table", "summary_dataset"]

_LISTED = 4


def summary_dataset(space: Space, chunks: Iterable[Mapping[str, Marginals | CategoryMarginals]]) -> xr.Dataset:
    """From each variable's marginals at the nodes, which come some at a time."""
    columns = defaultdict(list)
    for chunk in chunks:
        for name, marginals in chunk.items():
            chances = {"probability": marginals.probability} if isinstance(marginals, CategoryMarginals) else {}
            for suffix, values in (marginals.summary() | chances).items():
                columns[name, suffix].append(values)
    data, classes, variables = {}, {}, {each.name: each for each in space.variables}
    for (name, suffix), pieces in columns.items():
        variable, values = variables[name], np.concatenate(pieces)
        if suffix == "probability":
            classes[f"{name}_class"] = list(variable.transform.classes)
            array = space.labelled(replace(variable, attrs={}), np.moveaxis(values, -1, 0), (f"{name}_class",))
        else:
            array = space.labelled(variable, values)
        data[f"{name}_{suffix}"] = _as_classes(array, variable) if suffix == "mode" else array
    return space.dataset(data).assign_coords(classes)


def samples_dataset(space: Space, values: np.ndarray) -> xr.Dataset:
    """From ``(samples, nodes, channels)``."""
    arrays = [space.labelled(each, values[..., space.slices[each.name]], ("sample",)) for each in space.variables]
    return space.dataset({each.name: _as_classes(array, each) for each, array in zip(space.variables, arrays)})


def scalar_table(summary: xr.Dataset) -> pd.DataFrame:
    """The variables that are one number, to three digits of their spread, or one class; as text."""
    rows = {}
    for name, _, suffix in (str(key).rpartition("_") for key, each in summary.data_vars.items() if not each.ndim):
        if suffix == "mode":
            chances = summary[f"{name}_probability"].to_series().sort_values(ascending=False)
            needed = int((chances.cumsum() < 0.9).sum()) + 1
            likely = ", ".join(
                f"{each} ({chance:.0%})" for each, chance in chances.iloc[: min(needed, _LISTED)].items()
            )
            rows[name] = str(chances.index[0]), likely + f" and {needed - _LISTED} more" * (needed > _LISTED), ""
        elif suffix == "mean" and name not in rows:
            mean, std, low, high = (summary[f"{name}_{each}"].item() for each in ("mean", "std", "q05", "q95"))
            digits = 3 + math.ceil(math.log10(1 + abs(mean) / std)) if std > 0 else 7
            rows[name] = (
                f"{mean:.{digits}g}",
                f"{low:.{digits}g} to {high:.{digits}g}",
                summary[f"{name}_mean"].attrs.get("units", ""),
            )
    return pd.DataFrame.from_dict(rows, "index", columns=["best guess", "nine times in ten", "units"])


def merged(parts: list[xr.Dataset]) -> xr.Dataset:
    whole = parts[0]
    for part in parts[1:]:
        # With `at`, a parameter left on its own grid may share a coordinate's name with the points.
        clashes = [name for name in part.coords if name in whole.coords and part[name].dims != whole[name].dims]
        whole = whole.merge(part.rename({name: f"{name}_grid" for name in clashes}), compat="override", join="exact")
    return whole


def _as_classes(indices: xr.Variable, variable: Variable) -> xr.Variable:
    """A category's classes in place of their indices. Outside the domain they are empty, or NaN."""
    classes, outside = variable.transform.classes, np.isnan(indices.values)
    if not classes:
        return indices
    table = np.array([*classes, "" if isinstance(classes[0], str) else np.nan] if outside.any() else classes)
    return indices.copy(data=table[np.where(outside, -1, indices.values).astype(int)])
