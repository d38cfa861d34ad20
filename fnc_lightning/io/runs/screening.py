"""Find the runs of a simulator that failed or blew up."""

import warnings
from collections.abc import Callable

import numpy as np

from fnc_lightning.core.chunks import chunks
from fnc_lightning.core.ensemble import CONDITIONS, Field
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.runs.sentinels import remove_sentinels

__all__ = ["far_too_large", "holds_the_variance", "sound_runs"]

_ABOVE_MEDIAN = 3e4
_ABOVE_THE_REST = 300.0
_MOST_DROPPED = 0.05
_MOST_NAMED = 10
_NEARLY_ALL = 0.8
_TAIL = 20
_TAIL_GAPS = 7.0  # A true tail leaves so wide a gap in one file in 400.


def _run_sizes(source: str, field: Field) -> dict[str, np.ndarray]:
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
        spreads = (5 + 40 / count) * 1.4826 * np.median(np.abs(logs - np.median(logs)))
        far = logs[-most:] - np.median(logs) > max(np.log(_ABOVE_MEDIAN), spreads)
        apart = np.diff(logs[-most - 1 :]) > np.log(_ABOVE_THE_REST)
        if (far & apart).any():
            first = count - most + np.argmax(far & apart)
            return sizes > np.exp(logs[first - 1 : first + 1].mean())
    return np.zeros(len(sizes), bool)


def holds_the_variance(squares: np.ndarray) -> np.ndarray:
    r"""Which few runs hold nearly all of the squared deviations, and are no part of the others' tail.

    In a tail, the gap between the logs of the :math:`i`-th and the next largest is exponential with mean
    :math:`\xi / i` (Hill, 1975). The runs below a gap estimate :math:`\xi`, so a heavy tail allows a wide one.
    """
    ordered = -np.sort(-squares[squares > 0])
    gaps = -np.diff(np.log(ordered)) * np.arange(1, max(len(ordered), 1))
    for count in range(min(max(2, len(squares) // 100), len(gaps) - _TAIL), 0, -1):
        apart = (
            gaps[count - 1] > _TAIL_GAPS * gaps[count : count + _TAIL].mean()
            and ordered[count - 1] > 30 * ordered[count]
        )
        if apart and ordered[:count].sum() > _NEARLY_ALL * ordered.sum():
            return squares >= ordered[count - 1]
    return np.zeros(len(squares), bool)


def _squared_deviations(field: Field, name: str) -> np.ndarray:
    """Of each run, from the median of some."""
    values = field.values[..., field.space.slices[name]]
    with warnings.catch_warnings(action="ignore"), np.errstate(over="ignore"):  # A point may have no value in these.
        some = values[:: len(values) // min(31, max(5, next(chunks(values.shape)).stop)) + 1]
        usual = np.nanmedian(some, (0, 1) if field.positions is not None else 0)
        return np.concatenate(
            [np.nansum(np.square(values[chunk] - usual, dtype=float), (1, 2)) for chunk in chunks(values.shape)]
        )


def sound_runs(
    source: str, by_role: dict[str, Field], label: Callable[[int], str], screen: bool, windows: int = 1
) -> np.ndarray:
    """The indices of the runs to keep. A warning names the others, and any sentinels, which become gaps.

    Where so many consecutive ``windows`` make a case, the case is kept or left out as a whole.
    """
    fields = list(by_role.values())
    numbers = [
        (field, each.name)
        for field in fields
        for each in field.space.variables
        if screen and not each.transform.classes
    ]
    for field, name in numbers:
        remove_sentinels(source, field, name)
    sizes = [_run_sizes(source, field) for field in fields]
    keep = np.ones(len(fields[0].values), bool)
    if not screen:
        return np.flatnonzero(keep)
    reasons = []
    for role, own in zip(by_role, sizes):
        if role == CONDITIONS and windows > 1:  # A window's conditions may be unknown.
            continue
        empty = keep & np.isnan(list(own.values())).all(axis=0)
        reasons.append((empty, f"with no finite value of {', '.join(own)}"))
        keep &= ~empty
    if not keep.any():
        raise InputError(f"{source}: no run has values of all the variables")
    for name, size in (item for own in sizes for item in own.items()):
        if (large := far_too_large(np.where(keep, size, np.nan))).any():
            keep &= ~large
            usual = np.median(size[keep & (size > 0)])
            reasons.append((large, f"in which {name} reaches {size[large].max():.3g}, against a usual {usual:.3g}"))
    for field, name in numbers:
        squares = np.where(keep, _squared_deviations(field, name), 0)
        if (large := holds_the_variance(squares)).any():
            keep &= ~large
            reasons.append((large, f"with {squares[large].sum() / squares.sum():.1%} of the variance of {name}"))
    for dropped, reason in reasons:
        if len(runs := windows * np.flatnonzero(dropped.reshape(-1, windows).any(1))):
            names = ", ".join(label(run) for run in runs[:_MOST_NAMED]) + (", ..." if len(runs) > _MOST_NAMED else "")
            count = f"{len(runs)} {'run' if windows == 1 else 'case'}{'s' * (len(runs) > 1)}"
            warnings.warn(f"Left out {count} {reason}: {names}", TrustWarning, stacklevel=3)
    keep = keep.reshape(-1, windows).all(1).repeat(windows)
    if not keep.any():
        raise InputError(f"{source}: no case has sound values in all of its windows")
    return np.flatnonzero(keep)
