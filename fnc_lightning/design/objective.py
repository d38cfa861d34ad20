"""What a layout is chosen to minimise."""

import copy
import itertools
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import torch
from scipy.special import bdtr
from torch import Tensor

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.forecast import SCENARIOS, Forecast
from fnc_lightning.design.goals import Goal, goal_variables
from fnc_lightning.design.measurements import Measurements
from fnc_lightning.design.screening import Gains, Screen, best_by_screening
from fnc_lightning.design.target import Target
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.belief import Belief, Sensed

__all__ = ["Learning", "Objective", "survivors"]

_MOST_SCENARIOS = 3072
_SIMULATED_READINGS = 32_768  # In all scenarios of a search. Its memory grows with them.
_CONDITIONS_NOISE = 0.03  # Of their spread.
_FAILURE_SAMPLES = 16  # Each costs a whole forecast.


class Objective(Protocol):
    """Installed sensors count as part of every layout. Where sensors may fail, all is averaged over failures.

    Layouts are made of what `options` gives, which can be indexed by lists.

    Attributes:
        affordable_sites: How many options it can weigh in a fraction of a second.
        restarts: How many more searches from random first sensors it is quick enough for.
        exchange_rounds: How often a search may go through the layout.
    """

    affordable_sites: int
    restarts: int = 0
    exchange_rounds: int = 2

    def options(self, sites: Sites) -> Any: ...

    def loss(self, layout: Any) -> Tensor:
        """What the search lowers."""

    def error(self, layout: Any) -> float:
        """What the user is told to expect."""

    def gains(self, layout: Any, options: Any, among: np.ndarray) -> np.ndarray:
        """By how much each of some options would lower the loss."""

    def best_addition(self, layout: Any, options: Any, among: np.ndarray, costs: np.ndarray | None = None) -> int:
        """The one of those that lowers it most or, given their costs, most for its cost."""

    def information(self, layout: Any) -> float:
        """The expected information gain about the goal, in nats, beyond what installed sensors give."""


class Learning(Objective):
    """The goal's expected unexplained variance or, for the joint, minus the expected information gain about it.

    With ``real``, the scenarios are the belief's real runs. With ``conditions_known``, those will be read as well.
    """

    exchange_rounds = 4

    @torch.no_grad()
    def __init__(
        self,
        belief: Belief,
        goal: Goal,
        constraints: Constraints,
        seed: int,
        real: bool = False,
        conditions_known: bool = False,
    ) -> None:
        self.belief = belief
        self.failure = constraints.failure
        self.seed = seed
        self.real = real
        self._by_information = goal == "joint"
        spaces = {name: scaling.space for name, scaling in belief.scalings.items()}
        # Once the whole solution is known, readings are only noise.
        self._has_nuisance = constraints.region is not None or not set(spaces[SOLUTION].slices) <= set(
            goal_variables(spaces, goal)
        )
        self.affordable_sites = belief.affordable_points(SOLUTION)
        # The information about everything does not depend on the target, which then serves only to report an error.
        self.target = Target.of(belief, goal, constraints.region, self._by_information and not self._has_nuisance)
        self._pending = [Measurements.of(each, self.target) for each in belief.pending()]
        self.conditions_known = conditions_known
        self._conditions = Measurements.of(_read_conditions(belief), self.target) if conditions_known else None
        self._empty = self._start(seed, real)
        self._installed = self.options(constraints.existing) if constraints.existing else None

    @property
    def scenarios(self) -> int:
        return len(self._empty.labels)

    def thorough(self, sensors: int) -> "Learning":
        """With as many scenarios as a search for so many sensors can afford. Once readings come in, someone waits."""
        values = (sensors + len(self._installed or ())) * self.belief.scalings[SOLUTION].space.model_channels
        affordable = _SIMULATED_READINGS // (values * len(survivors(sensors, self.failure)))
        if self._pending or affordable <= SCENARIOS:
            return self
        thorough = copy.copy(self)
        thorough._empty = self._start(self.seed, self.real, min(affordable, _MOST_SCENARIOS))
        return thorough

    def options(self, sites: Sites, points: Tensor | None = None) -> Measurements:
        """The sites' sensors, at their own positions or moved to ``points`` in the unit box."""
        return Measurements.of(self.belief.sense(sites, points), self.target)

    def loss(self, layout: Measurements, fresh: bool = False) -> Tensor:
        """``fresh`` takes scenarios that no layout was fitted to."""
        terms = self._terms(layout, self._fresh if fresh else self._empty)
        return torch.stack(
            [weight * (-each.information() if self._by_information else each.error()) for weight, each in terms]
        ).sum()

    def error(self, layout: Measurements) -> float:
        error = sum(chance * float(each.error()) for chance, each in self._outcomes(layout, self._fresh))
        return error if self.belief.is_exact or self._pending else error / float(self._fresh.error())

    def overconfidence(self, layout: Measurements) -> float:
        """The error in the belief's real runs, over the one that it expects."""
        sensors = self._with_installed(layout)
        return float(self._start(self.seed, True).add(sensors).error() / self._fresh.add(sensors).error())

    def gains(self, layout: Measurements, options: Measurements, among: np.ndarray) -> np.ndarray:
        """Simulated afresh: in the scenarios that the layout was fitted to, every change looks worse."""
        start = self._start(self.seed + 1, False, SCENARIOS // 4)
        return self._gains(self._terms(layout, start), options, among, SCENARIOS // 4)

    def best_addition(
        self, layout: Measurements, options: Measurements, among: np.ndarray, costs: np.ndarray | None = None
    ) -> int:
        looks = (self.scenarios // 16, self.scenarios // 4, self.scenarios)
        return best_by_screening(self.gains_in_scenarios(layout, options), looks, among, costs)

    def gains_in_scenarios(self, layout: Measurements, options: Measurements) -> Gains:
        return partial(self._gains, self._terms(layout, self._empty), options)

    def information(self, layout: Measurements) -> float:
        starts = self._signed(self._start(self.seed + 1, False))
        after, before = (
            sum(sign * float(start.add(self._with_installed(each)).information()) for sign, start in starts)
            for each in (layout, layout[:0])
        )
        return max(0.0, after - before)

    def _gains(
        self, terms: list[tuple[float, Forecast]], options: Measurements, among: np.ndarray, scenarios: int
    ) -> np.ndarray:
        some = torch.as_tensor(among, device=options.mean.device)
        total = torch.zeros(len(some), device=some.device)
        for weight, forecast in terms:
            screen = Screen(forecast, scenarios)
            gains = screen.information_gains if self._by_information else screen.error_gains
            total += weight * gains(options, some)
        return total.nan_to_num(-torch.inf).cpu().double().numpy()

    @cached_property
    def _fresh(self) -> Forecast:
        return self._start(self.seed + 1, self.real)

    def _start(self, seed: int, real: bool, scenarios: int = SCENARIOS) -> Forecast:
        start = Forecast.without_sensors(self.belief.log_weights, self.target, seed, scenarios, real)
        for read in self._pending:
            start = start.given(read)
        return start if self._conditions is None else start.add(self._conditions)

    def _signed(self, start: Forecast) -> list[tuple[float, Forecast]]:
        """I(goal; y) = I(all; y) - I(all; y | goal): all else is a nuisance. The second start has read the goal."""
        if not self._has_nuisance:
            return [(1.0, start)]
        moments = self.target.moments
        precision = (moments.nugget + 1e-6 * self.target.variance.mean() / len(moments.nugget)).rsqrt()[:, None]
        rows = (
            (moments.mean * precision[:, 0])[:, None],
            (moments.scatter * precision)[:, None],
            (moments.basis * precision)[None, None],
        )
        noise = torch.diag_embed(torch.ones_like(rows[0][:1]))
        return [(1.0, start), (-1.0, start.add(Measurements.with_noise(*rows, noise, noise[..., :0], self.target)))]

    def _terms(self, layout: Measurements, start: Forecast) -> list[tuple[float, Forecast]]:
        starts = self._signed(start) if self._by_information else [(1.0, start)]
        return [(sign * chance, each) for sign, own in starts for chance, each in self._outcomes(layout, own)]

    def _with_installed(self, layout: Measurements) -> Measurements:
        return layout if self._installed is None else self._installed.join(layout)

    def _outcomes(self, layout: Measurements, start: Forecast) -> list[tuple[float, Forecast]]:
        """A forecast for each set of sensors that may be left working, with its chance."""
        sensors = self._with_installed(layout)
        return [(chance, start.add(sensors[working])) for chance, working in survivors(len(sensors), self.failure)]


def _read_conditions(belief: Belief) -> Sensed:
    moments = belief.moments(CONDITIONS, belief.scalings[CONDITIONS].points())
    variance = moments.nugget.new_full((1, len(moments.nugget), 1), _CONDITIONS_NOISE**2)
    return Sensed(moments, variance, variance.new_zeros(*variance.shape, 0))


def survivors(count: int, failure: float) -> list[tuple[float, list[int]]]:
    """All sets of a few sensors; of more, a stratified sample in which every sensor is lost about equally often."""
    if not failure or not count:
        return [(1.0, list(range(count)))]
    if 2**count <= _FAILURE_SAMPLES:
        sets = [list(each) for size in range(count + 1) for each in itertools.combinations(range(count), size)]
        return [((1 - failure) ** len(each) * failure ** (count - len(each)), each) for each in sets]
    at_most = bdtr(np.arange(count + 1), count, failure)
    losses = np.searchsorted(
        at_most, at_most[0] + (1 - at_most[0]) * (np.arange(_FAILURE_SAMPLES) + 0.5) / _FAILURE_SAMPLES
    )
    generator = np.random.default_rng(0)
    lost_so_far = np.zeros(count)
    outcomes = [(float(at_most[0]), list(range(count)))]
    for lost in losses:
        order = np.argsort(lost_so_far + generator.random(count))
        lost_so_far[order[:lost]] += 1
        outcomes.append((float(1 - at_most[0]) / _FAILURE_SAMPLES, sorted(order[lost:].tolist())))
    return outcomes
