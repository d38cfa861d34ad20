"""Dates and durations as numbers in a file's own units, and back."""

import datetime
import re

import cftime
import numpy as np
import pandas as pd
import xarray as xr

__all__ = ["decoded", "from_numbers", "holds_cftime", "is_numeric", "is_time", "parse_time", "to_numbers", "with_units"]

_ISO_DATE = re.compile(r"(-?\d+)-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(\.\d+)?)?)?)?)?")
_ZONE = re.compile(r"(.+[T ]\d[\d:.]*) ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)")


def holds_cftime(variable: xr.Variable) -> bool:
    return variable.dtype == object and variable.size > 0 and isinstance(variable.values.flat[0], cftime.datetime)


def is_time(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "mM" or holds_cftime(variable)


def is_numeric(variable: xr.Variable) -> bool:
    """Whether the values can be positions: numbers, dates or durations."""
    return variable.dtype.kind in "iuf" or is_time(variable)


def decoded(variable: xr.Variable) -> xr.Variable:
    """Turn "days since ..." into dates. Units that have no fixed length, such as months, stay numbers."""
    if " since " not in str(variable.attrs.get("units", "")):
        return variable
    # cftime has no missing value, so it would turn padding into dates.
    for use_cftime in (False,) if variable.isnull().any() else (False, True):
        try:
            return xr.coders.CFDatetimeCoder(use_cftime).decode(variable.to_base_variable()).load()
        except (ValueError, OverflowError):
            continue
    return variable


def _encoded(values: np.ndarray, like: xr.Variable) -> xr.Variable:
    encoding = {key: like.encoding[key] for key in ("units", "calendar") if key in like.encoding}
    coder = xr.coders.CFTimedeltaCoder() if like.dtype.kind == "m" else xr.coders.CFDatetimeCoder()
    return coder.encode(xr.Variable("value", values.ravel(), encoding={**encoding, "dtype": np.dtype("float64")}))


def with_units(variable: xr.Variable) -> xr.Variable:
    """Give times that never were in a file the units in which they would be written."""
    if not is_time(variable) or "units" in variable.encoding:
        return variable
    attrs = _encoded(variable.values, variable).attrs
    encoding = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    return xr.Variable(variable.dims, variable.values, variable.attrs, encoding)


def to_numbers(values: np.ndarray, like: xr.Variable) -> np.ndarray:
    """Values of the coordinate ``like`` as float64."""
    if values.dtype.kind in "mMO":
        values = _encoded(values, like).values.reshape(values.shape)
    return values.astype(np.float64)


def from_numbers(numbers: np.ndarray, like: xr.Variable) -> np.ndarray:
    """The inverse of `to_numbers`."""
    if not is_time(like):
        return numbers
    if like.dtype.kind == "m":
        return pd.to_timedelta(numbers, unit=like.encoding["units"]).to_numpy()
    attrs = _encoded(like.values.ravel()[:1], like).attrs
    return xr.coders.CFDatetimeCoder(holds_cftime(like)).decode(xr.Variable("value", numbers, attrs)).values


def parse_time(text: str, like: xr.Variable) -> float:
    """An ISO date in the calendar of ``like``, or a duration, as a number. Raises ValueError on anything else."""
    if like.dtype.kind == "m":
        return float(pd.Timedelta(text) / pd.Timedelta(1, like.encoding["units"]))
    offset = datetime.timedelta()
    if zone := _ZONE.fullmatch(text):  # The runs' times are in UTC, as CF has it.
        text = zone[1]
        offset = datetime.timedelta(hours=int(zone[3] or 0), minutes=int(zone[4] or 0)) * (-1 if zone[2] == "-" else 1)
    match = _ISO_DATE.fullmatch(text)
    if match is None:
        raise ValueError(text)
    if like.dtype.kind == "M":
        return to_numbers(np.array([(pd.Timestamp(text) - offset).to_datetime64()]), like).item()
    year, month, day, hour, minute, second, fraction = match.groups()
    fields = [int(part) for part in (year, month, day or 1, hour or 0, minute or 0, second or 0)]
    date = cftime.datetime(*fields, int(float(fraction or 0) * 1e6 + 0.5), calendar=like.values.flat[0].calendar)
    return to_numbers(np.array([date - offset]), like).item()
