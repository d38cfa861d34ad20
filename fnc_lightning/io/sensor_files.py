"""Read users' files of readings, sites and positions."""

import re
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, is_hidden
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.io.columns import numbered
from fnc_lightning.io.formulas import unguarded
from fnc_lightning.io.headings import match_name
from fnc_lightning.io.layout_files import NO_VARIABLES
from fnc_lightning.io.other_columns import warn_unused
from fnc_lightning.io.reading_rows import ReadingRows
from fnc_lightning.io.scalar_columns import agreed, scalar_columns, scalar_values, warn_absent
from fnc_lightning.io.scalar_files import read_conditions, read_truth
from fnc_lightning.io.sensor_columns import SensorColumns, require_noise, require_size, sensor_columns
from fnc_lightning.io.sensor_table import SensorTable
from fnc_lightning.io.wide_tables import NotWideError
from fnc_lightning.io.windows import find_windows
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.instrument import Instrument
from fnc_lightning.sensors.noise import Noise
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites

__all__ = ["read_conditions", "read_evidence", "read_positions", "read_sites", "read_truth"]


def read_positions(path: str | Path, space: Space) -> np.ndarray:
    """Positions in the domain, ``(points, dims)``."""
    table = SensorTable(path, space)
    positions = table.positions()
    if not len(table):
        raise InputError(f"{path} has a header but no positions.")
    space.domain.require_inside(positions, table.labels)
    return positions


def read_evidence(
    path: str | Path, spaces: Mapping[str, Space], noise: Noise | Instrument | None, unused: Collection[str] = ()
) -> dict[str | None, Evidence]:
    """The windows of each case in the file's order, or under ``None`` if it has no cases.

    Args:
        path: A row for each reading, or a column for each station.
        spaces: A model's.
        noise: Describes the sensors, where the file's columns do not. An array in it has a value per reading.
        unused: The runs' variables that the model was not trained on.
    """
    space = spaces[SOLUTION]
    known = spaces.get(CONDITIONS)
    condition_names = known.channel_labels if known else ()
    table = _readings_table(path, space, known)
    if not len(table):
        table.positions()
        return {None: Evidence.snapshot(Readings.empty(space), np.full(len(condition_names), np.nan))}
    taken = (*space.slices, *space.domain.names, *space.series, *condition_names, space.stations)
    has_cases, has_windows = (name in table and name not in taken for name in ("case", "window"))
    rows = ReadingRows(table, Instrument.of(noise), condition_names)
    case_names = table.group_names("case") if has_cases else np.full(len(table), None)
    cases = numbered([case_names])
    conditions = scalar_values(table, known) if known else np.empty((len(table), 0))
    windows, window_names = find_windows(table, cases, rows.probes, conditions, has_windows)
    first_rows = np.unique(windows, return_index=True)[1]
    conditions = agreed(table, known, conditions, windows, "window") if known else conditions[first_rows]
    # In the same order in all of a case's windows, so that those with the same sensors have the same layout.
    snapshots = rows.snapshots(windows, numbered([cases, rows.places]) if len(first_rows) > cases.max() + 1 else None)
    if known:
        warn_absent(table, known)
    hidden = [name for key, each in spaces.items() if is_hidden(key) for name in each.slices]
    warn_unused(table, hidden, unused, timed=table.is_timed)

    evidence = {}
    by_case = np.argsort(cases[first_rows], kind="stable")
    for members in np.split(by_case, np.bincount(cases[first_rows]).cumsum()[:-1]):
        names = None if window_names is None else tuple(window_names[first_rows[members]])
        own = tuple(snapshots[window] for window in members)
        evidence[case_names[first_rows[members[0]]]] = Evidence(own, conditions[members], names)
    return evidence


def _readings_table(path: str | Path, space: Space, conditions: Space | None) -> SensorTable:
    """With a column for a variable, or else with columns for stations."""
    variables = list(space.slices)
    numbers, categories = scalar_columns(conditions) if conditions else ([], [])
    columns = ([*variables, *sensor_columns(space), *numbers], ["case", "window", *categories], space.series)
    try:
        with warnings.catch_warnings(record=True) as caught:  # Or those of a wide table would come twice.
            warnings.simplefilter("always")
            table = SensorTable(path, space, *columns)
        table.require_column(variables)
    except InputError:
        if space.stations:
            with suppress(NotWideError):
                return SensorTable(path, space, *columns, wide=True)
        raise
    for each in caught:
        warnings.warn(each.message, stacklevel=3)
    return table


def read_sites(
    path: str | Path, space: Space, noise: Noise | Instrument | None, outside: Literal["refuse", "drop"] = "refuse"
) -> Sites:
    """Read sites, with optional ``cost``, ``variables`` and columns that describe the sensor. Others are kept."""
    table = SensorTable(path, space, ["cost", *sensor_columns(space)], ["variables"])
    require_size(table, len(table))
    positions = table.positions()
    inside = space.domain.contains(positions)
    if outside == "refuse" or not inside.any():
        space.domain.require_inside(positions, table.labels)
    if not inside.all():
        warn_all([f"{table.labels[inside.argmin()]}: outside the domain. Sites left out for this: {np.sum(~inside)}."])

    cost = table.numbers("cost") if "cost" in table else np.ones(len(table))
    table.refuse(np.isnan(cost) & inside, "cost is empty")
    table.refuse((cost < 0) & inside, "cost is negative")

    sensors, read = SensorColumns(table).sensors(Instrument.of(noise), positions)
    for name in table.others_like("noise.+"):
        warn_all(
            [f"{path}: the column {name!r} is not used; noise is in 'noise', or in 'noise_' and a variable's name."]
        )
    known = np.isfinite(sensors.noise[:, [own.start for own in space.slices.values()]])
    # Where noise_VAR columns are all there is, they also say what each sensor reads.
    read &= known | ~known.any(axis=1, keepdims=True)
    for row, cell in enumerate(table.frame.get("variables", ())):
        if cell:
            read[row] = _listed_variables(cell, space, table.labels[row])
    require_noise(table, read & ~known & inside[:, None])
    extra = {
        unguarded(name): np.array([unguarded(cell) for cell in table.frame[name]], object)
        for name in table.other_columns
    }
    sensors = replace(sensors, noise=np.where(space.per_channel(read), sensors.noise, np.inf))
    return Sites(positions, sensors, cost, extra).select(inside)


def _listed_variables(cell: str, space: Space, label: str) -> list[bool]:
    listed = set()
    for part in re.split(r"[+,;|/]", unguarded(cell)):
        for word in [part.strip()] if match_name(part.strip(), space.slices) else part.split():
            listed.add(name := match_name(word, space.slices))
            if name is None and word.lower() != NO_VARIABLES:
                raise InputError(f"{label}: variables has {word!r}, but sensors can read {', '.join(space.slices)}.")
    return [name in listed for name in space.slices]
