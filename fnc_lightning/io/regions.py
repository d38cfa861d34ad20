"""Read regions from boxes, GeoJSON and shapely geometries."""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.geography import FULL_CIRCLE, is_longitude, map_axes
from fnc_lightning.core.region import Region
from fnc_lightning.core.space import Space
from fnc_lightning.core.wgs84 import from_wgs84, plane_axes
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.geojson import read_polygons
from fnc_lightning.io.headings import match_alias, match_name
from fnc_lightning.io.text import read_json

__all__ = ["read_region"]

_MAX_TURNS = 4
_LONGEST_EDGE = 240.0  # Degrees. A box of somewhat over half the globe may well be meant as it is written.


def read_region(domain: Domain | Space, *items: Any) -> Region:
    """The union of the items.

    Args:
        domain: The domain or, so that times may be given as dates, the space.
        items: Each a GeoJSON file or dict, a shapely geometry, a ``Region``, or a box as ``"x=0:0.5,y=0.2:"`` or
            ``{"x": (0, 0.5), "y": (0.2, None)}``.
    """
    space, domain = (domain, domain.domain) if isinstance(domain, Space) else (None, domain)
    nothing = Region(domain, np.empty((0, 2, domain.dims)), shapely.Polygon())
    boxes = [nothing.boxes]
    polygons = []
    for item in items:
        if isinstance(item, Region):
            source = "The region"
            part = item
        elif _is_box(item):
            source = f"The box {item!r}"
            part = replace(nothing, boxes=_boxes(_ranges(item, source), domain, space, source))
        else:
            source = str(item) if isinstance(item, str | os.PathLike) else "The region"
            part = replace(nothing, polygons=_polygons(_in_plane(item, space, source), domain, source))
        if not _meets_domain(part):
            spans = ", ".join(f"{n}={a:g}:{b:g}" for n, a, b in zip(domain.names, domain.lower, domain.upper))
            warnings.warn(f"{source} covers none of the domain, which is {spans}.", TrustWarning, stacklevel=2)
        boxes.append(part.boxes)
        polygons.append(part.polygons)
    return Region(domain, np.concatenate(boxes), shapely.union_all(polygons))


def _is_box(item: Any) -> bool:
    if isinstance(item, str):
        return "=" in item and Path(item).suffix.lower() not in (".json", ".geojson") and not os.path.isfile(item)  # noqa: PTH113
    return isinstance(item, Mapping) and "type" not in item


def _meets_domain(region: Region) -> bool:
    lower = region.domain.lower
    upper = region.domain.upper
    if region.polygons.is_empty:
        return bool(((region.boxes[:, 0] <= upper) & (region.boxes[:, 1] >= lower)).all(axis=1).any())
    axes = list(map_axes(region.domain.names))
    return region.polygons.intersects(shapely.box(*lower[axes], *upper[axes]))


def _period(domain: Domain, axis: int) -> float | None:
    if domain.periodic[axis]:
        return domain.extent[axis]
    return FULL_CIRCLE if is_longitude(domain, axis) else None


def _shifts(low: float, high: float, domain: Domain, axis: int) -> list[float]:
    """The whole periods by which an interval can move and meet the domain."""
    period = _period(domain, axis)
    if period is None or math.isinf(high - low):
        return [0.0]
    first = math.ceil((domain.lower[axis] - high) / period)
    last = math.floor((domain.upper[axis] - low) / period)
    return [turn * period for turn in range(first, last + 1)]


def _in_plane(item: Any, space: Space | None, source: str) -> list[shapely.Polygon]:
    """GeoJSON is in WGS 84, but polygons in the runs' own projection are taken too: they land elsewhere on Earth."""
    polygons = read_polygons(read_json(source) if isinstance(item, str | os.PathLike) else item, source)
    if space is None or space.domain.dims < 2 or (project := from_wgs84(space)) is None:
        return polygons
    if (np.abs(shapely.get_coordinates(polygons)) > [FULL_CIRCLE, 90]).any():
        return polygons
    # An edge that is straight in degrees is bent on the map.
    moved = [shapely.transform(shapely.segmentize(each, each.length / 256), project) for each in polygons]
    axes = plane_axes(space)
    box = shapely.box(*space.domain.lower[axes], *space.domain.upper[axes])
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        return polygons
    meets = shapely.intersects(shapely.make_valid(moved), box).any()
    return moved if meets or not shapely.intersects(polygons, box).any() else polygons


def _polygons(polygons: list[shapely.Polygon], domain: Domain, source: str) -> shapely.Geometry:
    if domain.dims < 2:
        raise InputError(f"{source}: polygons need two coordinates. Give a box, such as '{domain.names[0]}=0:1'.")
    axes = map_axes(domain.names)
    copies = []
    for polygon in polygons:
        if is_longitude(domain, axes[0]):
            polygon = _across_the_seam(polygon, source)
        spans = np.reshape(polygon.bounds, (2, 2)).T
        for axis, (low, high) in zip(axes, spans):
            if max(domain.lower[axis] - low, high - domain.upper[axis]) > _MAX_TURNS * (
                _period(domain, axis) or np.inf
            ):
                raise InputError(f"{source}: {domain.names[axis]} goes from {low:g} to {high:g}. Use the data's units.")
        shifts = (_shifts(low, high, domain, axis) for axis, (low, high) in zip(axes, spans))
        copies += [translate(polygon, *shift) for shift in product(*shifts)]
    return shapely.union_all(shapely.make_valid(copies))


def _across_the_seam(polygon: shapely.Polygon, source: str) -> shapely.Polygon:
    """An edge from 170 to -170 degrees goes the short way round."""
    longitudes = shapely.get_coordinates(polygon.exterior)[:, 0]
    edges = np.abs(np.diff(longitudes))
    if np.sum((edges >= _LONGEST_EDGE) & (edges < FULL_CIRCLE - 1)) < 2:
        return polygon
    message = f"{source}: an edge spans {edges.max():g} degrees of longitude, so it was taken the short way round."
    warnings.warn(message, TrustWarning, stacklevel=2)
    middle = (longitudes.min() + longitudes.max()) / 2
    return shapely.transform(polygon, lambda points: points + [FULL_CIRCLE, 0] * (points[:, :1] < middle))


def _ranges(box: str | Mapping[str, Any], source: str) -> list[tuple[str, Any]]:
    if isinstance(box, Mapping):
        return list(box.items())
    entries = [entry.partition("=") for entry in box.replace(";", ",").split(",") if entry.strip()]
    if not all(equals for _, equals, _ in entries):
        raise InputError(f"{source} must look like 'x=0:0.5,y=0.2:', with decimal points.")
    return [(name.strip(), [end.strip() or None for end in ends.split(":")]) for name, _, ends in entries]


def _boxes(ranges: list[tuple[str, Any]], domain: Domain, space: Space | None, source: str) -> np.ndarray:
    intervals: dict[str, list[tuple[float, float]]] = {}
    if not ranges:
        raise InputError(f"{source} is empty. Give a range for one of {', '.join(domain.names)}.")
    for given, ends in ranges:
        name = match_name(str(given), domain.names) or match_alias(str(given), domain.names)
        if name is None:
            raise InputError(f"{source} names {given!r}, but the coordinates are {', '.join(domain.names)}.")
        if name in intervals:
            raise InputError(f"{source} names {name} twice. Give each range as a box of its own.")
        try:
            low, high = (
                open_end if end is None else space.parse_coordinate(name, str(end)) if space else float(end)
                for end, open_end in zip(ends, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError):
            low = high = math.nan
        if isinstance(ends, str) or not (low < math.inf and high > -math.inf):
            raise InputError(f"{source}: {name} needs two ends, low and high, each a number or left open.")
        intervals[name] = _intervals(low, high, domain, domain.names.index(name), source)
    corners = list(product(*(intervals.get(name, [(-math.inf, math.inf)]) for name in domain.names)))
    return np.array(corners).reshape(-1, domain.dims, 2).transpose(0, 2, 1)


def _intervals(low: float, high: float, domain: Domain, axis: int, source: str) -> list[tuple[float, float]]:
    period = _period(domain, axis)
    if period is None:
        if low > high:
            raise InputError(f"{source}: {domain.names[axis]} goes from {low:g} down to {high:g}. Put the lower first.")
        return [(low, high)]
    if math.isinf(high - low):
        # A circle has no open end, so the range runs to the domain's edge.
        lower = domain.lower[axis]
        upper = domain.upper[axis]
        end = high if math.isinf(low) else low
        turns = 0 if math.isinf(end) or lower <= end <= upper else round(((lower + upper) / 2 - end) / period)
        return [(low + turns * period, high + turns * period)]
    if low > high:  # The range crosses the seam, as 170:-170 does.
        high += period * math.ceil((low - high) / period)
    if high - low >= period:
        return [(-math.inf, math.inf)]
    return [(low + shift, high + shift) for shift in _shifts(low, high, domain, axis)]
