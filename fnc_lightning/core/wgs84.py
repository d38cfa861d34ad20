"""Between a space's own plane and longitude and latitude in WGS 84, which GeoJSON has."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from fnc_lightning.core.geography import FULL_CIRCLE, map_axes, sphere_axes
from fnc_lightning.core.space import Space
from fnc_lightning.core.units import metres_in

__all__ = ["from_wgs84", "is_rotated", "plane_axes", "to_wgs84"]

_WGS84 = "EPSG:4326"


def plane_axes(space: Space) -> list[int]:
    """The two that run across and up a map."""
    stated = [
        space.coords[name].attrs.get("standard_name") if name in space.coords else None for name in space.domain.names
    ]
    if {"projection_x_coordinate", "projection_y_coordinate"} <= set(stated):
        return [stated.index("projection_x_coordinate"), stated.index("projection_y_coordinate")]
    return list(space.domain.sphere or map_axes(space.domain.names))


def is_rotated(space: Space) -> bool:
    """Whether its longitude and latitude are about another pole than the Earth's."""
    if not space.domain.sphere:
        return False
    name = space.domain.names[space.domain.sphere[0]]
    attrs = space.coords[name].attrs if name in space.coords else {}
    if attrs.get("standard_name") == "grid_longitude":
        return True
    if attrs.get("standard_name") == "longitude" or "east" in str(attrs.get("units")):
        return False
    mapping = space.grid_mapping.attrs if space.grid_mapping else {}
    is_axis = name in space.point_dims
    return bool(re.match("r_?lon|rot", name, re.IGNORECASE)) or (is_axis and "grid_north_pole_latitude" in mapping)


def to_wgs84(space: Space, positions: np.ndarray) -> np.ndarray | None:
    """``(points, 2)`` from ``(points, dims)``. None if the runs do not say where on Earth they are."""
    plane = positions[:, plane_axes(space)]
    found: np.ndarray | None
    if space.domain.sphere and not is_rotated(space):
        found = plane
    elif (crs := _crs(space)) is not None:
        found = _transformer(crs, _WGS84)(plane * _scales(space, crs))
    else:
        found = _from_stored_degrees(space, plane)
    if found is None or not np.isfinite(found).all():
        return None
    found[:, 0] -= FULL_CIRCLE * np.round(found[:, 0] / FULL_CIRCLE)
    return found


def from_wgs84(space: Space) -> Callable[[np.ndarray], np.ndarray] | None:
    """What takes ``(points, 2)`` to the plane of a projected or rotated space that has a grid mapping."""
    if (space.domain.sphere and not is_rotated(space)) or (crs := _crs(space)) is None:
        return None
    transform = _transformer(_WGS84, crs)
    return lambda degrees: transform(degrees) / _scales(space, crs)


def _crs(space: Space) -> Any:
    crs = space.grid_mapping.crs if space.grid_mapping else None
    if crs is None or not (crs.is_geographic or crs.is_projected):
        return None
    # Files give a datum alone also to coordinates that are not plain degrees.
    is_plain = crs.is_geographic and not crs.is_derived
    return (
        None
        if is_plain and (is_rotated(space) or np.abs(space.domain.nodes[:, plane_axes(space)]).max() > FULL_CIRCLE)
        else crs
    )


def _scales(space: Space, crs: Any) -> np.ndarray:
    """From the plane's units, such as kilometres, to those of the projection."""
    if not crs.is_projected:
        return np.ones(2)
    own = crs.axis_info[0].unit_conversion_factor
    scales = np.array([(metres_in(space.domain.units[axis]) or own) / own for axis in plane_axes(space)])
    return np.where(np.abs(scales - 1) < 1e-5, 1.0, scales)  # Surveyors' feet are labelled as feet.


def _transformer(source: Any, target: Any) -> Callable[[np.ndarray], np.ndarray]:
    import pyproj  # Slow to import, and only maps need it.

    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return lambda points: np.column_stack(transformer.transform(points[:, 0].tolist(), points[:, 1].tolist()))


def _from_stored_degrees(space: Space, plane: np.ndarray) -> np.ndarray | None:
    """Many projected files also give each cell's longitude and latitude, which can be interpolated."""
    from scipy.interpolate import RBFInterpolator

    stored = {
        name: space.on_nodes(each).astype(float)
        for name, each in space.coords.items()
        if name not in space.domain.names
        and each.dims
        and set(each.dims) <= set(space.point_dims)
        and each.dtype.kind in "iuf"
    }
    values = np.column_stack([np.empty((len(space.cells), 0)), *stored.values()])
    if (axes := sphere_axes(tuple(stored), values, space.coords)) is None:
        return None
    nodes, kept = np.unique(space.domain.nodes[:, plane_axes(space)], axis=0, return_index=True)
    east, north = np.radians(values[kept][:, list(axes)]).T
    # As points on the globe, so that the date line is no edge.
    globe = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    extent = space.domain.extent[plane_axes(space)]
    try:
        x, y, z = RBFInterpolator(nodes / extent, globe, neighbors=min(32, len(nodes)))(plane / extent).T
    except (ValueError, np.linalg.LinAlgError):  # The nodes nearby lie on a line.
        return None
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
