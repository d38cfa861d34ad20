"""Hold a layout's forecast against what inference achieves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import entr

from fnc_lightning.core.ensemble import VECTOR
from fnc_lightning.design.goals import DETECTION, goal_variables
from fnc_lightning.design.planner import Planner
from fnc_lightning.design.target import in_region
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.evaluation.scores import Scoring, mean_error
from fnc_lightning.evaluation.tally import Tally
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.evaluation.window_forecast import simulated_error
from fnc_lightning.inference.routes import pools_by_particles
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.sensors.sites import Sites

__all__ = ["ForecastCheck"]

_LEAST_CASES = 20
_SAMPLED_CASES = 96
_CHAINS = 64
_POINTS = 256
_DOUBT = 0.3  # How far off, in the logarithm, a forecast for a snapshot is expected to be before it is checked.
_DOUBT_OF_WINDOWS = 1.0


@dataclass(frozen=True)
class ForecastCheck:
    """Of a planner's forecast for some sensors. Its trials are run once, and only if they are needed."""

    planner: Planner
    sites: Sites

    def exponent(self) -> float:
        r"""The power that takes the forecast error to the measured one, and leaves 0 and 1 as they are.

        The log of their ratio, with the standard error :math:`s`, is shrunk by :math:`\tau^2 / (\tau^2 + s^2)`, where
        :math:`\tau` is the doubt in the forecast. So a few noisy cases barely move it.
        """
        planner = self.planner
        if planner.goal == DETECTION or len(planner.readings):
            return 1.0
        measured, error = self._on_unseen_runs() if self._runs_are_typical else self._on_drawn_cases()
        if not measured or error is None or not 0 < (forecast := planner.error_if_none_fails(self.sites)) < 0.99:
            return 1.0
        doubt = _DOUBT if self._runs_are_typical else _DOUBT_OF_WINDOWS
        trust = doubt**2 / (doubt**2 + (error / measured) ** 2)
        return max(1e-3, 1 + trust * math.log(measured / forecast) / math.log(forecast))

    def class_information(self) -> float | None:
        """For a goal of one category: its entropy less the held-out log loss. Gaussians would promise far more."""
        surrogate = self.planner.surrogate
        if list(self._variables.values()) != [VECTOR] or len(self.planner.readings) or surrogate.bank is None:
            return None
        (name,) = self._variables
        space = surrogate.spaces[VECTOR]
        if not next(each for each in space.variables if each.name == name).transform.classes:
            return None
        entropy = float(entr(surrogate.mean_run(VECTOR)[0, space.model_slices[name]].clamp(min=0).cpu().numpy()).sum())
        if not (surrogate.bank.unseen and self._runs_are_typical):
            return min(entropy, self.planner.describe(self.sites, ranked=False).information_gain)
        return max(0.0, float(entropy - np.mean([each.at_nodes[name].log_loss for each in self._tallies])))

    @property
    def _variables(self) -> dict[str, str]:
        return goal_variables(self.planner.surrogate.spaces, self.planner.goal)

    @property
    def _runs_are_typical(self) -> bool:
        """Whether a held-out run is a case like those that the sensors will meet."""
        planner = self.planner
        snapshot = planner.question.windows == 1 and planner.schedule.conditions is None
        return snapshot and planner.surrogate.calibration is None

    def _on_drawn_cases(self) -> tuple[float | None, float | None]:
        """Other forecasts are in closed form."""
        question = self.planner.question
        pooled = question.by_scenarios or (question.windows > 1 and pools_by_particles(self.planner.surrogate))
        return simulated_error(self.planner, self.sites, question.windows) if pooled else (None, None)

    def _on_unseen_runs(self) -> tuple[float | None, float | None]:
        """Without the local mixture, a network or a warp, the forecast is of the very model that infers, and stays."""
        surrogate = self.planner.surrogate
        variables = [each for space in surrogate.spaces.values() for each in space.variables]
        warped = any(each.transform.warps for each in variables if each.name in self._variables)
        doubtful = not self.planner.forecast_is_exact or surrogate.refiner or warped
        if not doubtful or surrogate.bank is None or surrogate.bank.unseen < _LEAST_CASES:
            return None, None
        factors = dict.fromkeys(self._variables, 1.0)
        if surrogate.refiner and VECTOR in self._variables.values():
            ratios = surrogate.refiner.error_ratios(self._trial.evidence(0, self._trial.readings(0)))
            factors |= {name: ratio for name, ratio in ratios.items() if name in factors}
        return mean_error(self._tallies, factors)

    @cached_property
    def _trial(self) -> Experiment:
        surrogate = self.planner.surrogate
        assert surrogate.bank is not None
        runs = surrogate.bank.in_units(surrogate.scalings, slice(-surrogate.bank.unseen, None))
        cases = Cases(runs.select(slice(_SAMPLED_CASES if surrogate.is_sampled else None)))
        planner = replace(self.planner, sampler=TemperedSampler(_CHAINS))
        return replace(Experiment.of_layout(planner, self.sites, cases), refine=False)

    @cached_property
    def _tallies(self) -> list[Tally]:
        spaces = self.planner.surrogate.spaces
        region = self.planner.constraints.region
        only = {field: np.flatnonzero(in_region(spaces[field], region)) for field in self._variables.values()}
        return Scoring(self._trial, "Checking the forecast", _POINTS, only).tallies(len(self._trial.cases))
