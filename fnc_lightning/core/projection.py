"""A map projection, as a CF grid mapping describes it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

__all__ = ["GridMapping"]

_DEFINITIONS = ("crs_wkt", "spatial_ref", "epsg_code", "epsg", "EPSG_code", "proj4", "proj4_params", "proj4_string")


@dataclass(frozen=True)
class GridMapping:
    """The variable of the runs that holds it.

    Attributes:
        name: The variable's name.
        attrs: Its attributes.
    """

    name: str
    attrs: dict[str, Any]

    @cached_property
    def crs(self) -> Any:
        """As pyproj has it; None if it cannot make sense of the attributes."""
        return next(self._interpretations(), None)

    def is_like(self, other: "GridMapping") -> bool:
        return self.attrs == other.attrs or self.crs is None or other.crs is None or self._agrees(other)

    def _agrees(self, other: "GridMapping") -> bool:
        """Two ways of writing one projection differ in their names, so they are compared at a point."""
        import pyproj

        point = (1.0, 1.0) if self.crs.is_geographic else (5e5, 1e6)
        moved = pyproj.Transformer.from_crs(self.crs, other.crs, always_xy=True).transform(*point)
        return all(abs(after - before) <= 1e-5 * before for before, after in zip(point, moved))

    def _interpretations(self) -> Iterator[Any]:
        import pyproj  # Slow to import, and only maps need it.

        # A code names the datum too, which CF's parameters often leave out.
        for key in (key for key in _DEFINITIONS if key in self.attrs):
            with suppress(pyproj.exceptions.CRSError):
                yield pyproj.CRS.from_user_input(self.attrs[key])
        with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            yield pyproj.CRS.from_cf(self.attrs)
