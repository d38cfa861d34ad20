"""The error to expect from several windows, by inferring cases that the model itself draws."""

import numpy as np
import torch

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR
from fnc_lightning.cores import side_by_side
from fnc_lightning.design.goals import goal_variables
from fnc_lightning.design.monitoring import goal_weights
from fnc_lightning.design.planner import Planner
from fnc_lightning.design.scenarios import expected_conditions
from fnc_lightning.inference.pooled import Particles
from fnc_lightning.inference.prior import Prior
from fnc_lightning.inference.windows import Windows
from fnc_lightning.progress import progress
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites

__all__ = ["simulated_error"]

_CASES = 64
_CHAINS = 64
_MOST_WINDOWS = 16  # That are simulated. Each then stands for several.


@torch.no_grad()
def simulated_error(planner: Planner, sites: Sites, windows: int) -> tuple[float, float]:
    """The mean posterior variance of a goal of hidden numbers, and its standard error, with installed sensors."""
    surrogate = planner.surrogate
    existing = planner.constraints.existing
    sites = existing.join(sites) if existing else sites
    scaling = surrogate.scalings[SOLUTION]
    readings = Readings.of(
        sites, scaling.space.from_model(scaling.mean_at(scaling.points(sites.positions)).cpu().numpy())
    )
    generator = np.random.default_rng([planner.seed, 7])
    prior = Prior.of(surrogate)
    count = min(windows, _MOST_WINDOWS)
    conditions = np.empty((_CASES * count, 0))
    if CONDITIONS in surrogate.spaces:
        known = surrogate.scalings[CONDITIONS]
        scaled = expected_conditions(surrogate, planner.schedule, _CASES * count, generator)
        conditions = generator.permutation(known.in_units(scaled, known.points())[:, 0])
    weights = goal_weights(surrogate.scalings[VECTOR], goal_variables(surrogate.spaces, planner.goal))
    truths = prior.vectors(*prior.sample(_CASES, generator))
    tables = np.split(conditions, _CASES)

    def error_in(case: int) -> float:
        own = np.random.default_rng([planner.seed, 8, case])
        draws = torch.Generator(surrogate.device).manual_seed(int(own.integers(2**40)))
        simulated = Windows(surrogate, Evidence((readings,) * count, tables[case])).simulated(truths[case], draws)
        particles = Particles(simulated, _CHAINS, own, repeats=windows / count)
        return float((particles.evenly(256) * weights).var(0).sum())

    errors = list(progress(side_by_side(error_in, range(_CASES)), "Checking the forecast", _CASES, share=0.7))
    return float(np.mean(errors)), float(np.std(errors) / _CASES**0.5)
