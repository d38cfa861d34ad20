"""Layouts whose forecast has been checked, and what each sensor of one is worth."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION
from fnc_lightning.design.goals import DETECTION, goal_text
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.planner import Planner
from fnc_lightning.design.schedule import MOST_WINDOWS
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.evaluation.forecast_check import ForecastCheck
from fnc_lightning.evaluation.window_forecast import simulated_error
from fnc_lightning.inference.routes import pools_by_particles
from fnc_lightning.io.layout_files import sites_table
from fnc_lightning.progress import part
from fnc_lightning.sensors.sites import Sites

__all__ = ["checked_layout", "error_by_windows", "placed", "worth_table"]

_ATTEMPTS = 4


@part()
def placed(planner: Planner, sensors: int | None, target_error: float | None, design: str) -> Layout:
    if design not in ("batch", "qmc", "random"):
        raise InputError(f"The design is {design!r}, but must be batch, qmc or random.")
    if sensors is not None and target_error is None:
        with part(0.65):
            sites = planner.optimise(sensors) if design == "batch" else planner.scatter(sensors, design)
        layout = checked_layout(planner, sites, ranked=design == "batch")
    elif design != "batch" or (target_error is None and planner.constraints.budget is None):
        raise InputError("Say how many sensors to place or, for a batch design, give a budget or a target error.")
    elif target_error is None:
        layout = checked_layout(planner, planner.spend_budget())
    else:
        layout = _reaching(planner, target_error, sensors)
    warn_all(planner.warnings)
    return layout


def checked_layout(planner: Planner, sites: Sites, ranked: bool = True) -> Layout:
    layout = planner.describe(sites, ranked)
    check = ForecastCheck(planner, layout.sites)
    if (information := check.class_information()) is not None:
        layout = replace(layout, information_gain=information)
    return replace(layout, expected_error=layout.expected_error.clip(0) ** check.exponent())


def error_by_windows(planner: Planner, layout: Layout) -> dict[int, float]:
    """The layout's forecast for fewer windows than planned and for more; empty where windows are not at issue."""
    planned = planner.question.windows
    if planner.goal == DETECTION or (planned == 1 and CONDITIONS not in planner.surrogate.spaces):
        return {}
    errors = {planned: float(layout.expected_error[-1])}
    counts = np.geomspace(1, min(max(4 * planned, 16), MOST_WINDOWS), 5).round().astype(int).tolist()
    for windows in (count for count in counts if not planned / 1.5 < count < 1.5 * planned):
        other = replace(planner, schedule=replace(planner.schedule, windows=windows))
        if other.question.windows != windows:
            return {}
        if other.question.by_scenarios or (windows > 1 and pools_by_particles(planner.surrogate)):
            errors[windows] = simulated_error(other, layout.sites, windows)[0]
        else:
            errors[windows] = other.error(layout.sites)
    return dict(sorted(errors.items()))


def _reaching(planner: Planner, error: float, most: int | None) -> Layout:
    """Search for a lower error than is asked for, where the check shows that the forecast promises too much."""
    wanted = error
    for _ in range(_ATTEMPTS):
        layout = checked_layout(planner, planner.reach(wanted, most))
        if layout.expected_error[-1] <= error:
            return layout
        wanted = planner.error(layout.sites) * error / layout.expected_error[-1]
    raise InputError(
        f"The target error of {error:g} is out of reach: "
        f"{len(layout)} sensors leave {layout.expected_error[-1]:.3g} in held-out runs."
    )


def worth_table(planner: Planner, sites: Sites) -> pd.DataFrame:
    exponent = ForecastCheck(planner, sites).exponent()
    (without, alone) = planner.worth(sites)
    table = sites_table(sites, planner.surrogate.spaces[SOLUTION])
    table = table.assign(error_without=without.clip(0) ** exponent, error_alone=alone.clip(0) ** exponent)
    table.attrs = {"goal": goal_text(planner.goal), "error": max(planner.error(sites), 0) ** exponent}
    warn_all(planner.warnings)
    return table
