"""Find the runs of a simulator that failed or blew up."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import median_abs_deviation

from fnc_lightning.core.chunks import chunks
from fnc_lightning.core.ensemble import Field
from fnc_lightning.errors import InputError, TrustWarning

__all__ = ["far_too_large", "run_sizes", "sound_runs"]

_ABOVE_MEDIAN = 3e4
_ABOVE_THE_REST = 300.0
_MOST_DROPPED = 0.05
_MOST_NAMED = 10


def run_sizes(source: str, field: Field) -> dict[str, np.ndarray]:
    """For each variable, its largest magnitude in each run; NaN where it has no values."""
    sizes = {name: np.empty(len(field.values)) for name in field.space.slices}
    for chunk in chunks(field.values.shape):
        largest = np.fmax.reduce(np.abs(field.values[chunk]), axis=1)
        for name, channels in field.space.slices.items():
            sizes[name][chunk] = np.fmax.reduce(largest[:, channels], axis=1)
    for name, size in sizes.items():
        if np.isnan(size).all():
            raise InputError(f"{source}: {name} has no finite value in any run")
    return sizes


def far_too_large(sizes: np.ndarray) -> np.ndarray:
    """Which of the runs' magnitudes are blow-ups, and not a heavy tail.

    They are few, far above the median, far above every other run, and far out even on a logarithmic scale.
    """
    logs = np.sort(np.log(sizes[sizes > 0]))
    count = len(logs)
    most = min(max(2, int(_MOST_DROPPED * count)), (count - 1) // 2)
    if most > 0:
        # The spread of a few runs can be small by chance, so they must be further out.
        spreads = (5 + 40 / count) * median_abs_deviation(logs, scale="normal")
        far = logs[-most:] - np.median(logs) > max(np.log(_ABOVE_MEDIAN), spreads)
        apart = np.diff(logs[-most - 1 :]) > np.log(_ABOVE_THE_REST)
        if (far & apart).any():
            first = count - most + np.argmax(far & apart)
            return sizes > np.exp(logs[first - 1 : first + 1].mean())
    return np.zeros(len(sizes), bool)


def sound_runs(source: str, sizes: list[dict[str, np.ndarray]], label: Callable[[int], str]) -> np.ndarray:
    """The indices of the runs to keep, given each field's `run_sizes`. A warning names the others."""
    keep = np.ones(len(next(iter(sizes[0].values()))), bool)
    reasons = []
    for field in sizes:
        empty = keep & np.isnan(list(field.values())).all(axis=0)
        reasons.append((empty, f"with no finite value of {', '.join(field)}"))
        keep &= ~empty
    if not keep.any():
        raise InputError(f"{source}: no run has values of all the variables")
    for name, size in (item for field in sizes for item in field.items()):
        if (large := far_too_large(np.where(keep, size, np.nan))).any():
            keep &= ~large
            usual = np.median(size[keep & (size > 0)])
            reasons.append((large, f"in which {name} reaches {size[large].max():.3g}, against a usual {usual:.3g}"))
    for dropped, reason in reasons:
        if len(runs := np.flatnonzero(dropped)):
            names = ", ".join(label(run) for run in runs[:_MOST_NAMED]) + (", ..." if len(runs) > _MOST_NAMED else "")
            count = "1 run" if len(runs) == 1 else f"{len(runs)} runs"
            warnings.warn(f"Left out {count} {reason}: {names}", TrustWarning, stacklevel=3)
    return np.flatnonzero(keep)
