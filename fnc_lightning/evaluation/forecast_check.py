"""Hold a layout's forecast against what inference achieves on runs that the model was not fitted to."""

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
from fnc_lightning.evaluation.scores import mean_error
from fnc_lightning.evaluation.tally import Tally, tally
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.progress import progress
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.sites import Sites

__all__ = ["ForecastCheck"]

_LEAST_CASES, _SAMPLED_CASES, _CHAINS, _POINTS = 20, 96, 64, 256
_DOUBT = 0.3  # How far off, in the logarithm, a mixture's forecast is expected to be before it is checked.


@dataclass(frozen=True)
class ForecastCheck:
    """Of a planner's forecast for some sensors. Its trials are run once, and only if they are needed."""

    planner: Planner
    sites: Sites

    def exponent(self) -> float:
        r"""The power that takes the forecast error to the measured one, and leaves 0 and 1 as they are.

        The log of their ratio, with the standard error :math:`s`, is shrunk by :math:`\tau^2 / (\tau^2 + s^2)`, where
        :math:`\tau` is the doubt in the forecast. So a few noisy cases barely move it. Without the local mixture, a
        network or a warp, the forecast is of the very model that infers, and stays.
        """
        surrogate, bank = self.planner.surrogate, self.planner.surrogate.bank
        variables = goal_variables(surrogate.spaces, self.planner.goal)
        warped = any(
            each.transform.warps
            for space in surrogate.spaces.values()
            for each in space.variables
            if each.name in variables
        )
        doubtful = (
            not self.planner.forecast_is_exact or surrogate.refiner or warped
        ) and self.planner.goal != DETECTION
        if not doubtful or len(self.planner.readings) or bank is None or bank.unseen < _LEAST_CASES:
            return 1.0
        trial, tallies = self._held_out
        factors = dict.fromkeys(variables, 1.0)
        if surrogate.refiner and VECTOR in variables.values():
            ratios = surrogate.refiner.error_ratios(Evidence.snapshot(trial.readings(0)))
            factors |= {name: ratio for name, ratio in ratios.items() if name in factors}
        (measured, error), forecast = mean_error(tallies, factors), self.planner.error_if_none_fails(self.sites)
        if not measured or error is None or not 0 < forecast < 0.99:
            return 1.0
        trust = _DOUBT**2 / (_DOUBT**2 + (error / measured) ** 2)
        return max(1e-3, 1 + trust * math.log(measured / forecast) / math.log(forecast))

    def class_information(self) -> float | None:
        """For a goal of one category: its entropy less the held-out log loss. Gaussians would promise far more."""
        surrogate, variables = self.planner.surrogate, goal_variables(self.planner.surrogate.spaces, self.planner.goal)
        if list(variables.values()) != [VECTOR] or len(self.planner.readings) or surrogate.bank is None:
            return None
        (name,), space = variables, surrogate.spaces[VECTOR]
        classes = next(each for each in space.variables if each.name == name).transform.classes
        if not classes or not surrogate.bank.unseen:
            return None
        entropy = entr(surrogate.mean_run(VECTOR)[0, space.model_slices[name]].clamp(min=0).cpu().numpy()).sum()
        return max(0.0, float(entropy - np.mean([each.at_nodes[name].log_loss for each in self._held_out[1]])))

    @cached_property
    def _held_out(self) -> tuple[Experiment, list[Tally]]:
        surrogate, bank = self.planner.surrogate, self.planner.surrogate.bank
        assert bank is not None
        variables = goal_variables(surrogate.spaces, self.planner.goal)
        runs = bank.in_units(surrogate.scalings, slice(-bank.unseen, None))
        cases = Cases(runs.select(slice(_SAMPLED_CASES if surrogate.is_sampled else None)))
        planner = replace(self.planner, sampler=TemperedSampler(_CHAINS))
        trial = replace(Experiment.of_layout(planner, self.sites, cases), refine=False)
        only = {
            field: np.flatnonzero(in_region(surrogate.spaces[field], self.planner.constraints.region))
            for field in variables.values()
        }
        tallies = [
            tally(trial.posterior(case), cases, case, _POINTS, only)
            for case in progress(range(len(cases)), "Checking the forecast")
        ]
        return trial, tallies
