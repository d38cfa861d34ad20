"""Find values such as -9999 that stand for gaps, although the file does not say so."""

import re

import numpy as np

from fnc_lightning.core.chunks import chunks
from fnc_lightning.core.ensemble import Field
from fnc_lightning.errors import warn_all

__all__ = ["remove_sentinels"]

_MOST_MARKERS = 8
_USUAL = (99, 99.9, 99.99, 999.25, 6999, 7999, 9998, 32767, 32768, 65535, float(np.finfo(np.float32).max))
# Such as 999.99, 888 or 2e+30.
_MADE_UP = re.compile(r"([1-9])\1{2,}(\.\1+)?|[1-9]e\+[2-9]\d+|1e\+10|9\.9+e\+\d+")


def remove_sentinels(source: str, field: Field, name: str) -> None:
    """Make gaps of those that stand apart from all other values. A variable may have several, as dry cells do."""
    values = field.values[..., field.space.slices[name]]
    # One marker would hide that the next stands apart, so all extremes that look like one are set aside first.
    suspects: list[float] = []
    low, high = field.extremes(name)
    while len(suspects) < _MOST_MARKERS and (ends := {end for end in (low, high) if _looks_made_up(end)}):
        inner = _range_without(values, [*suspects, *ends])
        if not inner[1] > inner[0]:
            break
        suspects += sorted(ends)
        low, high = inner
    for marker in suspects:
        if max(low - marker, marker - high) > (high - low) / 4 or marker < 0 <= low:
            count = 0
            for chunk in chunks(values.shape):
                found = values[chunk] == marker
                count += int(found.sum())
                values[chunk][found] = np.nan
            message = (
                f"{source}: {name} is {marker:.7g} in {count} of its values, and otherwise {low:.4g} to {high:.4g}. "
                "That was taken to mark a gap."
            )
            warn_all([message])


def _looks_made_up(value: float) -> bool:
    if not np.isfinite(value) or 0 < value < 999:
        return False
    for marker in (*_USUAL, *(10.0 ** np.arange(3, 11) - 1)):
        if abs(value) in (marker, float(np.float32(marker))):
            return True
    return bool(_MADE_UP.fullmatch(f"{abs(value):.7g}"))


def _range_without(values: np.ndarray, markers: list[float]) -> tuple[float, float]:
    rest = (np.where(np.isin(values[chunk], markers), np.nan, values[chunk]) for chunk in chunks(values.shape))
    reached = np.array([(np.fmin.reduce(each, None), np.fmax.reduce(each, None)) for each in rest], float)
    return float(np.fmin.reduce(reached, None)), float(np.fmax.reduce(reached, None))
