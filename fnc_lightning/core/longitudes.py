"""Recognise geographic axes, on which -100 and 260 degrees east are the same place."""

import re

import numpy as np

from fnc_lightning.core.domain import Domain

__all__ = ["FULL_CIRCLE", "into_domain", "is_longitude", "map_axes"]

FULL_CIRCLE = 360.0
_LONGITUDE = re.compile(r"(.*_|[rxg])?(lons?|long|lng|longitudes?)(_.*)?", re.IGNORECASE)
_LATITUDE = re.compile(r"(.*_|[rxyg])?(lats?|latitudes?)(_.*)?", re.IGNORECASE)
_EAST = re.compile(r"x|x_.*|.*_x(_.*)?|east(ing)?", re.IGNORECASE)
_NORTH = re.compile(r"y|y_.*|.*_y(_.*)?|north(ing)?", re.IGNORECASE)


def is_longitude(name: str) -> bool:
    return bool(_LONGITUDE.fullmatch(name))


def map_axes(names: tuple[str, ...]) -> tuple[int, int]:
    """The axes that run across and up a map, of two or more: by their names, or else the first two."""
    across, up = (
        [axis for pattern in patterns for axis, name in enumerate(names) if pattern.fullmatch(name)]
        for patterns in ((_LONGITUDE, _EAST), (_LATITUDE, _NORTH))
    )
    if not across:
        return 0, 1
    return across[0], next(axis for axis in (*up, 0, 1) if axis != across[0])


def into_domain(positions: np.ndarray, domain: Domain) -> np.ndarray:
    """Turn longitudes in ``(points, dims)`` by a full circle where that brings them into the domain's range."""
    turned = positions.copy()
    for axis in (axis for axis, name in enumerate(domain.names) if is_longitude(name)):
        given, lower, upper = positions[:, axis], domain.lower[axis], domain.upper[axis]
        other = np.where(given < lower, given + FULL_CIRCLE, given - FULL_CIRCLE)
        turned[:, axis] = np.where(
            ((given < lower) | (given > upper)) & (other >= lower) & (other <= upper), other, given
        )
    return turned
