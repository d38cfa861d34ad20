"""Read users' files of readings, sites and positions."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.layout_files import NO_VARIABLES
from fnc_lightning.io.sensor_table import SensorTable, sensor_columns, unguarded
from fnc_lightning.io.tables import match_name
from fnc_lightning.sensors.instrument import Instrument
from fnc_lightning.sensors.noise import Noise
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites

__all__ = ["read_positions", "read_readings", "read_sites"]

MAX_SENSOR_VALUES = 200_000_000


def read_positions(path: str | Path, space: Space) -> np.ndarray:
    """Positions in the domain, ``(points, dims)``."""
    table = SensorTable(path, space)
    positions = table.positions()
    if not len(table):
        raise InputError(f"{path} has a header but no positions.")
    space.domain.require_inside(positions, table.labels)
    return positions


def read_readings(path: str | Path, space: Space, noise: Noise | Instrument | None) -> dict[str | None, Readings]:
    """The readings of each case in the file's order, or under ``None`` if it has no cases.

    The file's columns override what ``noise`` says of the sensors. An array in it has a value per row.
    """
    names = list(space.slices)
    table = SensorTable(path, space, [*names, *sensor_columns(space)], ["case"], space.series)
    positions = table.positions()
    table.require_column(names)
    if not len(table):
        return {None: Readings.empty(space)}
    _require_size(path, len(table) // max(space.channels // len(names), 1), space)
    space.domain.require_inside(positions, table.labels)
    values, sides = (np.stack([table.numbers(name + suffix) for name in names], axis=1) for suffix in ("", " side"))
    read, firsts = ~np.isnan(values), [own.start for own in space.slices.values()]
    rows, _ = table.sensors(Instrument.of(noise), positions)
    _require_noise(table, space, np.isnan(rows.noise[:, firsts]) & read)
    has_cases = "case" in table and "case" not in (*names, *space.domain.names, *space.series)
    cases = table.frame["case"].to_numpy() if has_cases else np.full(len(table), "all")
    table.refuse(cases == "", "case is empty")

    channels, phases = _channels(table, space, read)
    sensors = np.arange(len(table))
    if space.series:
        # Rows at one position are one sensor, until an entry of the series comes up again.
        place = _group([cases, *positions.T, rows.radius, *rows.reach.T])
        repeat = pd.Series(place).groupby(_group([place, *np.where(read, channels, -1).T])).cumcount()
        sensors = _group([place, repeat.to_numpy()])
    first_rows = np.unique(sensors, return_index=True)[1]
    _require_size(path, len(first_rows), space)

    def by_sensor(by_row: np.ndarray, unread: float) -> np.ndarray:
        gathered = np.full((len(first_rows), space.channels), unread)
        gathered[sensors[np.nonzero(read)[0]], channels[read]] = by_row[read]
        return gathered

    sensor_values, sensor_sides = by_sensor(values, np.nan), by_sensor(np.nan_to_num(sides), 0.0)
    for name, differs in zip(names, (read & (sensor_values[sensors[:, None], channels] != values)).T):
        table.refuse(differs, f"a later row gives this sensor another value of {name}")
    parts = {
        name: by_sensor(getattr(rows, name)[:, firsts], unread)
        for name, unread in {"noise": np.inf, "relative": 0.0, "bias": 0.0}.items()
    }
    parts["limit"] = by_sensor(np.maximum(rows.limit[:, firsts], -_shared_bound(-values, -sides)), -np.inf)
    parts["saturation"] = by_sensor(np.broadcast_to(_shared_bound(values, sides), values.shape), np.inf)
    sites = Sites(
        positions[first_rows],
        replace(rows.select(first_rows), **parts, phase=by_sensor(phases, 0.0)),
        np.ones(len(first_rows)),
        {},
    )

    def snapshot(members: np.ndarray) -> Readings:
        labels = tuple(table.labels[row] for row in first_rows[members])
        return Readings.bounded(space, sites.select(members), sensor_values[members], sensor_sides[members], labels)

    members_of = pd.Series(first_rows).groupby(cases[first_rows]).indices
    return {str(case) if has_cases else None: snapshot(members_of[case]) for case in dict.fromkeys(cases)}


def read_sites(
    path: str | Path, space: Space, noise: Noise | Instrument | None, outside: Literal["refuse", "drop"] = "refuse"
) -> Sites:
    """Read sites, with optional ``cost``, ``variables`` and columns that describe the sensor. Others are kept."""
    table = SensorTable(path, space, ["cost", *sensor_columns(space)], ["variables"])
    _require_size(path, len(table), space)
    positions = table.positions()
    inside = space.domain.contains(positions)
    if outside == "refuse" or not inside.any():
        space.domain.require_inside(positions, table.labels)
    if not inside.all():
        message = f"{table.labels[inside.argmin()]}: outside the domain. Sites left out for this: {np.sum(~inside)}."
        warnings.warn(message, TrustWarning, stacklevel=2)

    cost = table.numbers("cost") if "cost" in table else np.ones(len(table))
    table.refuse(np.isnan(cost) & inside, "cost is empty")
    table.refuse((cost < 0) & inside, "cost is negative")

    sensors, read = table.sensors(Instrument.of(noise), positions)
    known = np.isfinite(sensors.noise[:, [own.start for own in space.slices.values()]])
    # Where noise_VAR columns are all there is, they also say what each sensor reads.
    read &= known | ~known.any(axis=1, keepdims=True)
    for row, cell in enumerate(table.frame.get("variables", ())):
        if cell:
            read[row] = _listed_variables(cell, space, table.labels[row])
    _require_noise(table, space, read & ~known & inside[:, None])
    extra = {
        unguarded(name): np.array([unguarded(cell) for cell in table.frame[name]], object)
        for name in table.other_columns
    }
    sensors = replace(sensors, noise=np.where(space.per_channel(read), sensors.noise, np.inf))
    return Sites(positions, sensors, cost, extra).select(inside)


def _shared_bound(values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """For each variable, the one value that all cells such as ``>100`` give and no number reaches; else infinity.

    It changes no posterior to know that the other readings could have been censored too, and cases then share a layout.
    """
    bound = np.where(sides > 0, values, np.inf).min(0)
    consistent = np.where(sides > 0, values == bound, ~(values >= bound)).all(0)
    return np.where(consistent, bound, np.inf)


def _channels(table: SensorTable, space: Space, read: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The channel of each value, and how far it is towards the next step; ``(rows, variables)``."""
    indices = {}
    for dim, entries in space.series.items():
        needed = np.asarray(read[:, [dim in variable.folded for variable in space.variables]].any(axis=1))
        indices[dim] = table.series_index(dim, entries, needed) if needed.any() else np.zeros(len(table))
    channels, phases = np.zeros(read.shape, int), np.zeros(read.shape)
    for column, phase, variable in zip(channels.T, phases.T, space.variables):
        for dim in variable.folded:
            column[:] = column * space.sizes[dim] + indices[dim].astype(int)
            phase += indices[dim] % 1
        column += space.slices[variable.name].start
    return channels, phases


def _group(keys: list[np.ndarray]) -> np.ndarray:
    """Number the distinct rows of the keys in the order in which they first appear."""
    return pd.Series(keys[0]).groupby(keys, sort=False).ngroup().to_numpy()


def _require_noise(table: SensorTable, space: Space, unknown: np.ndarray) -> None:
    for name, rows in zip(space.slices, unknown.T):
        table.refuse(rows, f"the noise of {name} is not known. Give it with --noise, or in a column 'noise'")


def _require_size(path: str | Path, sensors: int, space: Space) -> None:
    if sensors * space.channels > MAX_SENSOR_VALUES:
        size = f"{sensors:,} sensors of {space.channels:,} values each"
        raise InputError(f"{path}: {size} are more than the limit of {MAX_SENSOR_VALUES:,} values.")


def _listed_variables(cell: str, space: Space, label: str) -> list[bool]:
    listed = set()
    for part in re.split(r"[+,;|/]", unguarded(cell)):
        for word in [part.strip()] if match_name(part.strip(), space.slices) else part.split():
            listed.add(name := match_name(word, space.slices))
            if name is None and word.lower() != NO_VARIABLES:
                raise InputError(f"{label}: variables has {word!r}, but sensors can read {', '.join(space.slices)}.")
    return [name in listed for name in space.slices]
