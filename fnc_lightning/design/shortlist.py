"""Which places a search looks at, since it cannot weigh every node of a large field."""

from dataclasses import dataclass

import numpy as np

from fnc_lightning.design.constraints import AllowedArea
from fnc_lightning.design.detection import Detection
from fnc_lightning.design.objective import Objective
from fnc_lightning.design.search import Search
from fnc_lightning.sensors.sites import Sites

__all__ = ["Shortlist"]

_MOST_PLACES = 2048
_MOST_FOOTPRINTS = 512
_FEW_DECODED = 40  # For each sensor of a round.
_FEW_LOOKED_UP = 256


@dataclass(frozen=True)
class Shortlist:
    """Searches over a random part of the allowed places.

    Attributes:
        objective: What they lower.
        area: The constraints.
        seed: Of the choice.
        decodes: Whether a place costs a network's time, and not a look at the stored runs.
        cells: Of the grid along its axes, if positions between the nodes are wanted too.
    """

    objective: Objective
    area: AllowedArea
    seed: int
    decodes: bool
    cells: np.ndarray | None = None

    @property
    def affordable(self) -> int:
        most = min(self.objective.affordable_sites, 100_000 // self.area.sensor.noise.size)
        if self.area.sensor.averages:
            return min(most, _MOST_FOOTPRINTS)
        return most if isinstance(self.objective, Detection) else min(most, _MOST_PLACES)

    def search(self, count: int, included: Sites) -> Search:
        """Over as many places as is quick, with ``included`` last."""
        places = self._places(count)
        most = max(self.affordable * (1 if self.area.constraints.candidates is None else 4), 4 * count)
        if len(places) > most:
            order = np.random.default_rng(self.seed).permutation(len(places))
            cheapest = order[np.argsort(places.cost[order], kind="stable")[: most // 4]]
            places = places.select(np.union1d(order[:most], cheapest))
        return Search(self.objective, self.area, places.join(included))

    def revised(self, plan: Sites, swaps: int) -> Sites:
        """Someone waits for a round, so it looks at a few places, and then at those around the best of them."""
        places = self._places(len(plan))
        few = self.affordable
        order = np.random.default_rng([self.seed, len(self.area.taken)]).permutation(len(places))
        if self.decodes:
            few = min(few, max(_FEW_DECODED * swaps, self.objective.affordable_sites // 16))
        elif self.area.anywhere:  # In a network or a list, a good place says little about those near it.
            few = min(few, _FEW_LOOKED_UP * swaps)
        search = Search(self.objective, self.area, plan.join(places.select(order[:few])))
        layout = search.revised(list(range(len(plan))), swaps, places.select(order[few:]))
        return search.places.select(layout)

    def _places(self, count: int) -> Sites:
        places = self.area.places()
        if self.cells is not None and self.area.anywhere:
            places = places.join(self.area.off_nodes(self.cells, len(self.area.taken)))
        return places if len(places) >= 4 * count else self.area.places(dense=True)
