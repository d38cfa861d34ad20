"""A part of a domain, made of boxes and polygons."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.geography import map_axes

__all__ = ["Region"]


@dataclass(frozen=True, eq=False)
class Region:
    """A union of boxes and polygons, already repeated across the seams of periodic axes and longitudes.

    Attributes:
        domain: The domain that it is part of.
        boxes: Lower and upper corners, ``(boxes, 2, dims)``, infinite where open.
        polygons: Their union, in the plane of ``map_axes(domain.names)``; it extends along all other axes.
    """

    domain: Domain
    boxes: np.ndarray
    polygons: shapely.Geometry

    def contains(self, positions: np.ndarray) -> np.ndarray:
        """Which of ``(points, dims)`` are in the region or on its boundary."""
        positions = self.domain.wrap(positions)
        inside = np.zeros(positions.shape[:-1], bool)
        for lower, upper in self.boxes:
            inside |= ((positions >= lower) & (positions <= upper)).all(axis=-1)
        if not self.polygons.is_empty:
            shapely.prepare(self.polygons)
            across, up = map_axes(self.domain.names)
            inside |= shapely.intersects_xy(self.polygons, positions[..., across], positions[..., up])
        return inside

    def to_state(self) -> dict[str, Any]:
        """Plain values for JSON, with null for an open end."""
        return {
            "names": list(self.domain.names),
            **{name: getattr(self.domain, name).tolist() for name in ("lower", "upper", "periodic")},
            "boxes": np.where(np.isinf(self.boxes), np.array(None), self.boxes).tolist(),
            "polygons": self.polygons.wkb_hex,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Region":
        dims = len(state["names"])
        lower, upper, periodic = (np.array(state[name]) for name in ("lower", "upper", "periodic"))
        domain = Domain(tuple(state["names"]), np.empty((0, dims)), lower, upper, periodic, np.empty((0, dims)), None)
        boxes = np.array(state["boxes"], float).reshape(-1, 2, dims)
        return cls(domain, np.where(np.isnan(boxes), [[-np.inf], [np.inf]], boxes), shapely.from_wkb(state["polygons"]))
