"""What a layout is chosen to minimise."""

import itertools

import numpy as np
import torch
from scipy.special import bdtr
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.belief import Belief
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.forecast import Forecast, Measurements
from fnc_lightning.sensors.readings import Sites

__all__ = ["Objective"]

_SCREENING_SCENARIOS, _FINALISTS = 64, 16  # All options get a rough look, and the best few an exact one.
_FAILURE_SAMPLES = 16  # Each costs a whole forecast.


class Objective:
    """The goal's expected unexplained variance or, for the joint, minus the expected information gain.

    Installed sensors count as part of every layout. Where sensors may fail, the loss is averaged over failures.
    """

    @torch.no_grad()
    def __init__(self, belief: Belief, goal: str, constraints: Constraints, seed: int) -> None:
        self.belief, self.goal, self.failure, self.seed = belief, goal, constraints.failure, seed
        self.scaling = belief.surrogate.scalings[SOLUTION]
        self.target = belief.target(goal, constraints.region)
        self._empty = Forecast.without_sensors(belief, self.target, seed)
        self._installed = self.options(constraints.existing) if constraints.existing else None
        self._by_information = goal == "joint" and constraints.region is None

    def options(self, sites: Sites, points: Tensor | None = None) -> Measurements:
        """The sites' sensors, at their own positions or moved to ``points`` in the unit box."""
        points = self.scaling.points(sites.positions) if points is None else points
        return Measurements.of(
            self.belief.moments(SOLUTION, points), self.scaling.observation(sites.noise), self.target
        )

    def forecast(self, layout: Measurements, fresh: bool = False) -> Forecast:
        """With no failure. ``fresh`` takes scenarios that no layout was fitted to."""
        return self._start(fresh).add(self._with_installed(layout))

    def loss(self, layout: Measurements, fresh: bool = False) -> Tensor:
        outcomes = self._outcomes(layout, fresh)
        return torch.stack(
            [chance * (-each.information() if self._by_information else each.error()) for chance, each in outcomes]
        ).sum()

    def error(self, layout: Measurements) -> float:
        """The expected unexplained variance, failures included."""
        return sum(chance * float(forecast.error()) for chance, forecast in self._outcomes(layout, True))

    def best_addition(self, layout: Measurements, options: Measurements, costs: Tensor | None = None) -> int:
        """The option that lowers the loss most or, given their costs, most for its cost."""
        outcomes = self._outcomes(layout)

        def gains(some: Tensor, scenarios: int) -> Tensor:
            chosen, total = options[some], torch.zeros(len(some), device=some.device)
            for chance, forecast in outcomes:
                if self._by_information:
                    total += chance * (forecast.informations(chosen, scenarios) - forecast.information())
                else:
                    total += chance * (forecast.error() - forecast.errors(chosen, scenarios))
            return total.nan_to_num(-torch.inf)

        finalists = torch.arange(len(options), device=self.belief.log_weights.device)
        scenarios = len(self._empty.labels)
        if scenarios > _SCREENING_SCENARIOS and len(options) > _FINALISTS:
            rough = gains(finalists, _SCREENING_SCENARIOS)
            rough = rough if costs is None else (rough - rough.min()) / costs
            finalists = rough.topk(_FINALISTS).indices
        exact = gains(finalists, scenarios)
        return int(finalists[(exact if costs is None else exact / costs[finalists]).argmax()])

    def information(self, layout: Measurements) -> float:
        """The expected information gain about the goal, in nats, beyond what installed sensors give."""
        return max(
            0.0, self._information(self._with_installed(layout)) - self._information(self._with_installed(layout[:0]))
        )

    def _information(self, sensors: Measurements) -> float:
        """I(goal; y) = I(all; y) - I(all; y | goal): the simulator's own randomness is a nuisance."""
        start = self._start(True)
        total = start.add(sensors).information()
        if self.goal != "parameter":
            return float(total)
        moments = self.target.moments
        precision = (moments.nugget + 1e-6 * self.target.variance.mean() / len(moments.nugget)).rsqrt()[:, None]
        scatter, basis = (moments.scatter * precision)[:, None], (moments.basis * precision)[None, None]
        cross = scatter @ moments.scatter.mT[:, None] + basis @ moments.basis.T
        knowing = start.add(Measurements((moments.mean * precision[:, 0])[:, None], scatter, basis, cross))
        return float(total - knowing.add(sensors).information() + knowing.information())

    def _start(self, fresh: bool) -> Forecast:
        return Forecast.without_sensors(self.belief, self.target, self.seed + 1) if fresh else self._empty

    def _with_installed(self, layout: Measurements) -> Measurements:
        return layout if self._installed is None else self._installed.join(layout)

    def _outcomes(self, layout: Measurements, fresh: bool = False) -> list[tuple[float, Forecast]]:
        """A forecast for each set of sensors that may be left working, with its chance."""
        sensors, start = self._with_installed(layout), self._start(fresh)
        return [(chance, start.add(sensors[working])) for chance, working in _survivors(len(sensors), self.failure)]


def _survivors(count: int, failure: float) -> list[tuple[float, list[int]]]:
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
    generator, lost_so_far = np.random.default_rng(0), np.zeros(count)
    outcomes = [(float(at_most[0]), list(range(count)))]
    for lost in losses:
        order = np.argsort(lost_so_far + generator.random(count))
        lost_so_far[order[:lost]] += 1
        outcomes.append((float(1 - at_most[0]) / _FAILURE_SAMPLES, sorted(order[lost:].tolist())))
    return outcomes
