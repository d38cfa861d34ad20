"""One instrument that visits its sites in order."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fnc_lightning.core.domain import Domain

__all__ = ["Route"]

_MOST_FOR_EXACT = 6  # Sites, all of whose orders are tried.


@dataclass(frozen=True)
class Route:
    """It goes in straight lines from its ``start``, ``(dims,)``, for at most its ``length``, and does not return."""

    domain: Domain
    start: np.ndarray
    length: float

    def travelled(self, positions: np.ndarray) -> float:
        """In their order."""
        return float(np.trace(self.domain.distance(np.vstack([self.start, positions]), positions)))

    def after(self, positions: np.ndarray) -> "Route":
        """What is left of it."""
        if not len(positions):
            return self
        return replace(self, start=positions[-1], length=max(0.0, self.length - self.travelled(positions)))

    def order(self, positions: np.ndarray) -> np.ndarray:
        """The shortest found, whatever order they come in: by nearest neighbours and 2-opt, if there are many."""
        by_place = np.lexsort(positions.T)
        points = np.vstack([self.start, positions[by_place]])
        distances = np.pad(self.domain.distance(points, points), (0, 1))  # The last point is a free end.
        if len(positions) <= _MOST_FOR_EXACT:
            paths = np.array([(0, *each) for each in itertools.permutations(range(1, len(points)))])
            return by_place[paths[distances[paths[:, :-1], paths[:, 1:]].sum(1).argmin(), 1:] - 1]
        visited = [0]
        while len(visited) < len(points):
            visited.append(min(set(range(len(points))) - set(visited), key=distances[visited[-1]].__getitem__))
        path = np.array([*visited, len(points)])
        while True:
            legs = distances[path[:-1], path[1:]]
            saved = np.triu(
                legs[:, None] + legs - distances[np.ix_(path[:-1], path[:-1])] - distances[np.ix_(path[1:], path[1:])],
                2,
            )
            first, last = np.unravel_index(saved.argmax(), saved.shape)
            if saved[first, last] <= 1e-12 * legs.sum():
                return by_place[path[1:-1] - 1]
            path[first + 1 : last + 1] = path[last:first:-1]

    def spare(self, positions: np.ndarray) -> float:
        """The length that is left over after visiting them all; below zero if they do not fit."""
        return self.length * (1 + 1e-9) - self.travelled(positions[self.order(positions)])

    def detours(self, positions: np.ndarray, others: np.ndarray) -> np.ndarray:
        """What each of the ``others`` would add, at its best place among the positions."""
        path = np.vstack([self.start, positions[self.order(positions)]])
        towards = self.domain.distance(others, path)
        legs = np.diagonal(self.domain.distance(path[:-1], path[1:]))
        return np.c_[towards[:, :-1] + towards[:, 1:] - legs, towards[:, -1]].min(1).clip(0)
