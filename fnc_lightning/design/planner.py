"""From readings so far and a site's constraints to the next sensors."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.belief import GOALS, Belief
from fnc_lightning.design.constraints import AllowedArea, Constraints
from fnc_lightning.design.contrastive import Contrastive, ContrastiveLoss
from fnc_lightning.design.descent import descend
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.objective import Objective
from fnc_lightning.design.packing import first_fitting, pack
from fnc_lightning.design.search import Search
from fnc_lightning.errors import InputError
from fnc_lightning.inference.likelihood import Likelihood
from fnc_lightning.inference.plausibility import discount_implausible
from fnc_lightning.inference.posterior import Sampler
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.sensors.readings import Readings, Sites
from fnc_lightning.surrogates.surrogate import Surrogate

__all__ = ["MOST_SENSORS", "Planner", "checked_count", "resolve_goal"]

MOST_SENSORS = 500
_MOST_UNCOUNTED = 200
_MOST_PLACES = 2048
_STEPS, _FEW_STEPS = 40, 4
_WORTH_MOVING = 0.01  # Of the loss. Sensors leave the nodes, where the runs are known best, only for a real gain.


def resolve_goal(surrogate: Surrogate, goal: str | None) -> str:
    """The parameter by default, where one varies."""
    hidden = any(scaling.variance.any() for name, scaling in surrogate.scalings.items() if name != SOLUTION)
    if goal is not None and goal not in GOALS:
        raise InputError(f"The goal is {goal!r}, but must be one of {', '.join(GOALS)}.")
    if goal == "parameter" and not hidden:
        raise InputError("The goal is the parameter, but the model has none that varies. Aim at the solution.")
    return goal or ("parameter" if hidden else "solution")


@dataclass
class Planner:
    """Places the next sensors.

    Attributes:
        surrogate: The model of the runs.
        noise: Of a new sensor, ``(channels,)``, unless candidates have their own.
        readings: Made so far.
        goal: One of `GOALS`.
        constraints: Of the site.
        contrastive: Use one of the paper's bounds in place of the default objective.
        sampler: Draws for that bound.
        seed: Of all random numbers.
        warnings: About the readings, once a layout has been optimised.
    """

    surrogate: Surrogate
    noise: np.ndarray
    readings: Readings
    goal: str
    constraints: Constraints = field(default_factory=Constraints)
    contrastive: Contrastive | None = None
    sampler: Sampler = field(default_factory=TemperedSampler)
    seed: int = 0
    warnings: list[str] = field(default_factory=list, init=False)

    @torch.no_grad()
    def optimise(self, count: int) -> Sites:
        """The best ``count`` sensors."""
        fallback = pack(self._area, checked_count(count))
        if self.contrastive is not None and self.contrastive.random_start and self.constraints.candidates is None:
            return self._move(self.scatter(count, "random"))
        search = self._search(count, fallback)
        return self._move(search.places.select(search.best(count, search.last(count))))

    @torch.no_grad()
    def next_round(self, count: int, to_come: int, plan: Sites | None = None) -> tuple[Sites, Sites]:
        """The ``count`` sensors to read now, and a plan for the ``to_come`` after them.

        The best sensor by itself may be a poor part of the best layout, so all are planned, and the most useful go
        first. ``plan`` is that of the round before; it is revised, if it still fits.
        """
        if not to_come or self.contrastive is not None:
            return self.optimise(count), Sites.empty(self.surrogate.spaces[SOLUTION])
        total = checked_count(count) + to_come
        if plan and len(plan) == total and self._area.permits(plan.positions).all() and self._area.affords(plan.cost):
            search = self._search(total, plan)
            plan = self._move(search.places.select(search.revised(search.last(total), count)), _FEW_STEPS)
        else:
            plan = self.optimise(total)
        order = self._ranking(plan, count)
        return plan.select(order[:count]), plan.select(order[count:])

    @torch.no_grad()
    def spend_budget(self) -> Sites:
        """The best sensors that the budget pays for."""
        search = self._search(16, pack(self._area, 1))
        return self._move(search.places.select(search.within_budget(_MOST_UNCOUNTED)))

    @torch.no_grad()
    def reach(self, error: float, most: int | None = None) -> Sites:
        """As few sensors as are expected to leave at most this share of the goal's variance unexplained."""
        if not 0 < error < 1:
            raise InputError(f"The target error is {error:g}, but is a share of the variance: above 0 and below 1.")
        limit = checked_count(most or _MOST_UNCOUNTED)
        search = self._search(16, pack(self._area, 1))
        chosen = search.reaching(error, limit)
        if (reached := self._objective.error(search.options[chosen])) > error:
            raise InputError(
                f"The target error of {error:g} is out of reach: {len(chosen)} sensors leave {reached:.3g}, and "
                f"{self._limit(search.places, chosen, limit)} allows no more."
            )
        sites, objective = search.places.select(chosen), self._objective
        # A fresh search, which also moves sensors off the nodes, may do with fewer.
        while len(sites) > 1 and objective.error(objective.options(fewer := self.optimise(len(sites) - 1))) <= error:
            sites = fewer
        return sites

    def scatter(self, count: int, design: str) -> Sites:
        """A ``qmc`` or ``random`` layout within the constraints, to compare with."""
        places = self._area.scattered(checked_count(count), design, self.seed)
        chosen = first_fitting(self._area, places, range(len(places)), count)
        return places.select(chosen) if len(chosen) == count else pack(self._area, count)

    @torch.no_grad()
    def describe(self, sites: Sites, ranked: bool = True) -> Layout:
        """Forecast the errors that the sensors leave, after putting the most useful first if ``ranked``."""
        objective = self._objective
        options = objective.options(sites if len(sites) else self._area.sensors_at(self._area.domain.nodes[:1]))
        order = self._ranking(sites, len(sites) if ranked else 0)
        errors = np.array([objective.error(options[order[:count]]) for count in range(len(order) + 1)])
        space = self.surrogate.spaces[SOLUTION]
        return Layout(space, sites.select(order), self.goal, errors, objective.information(options[order]))

    @cached_property
    def _area(self) -> AllowedArea:
        taken = np.concatenate([self.readings.positions, self._existing.positions])
        return AllowedArea(self.surrogate.spaces[SOLUTION].domain, self.constraints, self.noise, taken)

    @property
    def _existing(self) -> Sites:
        """The installed sensors that have not been read yet."""
        space = self.surrogate.spaces[SOLUTION]
        existing = self.constraints.existing or Sites.empty(space)
        return existing.select(~space.domain.coincide(existing.positions, self.readings.positions).any(1))

    @cached_property
    def _likelihood(self) -> Likelihood:
        likelihood = Likelihood(self.surrogate, {SOLUTION: self.readings})
        self.warnings += discount_implausible(likelihood)
        return likelihood

    @cached_property
    def _objective(self) -> Objective:
        return Objective(
            Belief(self._likelihood), self.goal, replace(self.constraints, existing=self._existing), self.seed
        )

    def _search(self, count: int, included: Sites) -> Search:
        """Over as many places as is quick, with ``included`` last."""
        places = self._area.places()
        if len(places) < 4 * count:
            places = self._area.places(dense=True)
        affordable = min(self._objective.belief.affordable_points, _MOST_PLACES, 100_000 // len(self.noise))
        most = max(affordable * (1 if self.constraints.candidates is None else 4), 4 * count)
        if len(places) > most:
            order = np.random.default_rng(self.seed).permutation(len(places))
            cheapest = order[np.argsort(places.cost[order], kind="stable")[: most // 4]]
            places = places.select(np.union1d(order[:most], cheapest))
        return Search(self._objective, self._area, places.join(included))

    def _ranking(self, sites: Sites, count: int) -> list[int]:
        """The sites' indices, with the ``count`` most useful first."""
        order: list[int] = []
        left = list(range(len(sites)))
        if count:
            options = self._objective.options(sites)
            for _ in range(count):
                order.append(left.pop(self._objective.best_addition(options[order], options[left])))
        return order + left

    def _move(self, sites: Sites, steps: int = _STEPS) -> Sites:
        """Leave the listed places for continuous positions, unless only candidates are allowed."""
        if self.constraints.candidates is not None:
            return sites
        device = self.surrogate.device
        if self.contrastive is not None:
            bound = ContrastiveLoss(self.contrastive, self._likelihood, self.sampler, self._existing, sites, self.seed)
            stride = 0.05 if self.contrastive.random_start else 0.01
            return descend(bound, sites, self._area, self.contrastive.steps, stride, device, bound.parameters())
        objective = self._objective
        steps = _FEW_STEPS if len(sites) == 1 else steps
        stride = 0.25 / min(float(objective.scaling.interpolator.cells.max()), len(self._area.domain.nodes), 32)
        moved = descend(
            lambda points: objective.loss(objective.options(sites, points)), sites, self._area, steps, stride, device
        )
        before, after = (float(objective.loss(objective.options(each), fresh=True)) for each in (sites, moved))
        return moved if after < before - _WORTH_MOVING * abs(before) else sites

    def _limit(self, places: Sites, chosen: list[int], limit: int) -> str:
        """Which constraint keeps another sensor from being added."""
        if len(chosen) == limit:
            return f"the limit of {limit} sensors"
        if self._area.apart(places.positions, places.positions[chosen]).any():
            return "the budget"
        if self.constraints.min_spacing:
            return "the minimum spacing"
        return "the list of candidates" if self.constraints.candidates is not None else "the number of allowed nodes"


def checked_count(count: int) -> int:
    if not isinstance(count, int | np.integer) or not 1 <= count <= MOST_SENSORS:
        raise InputError(f"The number of sensors is {count}, but must be a whole number from 1 to {MOST_SENSORS}.")
    return int(count)
