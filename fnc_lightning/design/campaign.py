"""Adaptive design: ask where to read next, tell what was read."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.planner import Planner
from fnc_lightning.design.rounds import Rounds
from fnc_lightning.design.storage import load_rounds, save_rounds
from fnc_lightning.errors import warn_all
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.io.evidence_arrays import evidence_at
from fnc_lightning.sensors.instrument import Instrument
from fnc_lightning.sensors.noise import Noise
from fnc_lightning.sensors.sites import Sites, as_positions

__all__ = ["Campaign"]


class Campaign:
    """Sensors placed a few at a time, each in the light of the readings so far. `Model.campaign` starts one."""

    def __init__(self, rounds: Rounds) -> None:
        self._rounds = rounds
        self._posterior: Posterior | None = None

    @property
    def _planner(self) -> Planner:
        return self._rounds.planner

    @property
    def positions(self) -> np.ndarray:
        """Of the readings so far, ``(sensors, dims)``."""
        return self._planner.surrogate.spaces[SOLUTION].as_stored(self._planner.readings.positions)

    @property
    def values(self) -> np.ndarray:
        return self._planner.readings.values

    @property
    def budget(self) -> float | None:
        """What is left of it."""
        return self._planner.constraints.budget

    @property
    def route_length(self) -> float | None:
        """What is left of it."""
        route = self._planner.constraints.route
        return None if route is None else route.length

    @property
    def posterior(self) -> Posterior:
        """It has no network for the layout, which changes in every round."""
        if self._posterior is None:
            planner = self._planner
            self._posterior = Posterior(
                planner.surrogate, planner.evidence, planner.sampler, planner.seed, planner.discount, refine=False
            )
            warn_all(self._posterior.warnings)
        return self._posterior

    @property
    def expected_error(self) -> float:
        """The goal's unexplained variance left by the readings so far, and by any installed sensors once read."""
        return self._planner.error(Sites.empty(self._planner.surrogate.spaces[SOLUTION]))

    def ask(self, sensors: int = 1) -> np.ndarray:
        """Where to read next, ``(sensors, dims)``. Nothing is spent until readings are told."""
        asked = self._rounds.ask(sensors)
        warn_all(self._planner.warnings)
        return self._planner.surrogate.spaces[SOLUTION].as_stored(asked.positions)

    def tell(self, positions: ArrayLike, values: ArrayLike, noise: Noise | None = None, conditions: Any = None) -> None:
        """Add readings, from anywhere in the domain. A failed sensor's values are NaN.

        Args:
            positions: ``(sensors, dims)``.
            values: ``(sensors, variables)``, or ``(windows, sensors, variables)`` for windows of their own.
            noise: By default that of the candidate or installed sensor at each position, or else the campaign's.
            conditions: By name, a value or one for each window.
        """
        planner = self._planner
        space = planner.surrogate.spaces[SOLUTION]
        constraints = planner.constraints
        sites = Sites.of(as_positions(positions, space, "reading"), planner.sensor)
        for known in (constraints.candidates, self._rounds.asked, constraints.existing):
            if known:
                matches = space.domain.coincide(sites.positions, known.positions)
                rows = np.where(matches.any(1), len(sites) + matches.argmax(1), np.arange(len(sites)))
                sites = replace(sites.join(known).select(rows), positions=sites.positions)
        before = np.concatenate([planner.readings.positions, (constraints.existing or Sites.empty(space)).positions])
        new = ~space.domain.coincide(sites.positions, before).any(1)
        sensors = replace(sites, observation=Instrument(noise).over(sites.observation, space))
        evidence = evidence_at(planner.surrogate.spaces, sensors, values, conditions)
        self._rounds.tell(evidence, sites.select(new))  # What is installed, or read again, is not bought again.
        self._posterior = None

    def save(self, folder: str | Path) -> None:
        """Write everything, the model included, to a folder. An earlier save of a campaign is replaced."""
        save_rounds(self._rounds, Path(folder))

    @classmethod
    def load(cls, folder: str | Path, accelerator: str = "auto") -> "Campaign":
        return cls(load_rounds(Path(folder), accelerator))
