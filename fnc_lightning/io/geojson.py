"""The polygons of GeoJSON documents and shapely geometries."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from fnc_lightning.errors import InputError
from fnc_lightning.io.atomic import write_json
from fnc_lightning.io.headings import match_name

__all__ = ["read_polygons", "write_points"]

MAX_VERTICES = 5_000_000
_TYPES = ("FeatureCollection", "GeometryCollection", "Feature", "Polygon", "MultiPolygon")


def read_polygons(item: Any, source: str) -> list[shapely.Polygon]:
    """Valid, flat polygons from parsed GeoJSON or a geometry. Messages begin with ``source``."""
    item = getattr(item, "__geo_interface__", item)
    kind = item.get("type") if isinstance(item, Mapping) else None
    kind = kind and (match_name(str(kind), _TYPES) or kind)
    if kind in ("FeatureCollection", "GeometryCollection"):
        member = "feature" if kind == "FeatureCollection" else "geometry"
        members = item.get("features" if member == "feature" else "geometries")
        if not isinstance(members, list | tuple):
            raise InputError(f"{source}: the {kind} has no list of members.")
        return [
            polygon
            for number, each in enumerate(members, 1)
            for polygon in read_polygons(each, f"{source}, {member} {number}")
        ]
    if kind == "Feature":
        if "geometry" not in item:
            raise InputError(f"{source}: the Feature has no 'geometry'.")
        return [] if item["geometry"] is None else read_polygons(item["geometry"], source)
    if kind is None:
        raise InputError(f"{source} is not GeoJSON: it has no 'type', such as Polygon or FeatureCollection.")
    if kind not in ("Polygon", "MultiPolygon"):
        raise InputError(f"{source} is a {kind!r}, but a region needs a Polygon or MultiPolygon.")
    if item.get("coordinates") is None:
        raise InputError(f"{source}: the {kind} has no 'coordinates'.")
    try:
        with np.errstate(invalid="ignore"):
            geometry = shapely.force_2d(shape({"type": kind, "coordinates": item["coordinates"]}))
    except (TypeError, ValueError, LookupError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{source}: the {kind}'s coordinates are not rings of [x, y] points ({error}).") from error
    vertices = shapely.get_coordinates(geometry)
    if len(vertices) > MAX_VERTICES:
        raise InputError(f"{source}: {len(vertices):,} vertices are more than the limit of {MAX_VERTICES:,}.")
    if not np.isfinite(vertices).all():
        raise InputError(f"{source}: the {kind} has a coordinate that is not a finite number.")
    # Hand-drawn outlines often cross themselves. Parts are mended one by one, so that overlaps stay inside.
    mended = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.get_parts(geometry))))
    polygons = [part for part in mended if part.area > 0]
    if not polygons:
        raise InputError(f"{source}: the {kind} has no area.")
    return polygons


def write_points(path: str | Path, points: np.ndarray, properties: list[Any]) -> None:
    geometries = ({"type": "Point", "coordinates": each} for each in points)
    features = [{"type": "Feature", "geometry": each, "properties": own} for each, own in zip(geometries, properties)]
    write_json(path, {"type": "FeatureCollection", "features": features})
