"""Recognise geographic axes, on which -100 and 260 degrees east are the same place."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from fnc_lightning.core.axes import HEIGHT, LATITUDE, LONGITUDE, map_axes
from fnc_lightning.core.domain import HEIGHT_UNITS, TIME_UNITS, Domain
from fnc_lightning.core.times import is_time

__all__ = ["FULL_CIRCLE", "axis_units", "into_domain", "is_longitude", "map_axes", "sphere_axes", "unwrapped"]

FULL_CIRCLE = 360.0
_WIDEST_GAP = 15.0  # Degrees. Uneven points with none wider cover the circle.


def is_longitude(domain: Domain, axis: int) -> bool:
    return axis == domain.sphere[0] if domain.sphere else bool(LONGITUDE.fullmatch(domain.names[axis]))


def sphere_axes(names: tuple[str, ...], nodes: np.ndarray, coords: Mapping[str, xr.Variable]) -> tuple[int, int] | None:
    """The axes of longitude and latitude, known by their CF units or else by their names."""
    units = [str(coords[name].attrs.get("units", "")).lower() if name in coords else "" for name in names]
    found = []
    for pattern, side, most in ((LONGITUDE, "e(ast)?", 2 * FULL_CIRCLE), (LATITUDE, "n(orth)?", 90.001)):
        by_units = [axis for axis, each in enumerate(units) if re.fullmatch(f"degrees?_?{side}", each)]
        by_name = [
            axis for axis, name in enumerate(names) if pattern.fullmatch(name) and re.match("$|deg|°", units[axis])
        ]
        found += [axis for axis in by_units + by_name if np.abs(nodes[:, axis]).max() <= most][:1]
    return (found[0], found[1]) if len(found) == 2 else None


def axis_units(names: tuple[str, ...], coords: Mapping[str, xr.Variable]) -> tuple[str, ...]:
    """As `Domain` takes them. Of such as "m above sea level", only the unit is kept."""
    units = []
    for name in names:
        own = coords.get(name, xr.Variable((), 0.0))
        stated = re.sub(
            r"\s+\(?(above|below|[ab]\.?[msg]|AOD|NAVD|NGVD).*", "", str(own.attrs.get("units", "")), flags=re.I
        )
        if is_time(own) or name.lower() in ("t", "time"):
            units.append(TIME_UNITS)
        else:
            units.append(stated or (HEIGHT_UNITS if HEIGHT.fullmatch(name) and name in coords else ""))
    return tuple(units)


def unwrapped(longitudes: np.ndarray) -> np.ndarray | None:
    """With the seam moved into the widest gap between them; None if they go all the way round."""
    values = np.unique(longitudes)
    gaps = np.diff(values, append=values[0] + FULL_CIRCLE)
    if gaps[-1] < -1e-3 or len(values) < 2:
        return longitudes
    second, widest = np.sort(gaps)[-2:]
    if widest < _WIDEST_GAP or (len(values) > 3 and widest < 1.01 * second):
        return None
    seam = values[gaps.argmax()]
    return longitudes if seam == values[-1] else longitudes + FULL_CIRCLE * (longitudes <= seam)


def into_domain(positions: np.ndarray, domain: Domain) -> np.ndarray:
    """Turn longitudes in ``(points, dims)`` by a full circle where that brings them into the domain's range."""
    turned = positions.copy()
    for axis in (axis for axis in range(domain.dims) if is_longitude(domain, axis)):
        given = positions[:, axis]
        lower = domain.lower[axis]
        upper = domain.upper[axis]
        other = np.where(given < lower, given + FULL_CIRCLE, given - FULL_CIRCLE)
        turned[:, axis] = np.where(
            ((given < lower) | (given > upper)) & (other >= lower) & (other <= upper), other, given
        )
    return turned
