"""Choose each variable's transform and range from its values in the runs, unless the user has."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import Ensemble, Field
from fnc_lightning.core.space import Variable
from fnc_lightning.core.transform import Transform
from fnc_lightning.errors import InputError

__all__ = ["with_transforms"]

_KINDS = ("auto", "none", "log", "asinh")
_DIRECTION = re.compile(r"direction|azimuth|bearing|heading|(^|[_ ])(w?dir|phase|angle)($|[_ ])", re.IGNORECASE)
_SAMPLED_VALUES = 2_000_000
_LEAST_RUNS = 20  # Fewer say too little about a variable's shape or range.
# The share of the variance in the largest hundredth of the deviations: 0.08 if normal, 0.3 if exponential.
_HEAVY = 0.4
_RESOLUTION = 0.01  # Of the usual peak. Sensors seldom resolve less, so asinh is linear below it.


def with_transforms(
    runs: Ensemble,
    transform: Mapping[str, str] | None = None,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    circular: Mapping[str, float | None] | None = None,
) -> Ensemble:
    """The same runs, whose variables have transforms. Categories keep theirs."""
    transform = transform or {}
    bounds = bounds or {}
    circular = circular or {}
    variables = {each.name: each for space in runs.spaces.values() for each in space.variables}
    for option, names in {"transform": transform, "bounds": bounds, "circular": circular}.items():
        for name in names:
            if name not in variables:
                raise InputError(f"--{option} names {name!r}, but the variables are {', '.join(variables)}.")
            if variables[name].transform.classes or (option != "circular" and name in circular):
                what = "a category" if variables[name].transform.classes else "circular"
                raise InputError(f"{runs.source}: {name} is {what}, so --{option} does not apply to it.")
    fields = {}
    for key, field in runs.fields.items():
        chosen = [
            each
            if each.transform.classes
            else replace(
                each,
                transform=_Values(runs.source, field, each).transform(
                    transform.get(each.name, "auto"), bounds.get(each.name), circular
                ),
            )
            for each in field.space.variables
        ]
        fields[key] = replace(field, space=replace(field.space, variables=tuple(chosen)))
    return replace(runs, fields=fields)


class _Values:
    """One variable's extremes, and a sample ``(runs, columns)`` of those of its columns that vary."""

    def __init__(self, source: str, field: Field, variable: Variable) -> None:
        self.variable = variable
        self.where = f"{source}: {variable.name}"
        self.low, self.high = field.extremes(variable.name)
        runs = field.values[:: math.ceil(len(field.values) / max(100, _SAMPLED_VALUES / field.values[0].size))]
        sample = runs[:, :: math.ceil(runs.size / _SAMPLED_VALUES / 4), field.space.slices[variable.name]]
        sample = sample.reshape(len(sample), -1).astype(np.float64)
        self.sample = sample[:, np.fmax.reduce(sample) > np.fmin.reduce(sample)]
        self.flat = self.sample[np.isfinite(self.sample)]
        self.telling = len(field.values) >= _LEAST_RUNS and self.flat.size > 0

    def transform(self, kind: str, bounds: Sequence[float | None] | None, circular: Mapping[str, Any]) -> Transform:
        if kind not in _KINDS:
            raise InputError(f"--transform {self.variable.name}={kind}: choose from {', '.join(_KINDS)}.")
        if self.variable.name in circular or (kind == "auto" and bounds is None and self._is_direction()):
            return self._circle(circular.get(self.variable.name))
        if kind == "log" and self.low <= 0:
            raise InputError(f"{self.where} goes down to {self.low:g}, which has no logarithm. Use asinh.")
        if kind == "auto" and bounds is None and self.telling and np.isin(self.flat, (self.low, self.high)).all():
            return Transform(lower=self.low, upper=self.high, two_valued=True)
        lower, upper = self._range() if bounds is None else self._checked(bounds)
        chosen: Any = self._kind() if kind == "auto" else kind
        origin, scale = self._background() if chosen == "asinh" else (0.0, 1.0)
        return Transform(chosen, origin, scale, lower, upper)

    def _kind(self) -> str:
        if not self.telling or np.isin(self.flat, (self.low, self.high)).all():
            return "none"
        deviations = _deviations(self.sample)
        if self.low > 0 and _skewness(deviations) > 1.2 and abs(_skewness(_deviations(np.log(self.sample)))) < 0.5:
            small, large = np.quantile(self.flat, [0.01, 0.99])
            if large > 10 * small:
                return "log"
        squares = np.sort(deviations**2)
        origin, scale = self._background()
        mostly_background = np.median(np.abs(self.flat - origin)) < 5 * scale
        return (
            "asinh"
            if mostly_background
            and squares[-(len(squares) // 100 + 1) :].sum() > _HEAVY * squares.sum()
            and len(squares) >= 200
            else "none"
        )

    def _background(self) -> tuple[float, float]:
        """The level at which most values lie, and the size of departures from it that still count as small."""
        if not self.flat.size:
            return 0.0, 1.0
        origin = float(np.median(self.flat))
        sizes = np.abs(self.flat - origin)
        peak = float(max(np.quantile(sizes, 0.99), np.quantile(sizes[sizes > 0], 0.9)))
        return origin if abs(origin) > 0.1 * peak else 0.0, _RESOLUTION * peak

    def _range(self) -> tuple[float | None, float | None]:
        """An end where the runs pile up or stop abruptly; else zero, one or 100% if they keep to one side of it."""
        if not self.telling:
            return None, None
        lower = _hard_end(self.sample, self.low)
        upper = _hard_end(-self.sample, -self.high)
        upper = None if upper is None else 0.0 - upper
        whole = 100.0 if self.variable.attrs.get("units") in ("%", "percent") else 1.0
        if self.low >= 0:
            lower = max(lower or 0.0, 0.0)
        if self.high <= 0 or (self.low >= 0 and 0.99 * whole < self.high <= whole):
            upper = min(math.inf if upper is None else upper, whole if self.high > 0 else 0.0)
        return lower, upper

    def _checked(self, bounds: Sequence[float | None]) -> tuple[float | None, float | None]:
        try:
            lower, upper = (None if end is None or math.isinf(end) else float(end) for end in bounds)
            ends = -math.inf if lower is None else lower, math.inf if upper is None else upper
            if not ends[0] < ends[1]:
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(f"--bounds of {self.variable.name} must be LOW:HIGH, with the lower first.") from None
        rounding = 1e-6 * max(abs(self.low), abs(self.high))
        if self.low < ends[0] - rounding or self.high > ends[1] + rounding:
            raise InputError(f"{self.where} goes from {self.low:g} to {self.high:g}, which is beyond its --bounds.")
        return lower, upper

    def _period(self) -> float | None:
        units = str(self.variable.attrs.get("units", "")).lower()
        return (
            360.0
            if re.fullmatch(r"°|deg(rees?)?([_ ]?(true|t))?", units)
            else 2 * math.pi
            if units.startswith("rad")
            else None
        )

    def _is_direction(self) -> bool:
        """Directions that keep to part of the circle are plain numbers."""
        names = [self.variable.name, *(str(self.variable.attrs.get(key)) for key in ("standard_name", "long_name"))]
        period = self._period()
        return bool(period and any(map(_DIRECTION.search, names)) and 0.75 < (self.high - self.low) / period < 1.001)

    def _circle(self, period: float | None) -> Transform:
        period = (self._period() or 360.0) if period is None else period
        if not 0 < period < math.inf:
            raise InputError(f"--circular {self.variable.name}={period:g}: the period must be a positive number.")
        return Transform("circular", -period / 2 if self.low < 0 else 0.0, float(period))


def _deviations(sample: np.ndarray) -> np.ndarray:
    deviations = (sample - np.nanmean(sample, 0))[np.isfinite(sample)]
    return deviations / (np.abs(deviations).max() or 1.0)


def _skewness(deviations: np.ndarray) -> float:
    return float((deviations**3).mean() / max((deviations**2).mean(), 1e-100) ** 1.5)


def _hard_end(sample: np.ndarray, least: float) -> float | None:
    """The lower end of a variable whose runs crowd there: the least value, less five of their usual gaps."""
    lows = np.sort(np.fmin.reduce(sample, 1))
    count = max(10, len(lows) // 50)
    if lows[count] - least < 0.1 * np.nanstd(sample - np.nanmean(sample, 0)):
        return least - 5 * float(lows[count] - least) / count
    return None
