"""The region on which a field is defined."""

from dataclasses import dataclass

import numpy as np

__all__ = ["Domain"]


@dataclass(frozen=True, eq=False)
class Domain:
    """A box in the data's own units, and the nodes in it at which results are given.

    Scalar and vector variables live on a domain with no coordinates and one node.

    Attributes:
        names: The coordinates' names.
        nodes: ``(nodes, dims)``, float64. Where runs share their points these are those points, less the holes.
        lower: The box's lower corner, ``(dims,)``.
        upper: Its upper corner; ``lower + period`` on a periodic axis.
        periodic: Which axes wrap around, ``(dims,)``.
        holes: Points that are missing in every run, ``(holes, dims)``. What is nearest to one is outside the domain.
        shape: The size of each axis if nodes and holes form a grid, whose cells the nodes follow in C order.
    """

    names: tuple[str, ...]
    nodes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    periodic: np.ndarray
    holes: np.ndarray
    shape: tuple[int, ...] | None

    @property
    def dims(self) -> int:
        return len(self.names)

    @property
    def extent(self) -> np.ndarray:
        """The box's side lengths, with 1 for a flat side so that it can be divided by."""
        return np.where(self.upper > self.lower, self.upper - self.lower, 1.0)

    def to_unit(self, positions: np.ndarray) -> np.ndarray:
        """Map positions to the unit box, in which all models work."""
        return (positions - self.lower) / self.extent

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self.lower + unit * self.extent
