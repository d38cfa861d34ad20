"""Read and write users' files of readings, sites and positions."""

import csv
import io
import re
import warnings
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.atomic import write_text
from fnc_lightning.io.numerals import is_numeral
from fnc_lightning.io.sensor_table import SensorTable, noise_columns
from fnc_lightning.io.tables import match_name
from fnc_lightning.sensors.noise import Noise, variable_of_channel
from fnc_lightning.sensors.readings import Readings, Sites

__all__ = ["read_positions", "read_readings", "read_sites", "write_sites"]

MAX_SENSOR_VALUES = 200_000_000
_NO_VARIABLES = "none"
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def read_positions(path: str | Path, domain: Domain | Space) -> np.ndarray:
    """Positions in the domain, ``(points, dims)``. Given the space, times may be dates."""
    table = SensorTable(path, domain)
    if not len(table):
        raise InputError(f"{path} has a header but no positions.")
    positions = table.positions()
    (domain.domain if isinstance(domain, Space) else domain).require_inside(positions, table.labels)
    return positions


def read_readings(path: str | Path, space: Space, noise: Noise | None) -> dict[str | None, Readings]:
    """The readings of each case in the file's order, or under ``None`` if it has no cases.

    The file's ``noise`` and ``noise_VAR`` columns override ``noise``, in which an array has a value per row.
    """
    names = list(space.slices)
    table = SensorTable(path, space, [*names, *noise_columns(space)], ["case"], space.series)
    table.require_column(names)
    if not len(table):
        return {None: Readings.empty(space)}
    positions = table.positions()
    space.domain.require_inside(positions, table.labels)
    values = np.stack([table.numbers(name) for name in names], axis=1)
    read = ~np.isnan(values)
    deviations, _ = table.noise(space, noise)
    _require_noise(table, space, np.isnan(deviations) & read)
    has_cases = "case" in table and "case" not in (*names, *space.domain.names, *space.series)
    cases = table.frame["case"].to_numpy() if has_cases else np.full(len(table), "all")
    table.refuse(cases == "", "case is empty")

    channels = _channels(table, space, read)
    sensors = np.arange(len(table))
    if space.series:
        # Rows at one position are one sensor, until an entry of the series comes up again.
        place = _group([cases, *positions.T])
        repeat = pd.Series(place).groupby(_group([place, *np.where(read, channels, -1).T])).cumcount()
        sensors = _group([place, repeat.to_numpy()])
    first_rows = np.unique(sensors, return_index=True)[1]
    _require_size(path, len(first_rows), space)
    sensor_values = np.full((len(first_rows), space.channels), np.nan)
    sensor_noise = np.full_like(sensor_values, np.inf)
    cells = sensors[np.nonzero(read)[0]], channels[read]
    sensor_values[cells], sensor_noise[cells] = values[read], deviations[read]
    for name, differs in zip(names, (read & (sensor_values[sensors[:, None], channels] != values)).T):
        table.refuse(differs, f"a later row gives this sensor another value of {name}")

    def snapshot(members: np.ndarray) -> Readings:
        rows = first_rows[members]
        labels = [table.labels[row] for row in rows]
        return Readings.from_arrays(space, positions[rows], sensor_values[members], sensor_noise[members], labels)

    members_of = pd.Series(first_rows).groupby(cases[first_rows]).indices
    return {str(case) if has_cases else None: snapshot(members_of[case]) for case in dict.fromkeys(cases)}


def read_sites(
    path: str | Path, space: Space, noise: Noise | None, outside: Literal["refuse", "drop"] = "refuse"
) -> Sites:
    """Read sites, with optional ``cost``, ``noise``, ``noise_VAR`` and ``variables``. Other columns are kept."""
    table = SensorTable(path, space, ["cost", *noise_columns(space)], ["variables"])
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

    deviations, read = table.noise(space, noise)
    known = np.isfinite(deviations)
    # Where noise_VAR columns are all there is, they also say what each sensor reads.
    read &= known | ~known.any(axis=1, keepdims=True)
    for row, cell in enumerate(table.frame.get("variables", ())):
        if cell:
            read[row] = _listed_variables(cell, space, table.labels[row])
    _require_noise(table, space, read & ~known & inside[:, None])
    extra = {
        _unguarded(name): np.array([_unguarded(cell) for cell in table.frame[name]], object)
        for name in table.other_columns
    }
    return Sites(positions, np.where(read, deviations, np.inf)[:, variable_of_channel(space)], cost, extra).select(
        inside
    )


def write_sites(path: str | Path, sites: Sites, space: Space) -> None:
    """Write a CSV file that ``read_sites`` reads back, given the noise again if all sites share it.

    The file has one noise for each variable: where a series has several, the smallest.
    """
    if (suffix := Path(path).suffix.lower()) in (".xlsx", ".xls", ".ods"):
        raise InputError(f"Cannot write {path}: sites are written as text. Name a .csv file, which spreadsheets open.")
    names = np.array(list(space.slices))
    columns = {
        name: _coordinate_cells(space.coordinate_values(name, numbers))
        for name, numbers in zip(space.domain.names, sites.positions.T)
    }
    for name, column in sites.extra.items():
        columns.setdefault(_guarded(name), [_guarded(str(cell)) for cell in column])
    if (sites.cost != 1).any():
        columns["cost"] = _number_cells(sites.cost)
    noise = np.stack([sites.noise[:, part].min(axis=1) for part in space.slices.values()], axis=1)
    read, smallest = np.isfinite(noise), noise.min(axis=1, keepdims=True)
    if any(len(set(column[np.isfinite(column)])) > 1 for column in noise.T):
        if (noise == smallest)[read].all():
            columns["noise"] = _number_cells(smallest[:, 0])
        else:
            columns |= {name: _number_cells(column) for name, column in zip(noise_columns(space)[1:], noise.T)}
    if not read.all():
        columns["variables"] = [_guarded("+".join(names[row])) or _NO_VARIABLES for row in read]
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n")
    writer.writerows([list(columns), *zip(*columns.values())])
    write_text(path, text.getvalue())


def _channels(table: SensorTable, space: Space, read: np.ndarray) -> np.ndarray:
    """The channel of each row's value of each variable, ``(rows, variables)``."""
    indices = {}
    for dim, entries in space.series.items():
        needed = np.asarray(read[:, [dim in variable.folded for variable in space.variables]].any(axis=1))
        indices[dim] = table.series_index(dim, entries, needed) if needed.any() else np.zeros(len(table), int)
    channels = np.zeros(read.shape, int)
    for column, variable in zip(channels.T, space.variables):
        for dim in variable.folded:
            column[:] = column * space.sizes[dim] + indices[dim]
        column += space.slices[variable.name].start
    return channels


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
    for part in re.split(r"[+,;|/]", _unguarded(cell)):
        for word in [part.strip()] if match_name(part.strip(), space.slices) else part.split():
            listed.add(name := match_name(word, space.slices))
            if name is None and word.lower() != _NO_VARIABLES:
                raise InputError(f"{label}: variables has {word!r}, but sensors can read {', '.join(space.slices)}.")
    return [name in listed for name in space.slices]


def _number_cells(values: np.ndarray) -> list[str]:
    return [repr(float(value)) if np.isfinite(value) else "" for value in values]


def _coordinate_cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, unit="auto").tolist()
    return _number_cells(values) if values.dtype.kind in "fiu" else [str(value) for value in values]


def _guarded(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    return f"'{text}" if _FORMULA.match(text) and (text[0] == "'" or not is_numeral(text)) else text


def _unguarded(text: str) -> str:
    return str(text).removeprefix("'") if _FORMULA.match(text) else str(text)
