"""Try a way of placing sensors on cases whose truth is known."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.data.cases import Cases
from fnc_lightning.data.ensemble import SOLUTION
from fnc_lightning.data.readings import Readings, Sites
from fnc_lightning.design.planner import Planner
from fnc_lightning.errors import InputError
from fnc_lightning.inference.posterior import Posterior

__all__ = ["DESIGNS", "RANK_BINS", "SUMS", "Experiment", "tally"]

DESIGNS = ("batch", "adaptive", "qmc", "random", "none")
SUMS = ("error", "variance", "norm", "points", "covered", "crps", "points_between", "covered_between")
RANK_BINS = 10


@dataclass
class Experiment:
    """One design, on one set of cases. Designs with the same seed see the same noise, sensor by sensor.

    Attributes:
        planner: With no readings. Its existing sensors are read too.
        cases: The truths.
        design: One of `DESIGNS`. With ``none``, only the existing sensors are read.
        sensors: How many to place.
        round_size: How many an adaptive design places between readings.
    """

    planner: Planner
    cases: Cases
    design: str = "batch"
    sensors: int = 0
    round_size: int = 1

    def __post_init__(self) -> None:
        if self.design not in DESIGNS:
            raise InputError(f"The design is {self.design!r}, but must be one of {', '.join(DESIGNS)}.")
        if self.round_size < 1:
            raise InputError(f"The round size is {self.round_size}, but must be 1 or more.")

    @cached_property
    def layout(self) -> Sites:
        """The batch design, which is the same for all cases."""
        return self._where_known(self.planner, None).optimise(self.sensors)

    @classmethod
    def of_layout(cls, planner: Planner, layout: Sites, cases: Cases) -> "Experiment":
        """Reads the existing sensors and these."""
        existing = planner.constraints.existing
        constraints = replace(planner.constraints, existing=existing.join(layout) if existing else layout)
        return cls(replace(planner, constraints=constraints), cases, "none")

    def readings(self, case: int) -> Readings:
        """Place the sensors and read them; the existing ones come first."""
        planner = self._planner(case)
        existing = planner.constraints.existing
        readings = self._read(case, planner.readings, existing) if existing else planner.readings
        if self.design == "none":
            return readings
        if self.design == "batch":
            return self._read(case, readings, self.layout)
        planner = self._where_known(planner, case)
        if self.design != "adaptive":
            return self._read(case, readings, planner.scatter(self.sensors, self.design))
        constraints, plan = replace(planner.constraints, existing=None), None
        same_places = self.cases.readable(case) is self.cases.readable()
        for done in range(0, self.sensors, self.round_size):
            planner = replace(planner, readings=readings, constraints=constraints)
            if done or not same_places:
                sites, plan = self._round(planner, done, plan)
            else:
                sites, plan = self._round(planner, 0, self.layout) if existing else self._opening
            constraints = constraints.after_buying(sites)
            readings = self._read(case, readings, sites)
        return readings

    def posterior(self, case: int, readings: Readings | None = None) -> Posterior:
        planner = self._planner(case)
        readings = self.readings(case) if readings is None else readings
        return Posterior(planner.surrogate, {SOLUTION: readings}, planner.sampler, planner.seed)

    @cached_property
    def _opening(self) -> tuple[Sites, Sites]:
        """With nothing read yet, the first round is the same for all cases."""
        return self._round(self._where_known(self.planner, None), 0, None)

    def _round(self, planner: Planner, done: int, plan: Sites | None) -> tuple[Sites, Sites]:
        count = min(self.round_size, self.sensors - done)
        return planner.next_round(count, self.sensors - done - count, plan)

    def _planner(self, case: int) -> Planner:
        surrogate = self.planner.surrogate.knowing(self.cases.driving_noise(case))
        return replace(self.planner, surrogate=surrogate, seed=self.planner.seed * 1_000_003 % 2**31 + case)

    def _where_known(self, planner: Planner, case: int | None) -> Planner:
        """Keep sensors to the points where stored runs have a true value to give."""
        positions = self.cases.readable(case)
        if positions is None or planner.constraints.candidates is not None or planner.contrastive:
            return planner
        candidates = Sites.alike(positions, planner.noise)
        return replace(planner, constraints=replace(planner.constraints, candidates=candidates))

    def _read(self, case: int, earlier: Readings, sites: Sites) -> Readings:
        shape = (len(earlier) + len(sites), sites.noise.shape[1])
        draws = np.random.default_rng([self.planner.seed, 3, case]).standard_normal(shape)[len(earlier) :]
        values = self.cases.read(case, sites.positions) + draws * np.where(np.isinf(sites.noise), np.nan, sites.noise)
        labels = tuple(f"reading {number + 1}" for number in range(len(sites)))
        return earlier.join(Readings(sites.positions, values, sites.noise, labels))


@torch.no_grad()
def tally(posterior: Posterior, cases: Cases, case: int, most_points: int) -> Tensor:
    """For each variable, the `SUMS` over its points and then its rank histogram, in the data's own units.

    A field with more than ``most_points`` is scored on a random subset, which is another in each case.
    """
    rows = []
    for name, scaling in posterior._surrogate.scalings.items():
        positions, values = cases.truth(case, name)
        some = np.sort(np.random.default_rng(case).permutation(len(positions))[:most_points])
        at_nodes = _compare(posterior, name, positions[some], values[some])
        between = cases.between_nodes(case, name)
        elsewhere = _compare(posterior, name, *between) if between else torch.zeros_like(at_nodes)
        for channels in scaling.space.slices.values():
            sums = at_nodes[channels].sum(0)
            sums[6:8] = elsewhere[channels, 3:5].sum(0)
            rows.append(sums)
    return torch.stack(rows)


def _compare(posterior: Posterior, field: str, positions: np.ndarray, values: np.ndarray) -> Tensor:
    """A row for each channel."""
    scaling = posterior._surrogate.scalings[field]
    all_points = scaling.points(positions)
    parts = []
    for points, raw in zip(all_points.split(1024), torch.as_tensor(values, device=all_points.device).split(1024)):
        truth, marginals = scaling.deviations(raw, points), posterior._marginals_at(field, points)
        known = truth.isfinite()
        varies = known & (scaling.interpolator.stencil(points).nearby(scaling.variance) > 1e-12)
        truth = truth.nan_to_num()
        rank = marginals.cdf(truth.flatten()).view_as(truth)
        zero, squared = torch.zeros_like(truth), scaling.scale.square()
        sums = [
            (marginals.mean.view_as(truth) - truth).square() * known * squared,
            truth.square() * squared,
            raw.double().nan_to_num().square(),
            varies,
            varies & (rank >= 0.05) & (rank <= 0.95),
            marginals.crps(truth.flatten()).view_as(truth) * varies * scaling.scale,
            zero,
            zero,
            *(varies & ((rank * RANK_BINS).clamp(max=RANK_BINS - 1).floor() == index) for index in range(RANK_BINS)),
        ]
        parts.append(torch.stack([each.double().sum(0) for each in sums], 1))
    return torch.stack(parts).sum(0)
