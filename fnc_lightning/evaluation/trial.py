"""Try a way of placing sensors on cases whose truth is known."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.goals import DETECTION
from fnc_lightning.design.planner import Planner
from fnc_lightning.design.rounds import Rounds
from fnc_lightning.errors import InputError
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.footprint import bias_groups
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites

__all__ = ["DESIGNS", "Experiment"]

DESIGNS = ("batch", "adaptive", "qmc", "random", "none")


@dataclass
class Experiment:
    """One design, on one set of cases. Designs with the same seed see the same noise, sensor by sensor.

    Attributes:
        planner: With no readings. Its existing sensors are read too.
        cases: The truths.
        design: One of `DESIGNS`. With ``none``, only the existing sensors are read.
        sensors: How many to place.
        round_size: How many an adaptive design places between readings.
        refine: Whether a model that has networks for layouts uses them.
        cases_a_layout: So many in a row share a scattered layout, and so the work on it.
    """

    planner: Planner
    cases: Cases
    design: str = "batch"
    sensors: int = 0
    round_size: int = 1
    refine: bool = True
    cases_a_layout: int = 1

    def __post_init__(self) -> None:
        if self.design not in DESIGNS:
            raise InputError(f"The design is {self.design!r}, but must be one of {', '.join(DESIGNS)}.")
        if self.design == "adaptive" and self.planner.goal == DETECTION:
            raise InputError("Sensors for detection must stand before the event, so they cannot be placed adaptively.")
        if self.design == "adaptive" and self.cases.later:
            raise InputError("An adaptive design would need fresh windows for each round. Score it with --windows 1.")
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
        readings = self._read(case, 0, existing) if existing else planner.readings
        if self.design == "none":
            return readings
        planner = self._where_known(planner, case)
        if self.design != "adaptive":
            first = replace(planner, seed=planner.seed - case % self.cases_a_layout)
            sites = self.layout if self.design == "batch" else first.scatter(self.sensors, self.design)
            return readings.join(self._read(case, len(readings), sites))
        same_places = self.cases.readable(case) is self.cases.readable()
        if same_places and not existing:
            rounds = replace(self._opening, planner=planner)
        else:
            planner = replace(
                planner, evidence=Evidence.snapshot(readings), constraints=replace(planner.constraints, existing=None)
            )
            rounds = self._asking(Rounds(planner, self.sensors, self.layout if same_places else None))
        while rounds.to_come and (asked := rounds.asked):
            read = self._read(case, len(rounds.planner.readings), asked)
            rounds.tell(Evidence.snapshot(read, self.cases.conditions(case)[0]), asked)
            self._asking(rounds)
        return rounds.planner.readings

    def posterior(self, case: int, readings: Readings | None = None) -> Posterior:
        planner = self._planner(case)
        readings = self.readings(case) if readings is None else readings
        # A network for each case's own layout would take seconds a case.
        refine = self.refine and self.design in ("batch", "none") and readings.sites.key == self._fixed.key
        return Posterior(
            planner.surrogate, self.evidence(case, readings), planner.sampler, planner.seed, planner.discount, refine
        )

    def evidence(self, case: int, first: Readings) -> Evidence:
        """The same sensors, read in the case's later windows too."""
        later = (self._read(case, 0, first.sites, window) for window in range(1, 1 + len(self.cases.later)))
        return Evidence((first, *later), self.cases.conditions(case))

    @cached_property
    def _fixed(self) -> Sites:
        existing = self.planner.constraints.existing or Sites.empty(self.planner.surrogate.spaces[SOLUTION])
        return existing.join(self.layout) if self.design == "batch" else existing

    @cached_property
    def _opening(self) -> Rounds:
        """With nothing read yet, the first round is the same for all cases."""
        return self._asking(Rounds(self._where_known(self.planner, None), self.sensors))

    def _asking(self, rounds: Rounds) -> Rounds:
        if rounds.to_come:
            rounds.ask(min(self.round_size, rounds.to_come))
        return rounds

    def _planner(self, case: int) -> Planner:
        surrogate = self.planner.surrogate.knowing(self.cases.driving_noise(case))
        return replace(self.planner, surrogate=surrogate, seed=self.planner.seed * 1_000_003 % 2**31 + case)

    def _where_known(self, planner: Planner, case: int | None) -> Planner:
        """Keep sensors to the points where stored runs have a true value to give."""
        positions = self.cases.readable(case)
        on_stations = planner.surrogate.spaces[SOLUTION].stations is not None
        if positions is None or planner.constraints.candidates is not None or planner.contrastive or on_stations:
            return planner
        candidates = Sites.of(positions, planner.sensor)
        return replace(planner, constraints=replace(planner.constraints, candidates=candidates))

    def _read(self, case: int, earlier: int, sites: Sites, window: int = 0) -> Readings:
        """The sensors that follow so many ``earlier`` ones. Their biases are the same in every window."""
        space = self.planner.surrogate.spaces[SOLUTION]
        generator = np.random.default_rng([self.planner.seed, 3, case, window])
        normal = generator.standard_normal((earlier + len(sites), space.channels))[earlier:]
        groups = bias_groups(sites, space)
        biases = np.random.default_rng([self.planner.seed, 6, case, earlier]).standard_normal(groups.max(initial=0) + 1)
        true = (self.cases, *self.cases.later)[window].sense(case, sites)
        return Readings.of(sites, sites.observation.simulate(true, normal, biases[groups]))
