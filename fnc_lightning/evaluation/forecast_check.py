"""Hold a layout's forecast against what inference achieves on runs that the model was not fitted to."""

import math
from dataclasses import replace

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
from fnc_lightning.inference.refinement import Refinement
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.progress import progress
from fnc_lightning.sensors.sites import Sites

__all__ = ["class_information", "forecast_exponent"]

_LEAST_CASES, _SAMPLED_CASES, _CHAINS, _POINTS = 20, 96, 64, 256
_DOUBT = 0.3  # How far off, in the logarithm, a mixture's forecast is expected to be before it is checked.


def forecast_exponent(planner: Planner, sites: Sites) -> float:
    r"""The power that takes the forecast error of these sensors to the measured one, and leaves 0 and 1 as they are.

    The log of their ratio, with the standard error :math:`s`, is shrunk by :math:`\tau^2 / (\tau^2 + s^2)`, where
    :math:`\tau` is the doubt in the forecast. So a few noisy cases barely move it. Without the local mixture, a
    network or a warp, the forecast is of the very model that infers, and stays.
    """
    surrogate, bank = planner.surrogate, planner.surrogate.bank
    variables = goal_variables(surrogate.spaces, planner.goal)
    warped = any(
        each.transform.warps
        for space in surrogate.spaces.values()
        for each in space.variables
        if each.name in variables
    )
    doubtful = (planner.is_local or surrogate.refines or warped) and planner.goal != DETECTION
    if not doubtful or len(planner.readings) or bank is None or bank.unseen < _LEAST_CASES:
        return 1.0
    trial, tallies = _held_out(planner, sites)
    factors = dict.fromkeys(variables, 1.0)
    if surrogate.refines and VECTOR in variables.values():
        refinement = Refinement.of(surrogate, trial.readings(0).sites)
        factors |= {
            name: each * refinement.luck[name] for name, each in refinement.error_ratios.items() if name in factors
        }
    (measured, error), forecast = mean_error(tallies, factors), planner.error_if_none_fails(sites)
    if not measured or error is None or not 0 < forecast < 0.99:
        return 1.0
    trust = _DOUBT**2 / (_DOUBT**2 + (error / measured) ** 2)
    return max(1e-3, 1 + trust * math.log(measured / forecast) / math.log(forecast))


def class_information(planner: Planner, sites: Sites) -> float | None:
    """For a goal of one category: its entropy less the held-out log loss. Gaussians would promise far more."""
    surrogate, variables = planner.surrogate, goal_variables(planner.surrogate.spaces, planner.goal)
    if list(variables.values()) != [VECTOR] or len(planner.readings) or surrogate.bank is None:
        return None
    (name,), space = variables, surrogate.spaces[VECTOR]
    if not next(each for each in space.variables if each.name == name).transform.classes or not surrogate.bank.unseen:
        return None
    entropy = entr(surrogate.mean_run(VECTOR)[0, space.model_slices[name]].clamp(min=0).cpu().numpy()).sum()
    return max(0.0, float(entropy - np.mean([each.at_nodes[name].log_loss for each in _held_out(planner, sites)[1]])))


def _held_out(planner: Planner, sites: Sites) -> tuple[Experiment, list[Tally]]:
    surrogate, bank = planner.surrogate, planner.surrogate.bank
    assert bank is not None
    variables = goal_variables(surrogate.spaces, planner.goal)
    runs = bank.in_units(surrogate.scalings, slice(-bank.unseen, None))
    cases = Cases(runs.select(slice(_SAMPLED_CASES if surrogate.latent_size else None)))
    trial = replace(
        Experiment.of_layout(replace(planner, sampler=TemperedSampler(_CHAINS)), sites, cases), refine=False
    )
    only = {
        field: np.flatnonzero(in_region(surrogate.spaces[field], planner.constraints.region))
        for field in variables.values()
    }
    tallies = [
        tally(trial.posterior(case), cases, case, _POINTS, only)
        for case in progress(range(len(cases)), "Checking the forecast")
    ]
    return trial, tallies
