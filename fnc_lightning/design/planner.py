"""From readings so far and a site's constraints to the next sensors."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.constraints import AllowedArea, Constraints
from fnc_lightning.design.contrastive import Contrastive, Differentiable
from fnc_lightning.design.cross_fitting import CrossFitted
from fnc_lightning.design.descent import descend
from fnc_lightning.design.detection import Detection
from fnc_lightning.design.goals import Goal, goal_text
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.objective import Learning, Objective
from fnc_lightning.design.packing import first_fitting, pack
from fnc_lightning.design.routes import Question
from fnc_lightning.design.schedule import Schedule
from fnc_lightning.design.search import Search
from fnc_lightning.design.shortlist import Shortlist
from fnc_lightning.errors import InputError
from fnc_lightning.inference.plausibility import screened_evidence, unusual_conditions
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.progress import progress
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.sensors.threshold import Threshold
from fnc_lightning.surrogates.belief import Belief
from fnc_lightning.surrogates.conditional import Sampler
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["MOST_SENSORS", "Planner", "checked_count"]

MOST_SENSORS = 500
_MOST_UNCOUNTED = 200
_STEPS = 40
_FEW_STEPS = 4
_OVERCONFIDENT = 1.5  # Below this, the scatter of real scenarios harms a search more than the mixture's faults do.
_WORTH_MOVING = 0.01  # Of the loss. Sensors leave the nodes, where the runs are known best, only for a real gain.


@dataclass(frozen=True)
class Planner:
    """Places the next sensors.

    Attributes:
        surrogate: The model of the runs.
        sensor: A new one, unless candidates have their own.
        evidence: The readings so far.
        goal: What to learn about.
        constraints: Of the site.
        contrastive: Use one of the paper's bounds in place of the default objective.
        sampler: Draws for that bound.
        seed: Of all random numbers.
        threshold: For detection.
        discount: Whether to leave out readings that no run comes near.
        fixed: A layout that is given, and only to be described.
        schedule: How the sensors will be used.
        closer_belief: One that shows more detail around the readings, to search on in place of the model's.
    """

    surrogate: Surrogate
    sensor: Observation
    evidence: Evidence
    goal: Goal
    constraints: Constraints = field(default_factory=Constraints)
    contrastive: Contrastive | None = None
    sampler: Sampler = field(default_factory=TemperedSampler)
    seed: int = 0
    threshold: Threshold | None = None
    discount: bool = True
    fixed: Sites | None = None
    schedule: Schedule = field(default_factory=Schedule)
    closer_belief: Belief | None = None

    @cached_property
    def readings(self) -> Readings:
        """Of all windows, one after the other."""
        return self.evidence.joined()

    @cached_property
    def question(self) -> Question:
        lists = (self.constraints.candidates, self.constraints.existing, self.fixed)
        sensors = [self.sensor, *(each.observation for each in lists if each)]
        return Question(self.surrogate, self._screened[0], self.goal, self.schedule, sensors)

    @property
    def warnings(self) -> list[str]:
        """About the readings and the schedule."""
        tables = [self.evidence.conditions, *([] if self.schedule.conditions is None else [self.schedule.conditions])]
        unusual = [message for table in tables for message in unusual_conditions(self.surrogate, table)]
        return [*self._screened[1], *unusual, *self.question.limits]

    @torch.no_grad()
    def optimise(self, count: int) -> Sites:
        """The best ``count`` sensors."""
        if self._zoomed_in:
            return self._zoomed_in.optimise(count)
        fallback = pack(self._area, checked_count(count))
        if self.contrastive is not None and self.contrastive.random_start and self.constraints.candidates is None:
            if not self.moves_sensors:
                raise InputError(
                    "A bound moves sensors from their random start by its gradient. There is none for transformed "
                    "values, on a mesh or at stations, or for this model, so the layout would stay random."
                )
            return self._move(self.scatter(count, "random"))
        return self._move(self._found(count, fallback, lambda search: search.best(count, search.last(count))))

    @torch.no_grad()
    def greedy(self, count: int) -> Sites:
        """A good layout, in a fraction of the time."""
        search = self._shortlist.search(count, pack(self._area, 1))
        return search.places.select(search.greedy(count, False, False))

    @torch.no_grad()
    def next_round(self, count: int, to_come: int, plan: Sites | None = None) -> tuple[Sites, Sites]:
        """The ``count`` sensors to read now, and a plan for the ``to_come`` after them.

        The best sensor by itself may be a poor part of the best layout, so all are planned, and the most useful go
        first, or the first on the route. ``plan`` is that of the round before; it is revised, if it still fits.
        """
        if self._zoomed_in:
            return self._zoomed_in.next_round(count, to_come, plan)
        total = checked_count(count) + to_come
        if total == 1 and len(self.readings) and self.contrastive is None:
            plan = pack(self._area, 1)
        elif not to_come or self.contrastive is not None:
            return self._ordered(self.optimise(count), 0), Sites.empty(self.surrogate.spaces[SOLUTION])
        if plan and len(plan) == total and self._allows(plan):
            plan = self._move(self._shortlist.revised(plan, count), _FEW_STEPS)
        else:
            plan = self.optimise(total)
        plan = self._ordered(plan, count)
        return plan.select(range(count)), plan.select(range(count, total))

    @torch.no_grad()
    def spend_budget(self) -> Sites:
        """The best sensors that the budget pays for."""
        return self._move(self._found(16, pack(self._area, 1), lambda search: search.within_budget(_MOST_UNCOUNTED)))

    @torch.no_grad()
    def reach(self, error: float, most: int | None = None) -> Sites:
        """As few sensors as are expected to leave at most this share of the goal's variance unexplained."""
        if not 0 < error < 1:
            raise InputError(f"The target error is {error:g}, but is a share of the variance: above 0 and below 1.")
        limit = checked_count(most or _MOST_UNCOUNTED)
        search = self._shortlist.search(16, pack(self._area, 1))
        chosen = search.reaching(error, limit)
        if (reached := self._objective.error(search.options[chosen])) > error:
            cause = f"the limit of {limit} sensors" if len(chosen) == limit else self._area.limit(search.places, chosen)
            raise InputError(
                f"The target error of {error:g} is out of reach: {len(chosen)} sensors leave {reached:.3g}, and "
                f"{cause} allows no more."
            )
        sites = search.places.select(chosen)
        # A fresh search, which also moves sensors off the nodes, may do with fewer.
        while len(sites) > 1 and self.error(fewer := self.optimise(len(sites) - 1)) <= error:
            sites = fewer
        return sites

    def scatter(self, count: int, design: str) -> Sites:
        """A ``qmc`` or ``random`` layout within the constraints, to compare with."""
        places = self._area.scattered(checked_count(count), design, self.seed)
        chosen = first_fitting(self._area, places, range(len(places)), count)
        return places.select(chosen) if len(chosen) == count else pack(self._area, count)

    @torch.no_grad()
    def error(self, sites: Sites) -> float:
        return self._objective.error(self._options(sites))

    def error_if_none_fails(self, sites: Sites) -> float:
        sound = replace(self, constraints=replace(self.constraints, failure=0.0)) if self.constraints.failure else self
        return sound.error(sites)

    @torch.no_grad()
    def describe(self, sites: Sites, ranked: bool = True) -> Layout:
        """Forecast the errors that the sensors leave; in a route's order, or else the best first if ``ranked``."""
        objective = self._objective
        sites = self._ordered(sites, len(sites) if ranked else 0)
        options = self._options(sites)
        errors = np.array([objective.error(options[:count]) for count in range(len(sites) + 1)])
        time = objective.mean_time(options) if isinstance(objective, Detection) else None
        return Layout(
            self.surrogate.spaces[SOLUTION], sites, goal_text(self.goal), errors, objective.information(options), time
        )

    @torch.no_grad()
    def worth(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """The error without each sensor, and with it alone."""
        options = self._options(sites)
        every = list(range(len(sites)))
        without = [
            self._objective.error(options[every[:each] + every[each + 1 :]])
            for each in progress(every, "Weighing sensors")
        ]
        return np.array(without), np.array([self._objective.error(options[[each]]) for each in every])

    @torch.no_grad()
    def value_map(self, sites: Sites) -> np.ndarray:
        """By how much one more sensor would lower the loss, at each node; on a large domain, at the nearest of some."""
        domain = self._area.domain
        some = np.random.default_rng(0).permutation(domain.nodes)[: self._shortlist.affordable]
        gains = self._objective.gains(
            self._options(sites), self._options(self._area.sensors_at(some)), np.arange(len(some))
        )
        return gains.clip(0)[domain.neighbours(some, domain.nodes)[1][:, 0]]

    @property
    def forecast_is_exact(self) -> bool:
        """Whether forecasts are of the very distribution that inference uses."""
        return isinstance(self._objective, Learning) and self._objective.belief.is_exact

    @property
    def moves_sensors(self) -> bool:
        """Whether positions between the listed places are allowed, and the loss has a gradient in them."""
        return self._area.anywhere and self.constraints.route is None and self._is_differentiable

    @property
    def _is_differentiable(self) -> bool:
        return isinstance(self._objective, Learning) and isinstance(self._objective.belief, Differentiable)

    @cached_property
    def _area(self) -> AllowedArea:
        space = self.surrogate.spaces[SOLUTION]
        taken = np.concatenate([self.readings.positions, self._existing.positions])
        on_nodes = space.stations is not None or not (space.domain.is_grid or space.domain.dims == 1)
        return AllowedArea(space.domain, self.constraints, self.sensor, taken, on_nodes)

    @property
    def _existing(self) -> Sites:
        """The installed sensors that have not been read yet."""
        space = self.surrogate.spaces[SOLUTION]
        existing = self.constraints.existing or Sites.empty(space)
        return existing.select(~space.domain.coincide(existing.positions, self.readings.positions).any(1))

    @cached_property
    def _screened(self) -> tuple[Evidence, list[str]]:
        return screened_evidence(self.surrogate, self.evidence, self.discount)

    @cached_property
    def _zoomed_in(self) -> "Planner | None":
        """For searches alone: its errors are not those to expect."""
        if (
            self.closer_belief
            or self.contrastive
            or self.evidence.is_empty
            or not isinstance(self._objective, Learning)
        ):
            return None
        belief = self._objective.belief.closer(self.sensor)
        return replace(self, closer_belief=belief) if belief else None

    @cached_property
    def _objective(self) -> Objective:
        constraints = replace(self.constraints, existing=self._existing)
        if self.threshold is not None:
            return Detection(self.surrogate, self.threshold, constraints)
        if self.closer_belief:
            return Learning(self.closer_belief, self.goal, constraints, self.seed)
        return self.question.objective(constraints, self.seed)

    @property
    def _shortlist(self) -> Shortlist:
        # A campaign that has closed in soon uses up the nearest nodes.
        cells = np.asarray(self.surrogate.scalings[SOLUTION].interpolator.cells) if self.closer_belief else None
        return Shortlist(self._objective, self._area, self.seed, self._is_differentiable, cells)

    def _options(self, sites: Sites) -> Any:
        return (
            self._objective.options(sites)
            if len(sites)
            else self._objective.options(self._area.sensors_at(self._area.domain.nodes[:1]))[:0]
        )

    def _allows(self, plan: Sites) -> bool:
        return (
            bool(self._area.permits(plan.positions).all())
            and self._area.affords(plan.cost)
            and self._area.fits_route(plan.positions)
        )

    def _found(self, count: int, included: Sites, find: Callable[[Search], list[int]]) -> Sites:
        """Search; on real runs, if they show that the mixture expects far too much of a greedy layout."""
        objective = self._objective
        thorough = objective.thorough(count) if isinstance(objective, Learning) else objective
        search = replace(self._shortlist, objective=thorough).search(count, included)
        if (
            isinstance(objective, Learning)
            and self.goal != "joint"
            and (folds := objective.belief.folds())
            and objective.overconfidence(search.options[search.greedy(count, False, False)]) > _OVERCONFIDENT
        ):
            constraints = replace(self.constraints, existing=self._existing)
            on_real_runs = CrossFitted(folds, self.goal, constraints, self.seed, objective.conditions_known)
            search = replace(self._shortlist, objective=on_real_runs).search(count, included)
        layout = find(search)
        return search.places.select(layout)

    def _ordered(self, sites: Sites, count: int) -> Sites:
        """Along any route; or else with the ``count`` most useful first."""
        if self.constraints.route is not None:
            return sites.select(self.constraints.route.order(sites.positions))
        order: list[int] = []
        options: Any = self._options(sites) if count else []
        for _ in range(count):
            order.append(
                self._objective.best_addition(options[order], options, np.delete(np.arange(len(sites)), order))
            )
        return sites.select([*order, *np.delete(np.arange(len(sites)), order)])

    def _move(self, sites: Sites, steps: int = _STEPS) -> Sites:
        """Leave the listed places for continuous positions."""
        objective = self._objective
        if not self.moves_sensors or not isinstance(objective, Learning):
            return sites
        device = self.surrogate.device
        if self.contrastive is not None and isinstance(belief := objective.belief, Differentiable):
            bound = belief.bound(self.contrastive, self.sampler, self._existing, sites, self.seed)
            stride = 0.05 if self.contrastive.random_start else 0.01
            return descend(bound, sites, self._area, self.contrastive.steps, stride, device, bound.parameters())
        steps = _FEW_STEPS if len(sites) == 1 else steps
        stride = 0.25 / min(
            float(self.surrogate.scalings[SOLUTION].interpolator.cells.max()), len(self._area.domain.nodes), 32
        )
        moved = descend(
            lambda points: objective.loss(objective.options(sites, points)), sites, self._area, steps, stride, device
        )
        before, after = (float(objective.loss(objective.options(each), fresh=True)) for each in (sites, moved))
        return moved if after < before - _WORTH_MOVING * abs(before) else sites


def checked_count(count: int) -> int:
    if not isinstance(count, int | np.integer) or not 1 <= count <= MOST_SENSORS:
        raise InputError(f"The number of sensors is {count}, but must be a whole number from 1 to {MOST_SENSORS}.")
    return int(count)
