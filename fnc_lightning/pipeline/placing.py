"""Layouts whose forecast has been checked, and what each sensor of one is worth."""

from dataclasses import replace

import pandas as pd

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.goals import goal_text
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.planner import Planner
from fnc_lightning.errors import InputError
from fnc_lightning.evaluation.forecast_check import ForecastCheck
from fnc_lightning.io.layout_files import sites_table
from fnc_lightning.sensors.sites import Sites

__all__ = ["checked_layout", "reaching", "worth_table"]

_ATTEMPTS = 4


def checked_layout(planner: Planner, sites: Sites, ranked: bool = True) -> Layout:
    layout = planner.describe(sites, ranked)
    check = ForecastCheck(planner, layout.sites)
    if (information := check.class_information()) is not None:
        layout = replace(layout, information_gain=information)
    return replace(layout, expected_error=layout.expected_error.clip(0) ** check.exponent())


def reaching(planner: Planner, error: float, most: int | None) -> Layout:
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
    exponent, (without, alone) = ForecastCheck(planner, sites).exponent(), planner.worth(sites)
    table = sites_table(sites, planner.surrogate.spaces[SOLUTION])
    table = table.assign(error_without=without.clip(0) ** exponent, error_alone=alone.clip(0) ** exponent)
    table.attrs = {"goal": goal_text(planner.goal), "error": max(planner.error(sites), 0) ** exponent}
    return table
