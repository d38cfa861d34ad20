"""Results along windows and cases."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fnc_lightning.core.space import Space
from fnc_lightning.inference.datasets import samples_dataset, summary_dataset

__all__ = ["WINDOW", "along_cases", "as_labels", "windowed_samples", "windowed_summary"]

WINDOW = "window"


def as_labels(names: Iterable[Any]) -> list[Any]:
    """Whole numbers, where all names are."""
    texts = [str(name) for name in names]
    whole = all(text.lstrip("-").isdecimal() and text == str(int(text)) and len(text) < 19 for text in texts)
    return [int(text) for text in texts] if whole else texts


def windowed_summary(space: Space, windows: Sequence[Iterable[Mapping[str, Any]]]) -> xr.Dataset:
    """`summary_dataset` of each window's marginals, along ``window`` if there are several. Those are of numbers."""
    if len(windows) == 1:
        return summary_dataset(space, windows[0])
    first = list(windows[0])
    columns = defaultdict(list)
    for chunks in (first, *windows[1:]):
        for chunk in chunks:
            for name, marginals in chunk.items():
                for suffix, values in marginals.summary().items():
                    columns[name, suffix].append(values)
    result = summary_dataset(space, first)
    variables = {each.name: each for each in space.variables}
    for (name, suffix), pieces in columns.items():
        values = np.concatenate(pieces).reshape(len(windows), len(space.cells), -1)
        variable = replace(variables[name], attrs=result[f"{name}_{suffix}"].attrs)
        result[f"{name}_{suffix}"] = space.labelled(variable, values, (WINDOW,))
    return result


def windowed_samples(space: Space, windows: Sequence[np.ndarray]) -> xr.Dataset:
    """The same for each window's draws, ``(samples, nodes, channels)``."""
    if len(windows) == 1:
        return samples_dataset(space, windows[0])
    flat = samples_dataset(space, np.stack(windows, 1).reshape(-1, *windows[0].shape[1:]))
    arrays = {}
    for name, each in flat.data_vars.items():
        values = each.values.reshape(-1, len(windows), *each.shape[1:])
        arrays[str(name)] = xr.Variable(("sample", WINDOW, *each.dims[1:]), values, each.attrs)
    return space.dataset(arrays)


def along_cases(
    results: Sequence[xr.Dataset], names: Sequence[Any], windows: Sequence[Sequence[Any] | None]
) -> xr.Dataset:
    """Join the cases' results. One with fewer ``windows`` than others has gaps.

    Where the cases name their windows too differently to share an axis, it counts them, beside ``window_name``.
    """
    labels: dict[str, Any] = {}
    if windowed := {name for result in results for name, each in result.data_vars.items() if WINDOW in each.dims}:
        texts = [
            [str(name) for name in own or range(result.sizes.get(WINDOW, 1))] for own, result in zip(windows, results)
        ]
        shared = {name: index for index, name in enumerate(dict.fromkeys(name for own in texts for name in own))}
        longest = max(map(len, texts))
        by_name = len(shared) <= 2 * longest
        places = [[shared[name] for name in own] if by_name else range(len(own)) for own in texts]
        size = len(shared) if by_name else longest
        results = [_on_windows(result, windowed, own, size) for result, own in zip(results, places)]
        if by_name:
            labels[WINDOW] = (WINDOW, as_labels(shared))
        else:
            labels["window_name"] = (("case", WINDOW), [own + [""] * (longest - len(own)) for own in texts])
    stacked = xr.concat(results, "case", data_vars="all", coords="minimal", compat="override", join="exact")
    return stacked.assign_coords(case=as_labels(names), **labels)


def _on_windows(result: xr.Dataset, windowed: set[Any], places: Sequence[int], size: int) -> xr.Dataset:
    if WINDOW not in result.dims:
        own = {
            name: result[name].expand_dims(WINDOW, int("sample" in result[name].dims))
            for name in windowed & set(result)
        }
        result = result.assign(own)
    return result.assign_coords({WINDOW: list(places)}).reindex({WINDOW: range(size)})
