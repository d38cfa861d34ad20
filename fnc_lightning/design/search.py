"""Choose among listed places: add sensors greedily, then exchange them one at a time."""

from collections.abc import Hashable, Sequence

import numpy as np
import torch

from fnc_lightning.design.constraints import AllowedArea
from fnc_lightning.design.objective import Objective
from fnc_lightning.progress import progress
from fnc_lightning.sensors.sites import Sites

__all__ = ["Search"]

_MOST_EXCHANGES = 60
_ZOOMS = 2
_NEAR = 16
_SHARES = 24  # Each restart takes its first sensor from another share of the places.
_ROUTE_RESTARTS = 6
_RESTARTED_SENSORS = 200


class Search:
    """Layouts as lists of indices into ``places``, all of which keep the spacing, the budget and the route."""

    @torch.no_grad()
    def __init__(self, objective: Objective, area: AllowedArea, places: Sites) -> None:
        self.objective = objective
        self.area = area
        self.places = places
        self.options = objective.options(places)
        self._additions: dict[Hashable, int] = {}
        self._priced = area.constraints.budget is not None and np.ptp(places.cost) > 0
        self._per_cost_choices = {False, self._priced or area.constraints.route is not None}

    def last(self, count: int) -> list[int]:
        return list(range(len(self.places) - count, len(self.places)))

    @torch.no_grad()
    def best(self, count: int, fallback: list[int]) -> list[int]:
        """``count`` sensors. The fallback is any such layout, for when the greedy way leads to a dead end."""
        starts = [self.greedy(count, True, per_cost) for per_cost in self._per_cost_choices]
        # A route that is at its length leaves single exchanges little room.
        restarts = self.objective.restarts or _ROUTE_RESTARTS * (self.area.constraints.route is not None)
        for seed in range(min(restarts, _RESTARTED_SENSORS // count) * (count > 1)):
            first = self._addition([], count - 1, False, seed)
            if first is not None:
                starts.append(self.greedy(count, True, max(self._per_cost_choices) and seed % 2 == 1, None, [first]))
        starts = sorted([start for start in starts if len(start) == count] or [fallback], key=self._loss)
        return min(map(self._exchange, starts[: 1 + restarts // 4]), key=self._loss)

    @torch.no_grad()
    def revised(self, layout: list[int], swaps: int, others: Sites) -> list[int]:
        """With the least useful sensor swapped for a better one, so many times. ``others`` are looked at as needed."""
        for _ in range(swaps):
            rest = self._without_weakest(layout)
            addition = self._addition(rest, 0, False)
            for _ in range(_ZOOMS):
                if addition is None or not len(others):
                    break
                distances = self.area.domain.distance(others.positions, self.places.positions[[addition]])[:, 0]
                near, further = np.split(np.argsort(distances, kind="stable"), [_NEAR])
                self.places = self.places.join(others.select(near))
                self.options = self.options.join(self.objective.options(others.select(near)))
                addition = self._addition(rest, 0, False)
                others = others.select(further)
            if addition is not None and self._loss([*rest, addition]) < self._loss(layout):
                layout = [*rest, addition]
        return layout

    @torch.no_grad()
    def within_budget(self, most: int) -> list[int]:
        """As many sensors as serve best, up to ``most``."""
        starts = [self.greedy(most, False, per_cost) for per_cost in self._per_cost_choices]
        return self._exchange(min(starts, key=self._loss))

    @torch.no_grad()
    def reaching(self, error: float, most: int) -> list[int]:
        """As few sensors as reach the error; or all that fit, up to ``most``, if they do not."""
        layout = self._exchange(self.greedy(most, False, max(self._per_cost_choices), error))
        while layout and self.objective.error(self.options[layout]) <= error:
            fewer = self._exchange(self._without_weakest(layout))
            if self.objective.error(self.options[fewer]) > error:
                break
            layout = fewer
        return layout

    def _loss(self, layout: list[int]) -> float:
        return float(self.objective.loss(self.options[layout]))

    def _without_weakest(self, layout: list[int]) -> list[int]:
        return min((layout[:at] + layout[at + 1 :] for at in range(len(layout))), key=self._loss)

    def greedy(
        self, count: int, exactly: bool, per_cost: bool, error: float | None = None, start: Sequence[int] = ()
    ) -> list[int]:
        layout = list(start)
        for step in progress(range(len(start), count), "Placing sensors") if count > 1 else range(count):
            if error is not None and self.objective.error(self.options[layout]) <= error:
                break
            addition = self._addition(layout, count - step - 1 if exactly else 0, per_cost)
            if addition is None:
                break
            layout.append(addition)
        return layout

    def _exchange(self, layout: list[int]) -> list[int]:
        if len(layout) < 2:
            return layout
        unchanged = 0
        for _ in progress(
            range(min(self.objective.exchange_rounds * len(layout), _MOST_EXCHANGES)), "Improving the layout"
        ):
            rest = layout[1:]
            addition = self._addition(rest, 0, False)
            # Simulated noise goes by a sensor's place in the list, so the two are compared in the same place.
            layout = [*rest, layout[0]]
            unchanged += 1
            if addition not in (None, layout[-1]) and self._loss([*rest, addition]) < self._loss(layout):
                layout = [*rest, addition]
                unchanged = 0
            if unchanged == len(layout):
                break
        return layout

    def _addition(self, layout: list[int], to_come: int, per_cost: bool, share: int | None = None) -> int | None:
        """The best of the places, or of a ``share`` of them, that leaves money and length for those ``to_come``."""
        positions = self.places.positions
        cost = self.places.cost
        free = np.flatnonzero(self.area.apart(positions, positions[layout]))
        if self.area.constraints.budget is not None and len(free):
            cheapest = np.sort(cost[free])[: to_come + 1]
            bills = (np.r_[cost[layout], cheapest[:-1], max(cost[index], cheapest[-1])] for index in free)
            free = free[[self.area.affords(bill) for bill in bills]]
        costs = cost + 1e-6 * cost.max() if self._priced else np.zeros(len(cost))
        if route := self.area.constraints.route:
            free = free[
                self.area.in_reach(positions[free], positions[layout], to_come * self.area.constraints.min_spacing)
            ]
            # A tenth of an even share of the length keeps the nearest site from always winning.
            costs = (
                costs / (self.area.constraints.budget or 1)
                + route.detours(positions[layout], positions) / (route.length or 1)
                + 0.1 / (len(layout) + to_come + 1)
            )
        free = free if share is None else np.random.default_rng(0).permutation(free)[share::_SHARES]
        while len(free):
            best = self._best_of(layout, free, costs[free] if per_cost else None)
            if self.area.fits_route(positions[[*layout, best]]):
                return best
            free = free[free != best]
        return None

    def _best_of(self, layout: list[int], among: np.ndarray, costs: np.ndarray | None) -> int:
        """Remembered, since a search often comes back to where it has been."""
        key = (frozenset(layout), hash(among.tobytes()), costs is None or hash(costs.tobytes()))
        if key not in self._additions:
            self._additions[key] = self.objective.best_addition(self.options[layout], self.options, among, costs)
        return self._additions[key]
