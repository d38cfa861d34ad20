"""Find the map projection of runs."""

import xarray as xr

from fnc_lightning.core.metadata import clean_attrs
from fnc_lightning.core.projection import GridMapping
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.request import Part
from fnc_lightning.io.runs.schema import Schema

__all__ = ["find_grid_mapping"]

_USUAL_NAMES = ("crs", "spatial_ref", "rotated_pole", "projection")
_IN_ATTRIBUTES = ("crs_wkt", "crs", "proj4", "proj4_string", "epsg")


def find_grid_mapping(parts: list[Part], schema: Schema) -> GridMapping | None:
    """That of the first file that has one. Files in two different projections are refused."""
    first = None
    for part in parts:
        own = _of_dataset(part.dataset, schema)
        if own and first and not own.is_like(first[1]):
            raise InputError(f"{part.name}: its grid mapping differs from that of {first[0]}. Reproject one of them")
        first = first or (own and (part.name, own))
    return first[1] if first else None


def _of_dataset(dataset: xr.Dataset, schema: Schema) -> GridMapping | None:
    variables = [dataset.variables[each.name] for each in schema.variables]
    # CF's long form is such as "crs: x y wgs84: lat lon".
    stated = [str((each.encoding | each.attrs).get("grid_mapping", "")).partition(":")[0].strip() for each in variables]
    for name in (*stated, *_USUAL_NAMES):
        if name in dataset.variables and (attrs := clean_attrs(dataset.variables[name].attrs)):
            return GridMapping(name, attrs)
    for attrs in (variables[0].attrs, dataset.attrs):
        for key in (key for key in _IN_ATTRIBUTES if key in attrs):
            return GridMapping("crs", {"spatial_ref": str(attrs[key]).removeprefix("+init=")})
    return None
