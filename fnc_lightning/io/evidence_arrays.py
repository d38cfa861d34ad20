"""A user's arrays of readings and conditions, as evidence."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError
from fnc_lightning.io.sensor_files import read_conditions
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites

__all__ = ["conditions_table", "evidence_at"]


def conditions_table(spaces: Mapping[str, Space], conditions: Any) -> np.ndarray:
    """From a file, a data frame or a mapping; ``(rows, channels)``."""
    if CONDITIONS not in spaces:
        raise InputError("Conditions are given, but the model has none. Name them in training, with --condition.")
    return read_conditions(conditions, spaces[CONDITIONS])


def evidence_at(spaces: Mapping[str, Space], sites: Sites, values: Any, conditions: Any = None) -> Evidence:
    """The same sensors in every window. ``values`` has a leading dimension for the windows, if there are several."""
    space = spaces[SOLUTION]
    if _dimensions(values) < 3:
        windows = [Readings.at(space, sites, values)]
    else:
        windows = [_labelled(Readings.at(space, sites, each), number) for number, each in enumerate(values, 1)]
    if not windows:
        raise InputError("values holds no window.")
    if conditions is None:
        return Evidence(tuple(windows), np.empty((len(windows), 0)))
    table = conditions_table(spaces, conditions)
    if len(table) not in (1, len(windows)):
        raise InputError(
            f"The conditions have {len(table)} rows, and values has {len(windows)} windows. "
            "Give values the shape (windows, sensors, variables)."
        )
    return Evidence(tuple(windows), np.broadcast_to(table, (len(windows), table.shape[1])).copy())


def _dimensions(values: Any) -> int:
    try:
        return np.ndim(values)
    except ValueError:  # Rows of unequal length, which `Readings.at` refuses.
        return 0


def _labelled(readings: Readings, window: int) -> Readings:
    return replace(readings, labels=tuple(f"window {window}, {label}" for label in readings.labels))
