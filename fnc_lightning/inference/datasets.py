"""A posterior's numbers as labelled datasets."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.space import POINT, Space, Variable
from fnc_lightning.inference.marginals import CategoryMarginals, Marginals
from fnc_lightning.sensors.readings import Readings

__all__ = ["arviz_data", "merged", "samples_dataset", "scalar_table", "summary_dataset"]

_LISTED = 4
_STATISTICS = {"std": "standard deviation", "q05": "5% quantile", "q95": "95% quantile"}


def summary_dataset(space: Space, chunks: Iterable[Mapping[str, Marginals | CategoryMarginals]]) -> xr.Dataset:
    """From each variable's marginals at the nodes, which come some at a time."""
    columns = defaultdict(list)
    for chunk in chunks:
        for name, marginals in chunk.items():
            chances = {"probability": marginals.probability} if isinstance(marginals, CategoryMarginals) else {}
            for suffix, values in (marginals.summary() | chances).items():
                columns[name, suffix].append(values)
    data = {}
    classes = {}
    variables = {each.name: each for each in space.variables}
    for (name, suffix), pieces in columns.items():
        variable = variables[name]
        values = np.concatenate(pieces)
        if suffix == "probability":
            classes[f"{name}_class"] = list(variable.transform.classes)
            array = space.labelled(replace(variable, attrs={}), np.moveaxis(values, -1, 0), (f"{name}_class",))
        else:
            array = space.labelled(replace(variable, attrs=_attrs_of(suffix, variable)), values)
        data[f"{name}_{suffix}"] = _as_classes(array, variable) if suffix == "mode" else array
    return space.dataset(data).assign_coords(classes)


def samples_dataset(space: Space, values: np.ndarray) -> xr.Dataset:
    """From ``(samples, nodes, channels)``."""
    arrays = [space.labelled(each, values[..., space.slices[each.name]], ("sample",)) for each in space.variables]
    return space.dataset({each.name: _as_classes(array, each) for each, array in zip(space.variables, arrays)})


def arviz_data(
    drawn: xr.Dataset, spaces: Mapping[str, Space], windows: Sequence[Readings], names: Sequence[str] | None = None
) -> Any:
    """Draws along ``sample`` as one chain, beside the readings, in what the installed ArviZ takes.

    That is an `xarray.DataTree`, or an ``InferenceData`` before ArviZ 1.0. The windows may have ``names``.
    """
    posterior = _with_indicators(drawn, spaces.values()).rename(sample="draw")
    posterior = posterior.assign_coords(draw=range(posterior.sizes["draw"])).expand_dims(chain=[0])
    positions = np.concatenate([window.positions for window in windows])
    values = np.concatenate([window.values for window in windows])
    observed = spaces[SOLUTION].at(positions).to_xarray(values)
    if len(windows) > 1:
        labels = np.repeat(names or range(len(windows)), [len(window) for window in windows])
        observed = observed.assign_coords(window=(POINT, labels))
    stations = spaces[SOLUTION].stations
    if stations and observed[stations].to_index().is_unique and "" not in observed[stations].values.tolist():
        observed = observed.assign_coords({POINT: observed[stations].values})
    if "sensor" in observed.coords:  # The runs' stations are called so, and may be read more than once.
        observed = observed.rename(sensor="sensor_name")
    groups: dict[str, Any] = {"posterior": posterior, "observed_data": observed.rename({POINT: "sensor"})}
    if find_spec("arviz") and version("arviz").startswith("0."):
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # It announces its next release.
            import arviz
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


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


def _attrs_of(statistic: str, variable: Variable) -> dict[str, Any]:
    """So that a plot or a GIS does not label a spread or a quantile as the quantity itself."""
    attrs = dict(variable.attrs)
    if statistic not in _STATISTICS:
        return attrs
    attrs["long_name"] = f"{_STATISTICS[statistic]} of {attrs.get('long_name', variable.name)}"
    if statistic == "std" and (name := str(attrs.pop("standard_name", ""))) and " " not in name:
        attrs["standard_name"] = f"{name} standard_error"
    if statistic == "std" and " since " in str(attrs.get("units")):
        attrs["units"] = attrs["units"].partition(" since ")[0]
    return attrs


def _with_indicators(drawn: xr.Dataset, spaces: Iterable[Space]) -> xr.Dataset:
    """ArviZ takes only numbers. The mean of a class's indicator is its probability."""
    for variable in (each for space in spaces for each in space.variables if each.name in drawn):
        classes = list(variable.transform.classes)
        if classes and isinstance(classes[0], str | bool):
            own = drawn[variable.name]
            dim = f"{variable.name}_class"
            indicators = (own == xr.DataArray(classes, {dim: classes}, dim)).astype(float)
            drawn = drawn.assign({variable.name: indicators.where(own.notnull() & (own != ""))})
    return drawn


def _as_classes(indices: xr.Variable, variable: Variable) -> xr.Variable:
    """A category's classes in place of their indices. Outside the domain they are empty, or NaN."""
    classes = variable.transform.classes
    outside = np.isnan(indices.values)
    if not classes:
        return indices
    table = np.array([*classes, "" if isinstance(classes[0], str) else np.nan] if outside.any() else classes)
    return indices.copy(data=table[np.where(outside, -1, indices.values).astype(int)])
