"""What a file declares to be missing, where xarray's decoding differs from it."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

__all__ = ["masked", "zero_filled"]

_MARKERS = ("_FillValue", "missing_value", "nodata", "NoData", "nodata_value", "NODATA_value", "no_data_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")


def zero_filled(stored: xr.Dataset) -> list[str]:
    """The variables of an undecoded Zarr 2 store whose fill value is the default of 0, which marks nothing."""
    return [
        str(name)
        for name, variable in stored.variables.items()
        if np.array_equal(variable.attrs.get("_FillValue", np.nan), 0)
        and not {"scale_factor", "add_offset"} & set(variable.attrs)
    ]


def masked(values: np.ndarray, stored: xr.Variable) -> np.ndarray:
    """With NaN for what xarray leaves: values out of the valid range, default fills, and markers of another type."""
    attrs = stored.attrs
    encoding = stored.encoding
    dtype = np.dtype(encoding.get("dtype", stored.dtype))
    scale = float(encoding.get("scale_factor", 1))
    offset = float(encoding.get("add_offset", 0))
    signs = str(encoding.get("_Unsigned", "")).lower()
    slack = abs(scale) / 2 * (dtype.kind in "iu")
    missing = np.zeros((), bool)

    limits = np.ravel(attrs.get("valid_range", [attrs.get("valid_min", np.nan), attrs.get("valid_max", np.nan)]))
    if limits.dtype.kind in "iuf" and len(limits) == 2 and not np.isnan(limits).all():
        # Limits are in packed units, unless they are floats where the values are stored as integers.
        given = [attrs[key] for key in _LIMITS if key in attrs]
        if dtype.kind == "f" or np.asarray(given[0]).dtype.kind in "iu":
            limits = (_as_meant(limits, dtype, signs) * scale + offset)[:: 1 if scale > 0 else -1]
        rounding = slack + 1e-6 * np.abs(limits)
        missing = (values < limits[0] - rounding[0]) | (values > limits[1] + rounding[1])

    markers = [marker for source in (attrs, encoding) for key in _MARKERS for marker in _numbers(source.get(key))]
    has_default = "dtype" in encoding and dtype.kind in "iu" and dtype.itemsize > 1 and signs != "true"
    if has_default and encoding.get("_FillValue") is None:
        markers.append(np.iinfo(dtype).max if dtype.kind == "u" else np.iinfo(dtype).min + 1)
    for marker in _as_meant(np.array(markers, float), dtype, signs) * scale + offset:
        if dtype.kind in "iu":
            missing = missing | (np.abs(values - marker) <= slack)
        elif abs(marker) <= np.finfo(np.float32).max:  # Either side may have gone through float32.
            missing = missing | (values == marker) | (values == np.float32(marker))
    return np.where(missing, np.nan, values) if missing.any() else values


def _numbers(attribute: Any) -> list[float]:
    """Some programs write them as text."""
    with suppress(TypeError, ValueError):
        entries = attribute.replace(",", " ").split() if isinstance(attribute, str) else np.ravel(attribute)
        return [number for number in map(float, entries) if np.isfinite(number)]
    return []


def _as_meant(numbers: np.ndarray, dtype: np.dtype, signs: str) -> np.ndarray:
    """NetCDF 3 has no unsigned types, so under ``_Unsigned`` a limit of 250 is stored as -6."""
    span = 2.0 ** (8 * dtype.itemsize)
    if signs == "true" and dtype.kind == "i":
        return np.where(numbers < 0, numbers + span, numbers)
    if signs == "false" and dtype.kind == "u":
        return np.where(numbers >= span / 2, numbers - span, numbers)
    return numbers
