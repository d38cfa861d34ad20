"""Tell from their names which way axes point."""

import re

__all__ = ["HEIGHT", "LATITUDE", "LONGITUDE", "map_axes"]

LONGITUDE = re.compile(r"(.*_|[rxg])?(lons?|long|lng|longitudes?)(_.*)?", re.IGNORECASE)
LATITUDE = re.compile(r"(.*_|[rxyg])?(lats?|latitudes?)(_.*)?", re.IGNORECASE)
_EAST = re.compile(r"x|x_.*|.*_x(_.*)?|east(ing)?", re.IGNORECASE)
HEIGHT = re.compile(r"z|(.*_)?(alt|altitude|height|depth|elev|elevation)(_.*)?", re.IGNORECASE)
_NORTH = re.compile(r"y|y_.*|.*_y(_.*)?|north(ing)?", re.IGNORECASE)


def map_axes(names: tuple[str, ...]) -> tuple[int, int]:
    """The axes that run across and up a map, of two or more: by their names, or else the first two."""
    across, up = (
        [axis for pattern in patterns for axis, name in enumerate(names) if pattern.fullmatch(name)]
        for patterns in ((LONGITUDE, _EAST), (LATITUDE, _NORTH))
    )
    if not across:
        return 0, 1
    return across[0], next(axis for axis in (*up, 0, 1) if axis != across[0])
