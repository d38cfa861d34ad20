"""Attributes and coordinates made fit to be written to results and to a model's folder."""

from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import xarray as xr

from fnc_lightning.core.times import holds_cftime, is_time, with_units

__all__ = ["clean_attrs", "clean_coordinate", "coordinate_from_state", "coordinate_to_state"]

# On a mean or a spread, these would make readers rescale or mask the values.
_PACKING = {"scale_factor", "add_offset", "missing_value", "valid_range", "valid_min", "valid_max", "actual_range"}
_PACKING |= {"flag_values", "flag_masks", "flag_meanings", "least_significant_digit", "dtype"}
# These name variables that results do not hold.
_REFERENCES = {"bounds", "climatology", "coordinates", "grid_mapping", "cell_measures", "ancillary_variables"}
_REFERENCES |= {"formula_terms", "mesh"}
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def clean_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that stay true of results, as values that both JSON and NetCDF can hold."""
    kept = {}
    for key, value in attrs.items():
        if str(key).startswith("_") or key in _PACKING or key in _REFERENCES:
            continue
        array = np.asarray(value)
        if array.dtype.kind == "S":
            array = np.char.decode(array, errors="replace")
        if array.dtype.kind in "biufU" and array.ndim <= 1:
            kept[str(key)] = (array.astype(int) if array.dtype == bool else array).tolist()
    return kept


def clean_coordinate(variable: xr.Variable) -> xr.Variable:
    """A copy in memory that no longer refers to its file."""
    encoding = {}
    if is_time(variable):
        known = with_units(variable).encoding
        encoding = {key: known[key] for key in ("units", "calendar") if key in known}
        if "dtype" in known and "scale_factor" not in known:
            encoding["dtype"] = np.dtype(known["dtype"]).name
    return xr.Variable(variable.dims, np.array(variable.values), clean_attrs(variable.attrs), encoding)


def coordinate_to_state(variable: xr.Variable) -> tuple[dict[str, Any], np.ndarray | None]:
    """A description for JSON, and the values as a numeric array unless they are text."""
    values = variable.values
    meta: dict[str, Any] = {"dims": list(variable.dims), "shape": list(values.shape), "dtype": values.dtype.str}
    meta |= {"attrs": variable.attrs, "encoding": variable.encoding}
    if holds_cftime(variable):
        first = values.flat[0]
        fields = np.array([[getattr(date, name) for name in _DATE_FIELDS] for date in values.flat])
        return {**meta, "calendar": first.calendar, "has_year_zero": first.has_year_zero}, fields
    if values.dtype.kind in "biufmM":
        return meta, values.flatten().view(np.int64 if is_time(variable) else values.dtype)
    labels = [label.decode("latin-1") if values.dtype.kind == "S" else str(label) for label in values.flat]
    return {**meta, "labels": labels}, None


def coordinate_from_state(meta: Mapping[str, Any], array: np.ndarray | None) -> xr.Variable:
    dtype = np.dtype(meta["dtype"])
    if array is None:
        values = np.array([label.encode("latin-1") if dtype.kind == "S" else label for label in meta["labels"]], dtype)
    elif "calendar" in meta:
        # xarray tells calendars apart by class, and only cftime's own conversions give the class.
        date_type = type(cftime.num2date(0, "days since 2000-01-01", meta["calendar"]))
        values = np.array([date_type(*fields, has_year_zero=meta["has_year_zero"]) for fields in array.tolist()])
    else:
        values = array.view(dtype)
    return xr.Variable(meta["dims"], values.reshape(meta["shape"]), meta["attrs"], meta["encoding"])
