"""Readings as loggers write them: a row for each time, and a column for each station."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fnc_lightning.errors import InputError
from fnc_lightning.io.columns import UNIT_COLUMN
from fnc_lightning.io.headings import Names, folded, split_units
from fnc_lightning.io.remarks import REMARK_COLUMN

__all__ = ["NotWideError", "long_form", "station_headings"]

_STATISTICS = ("Avg", "Smp")  # Campbell's loggers append them.


class NotWideError(InputError):
    """No column is a station's."""


def station_headings(
    stations: Collection[str], variables: Sequence[str], described: Sequence[str]
) -> dict[str, tuple[str, str | None]]:
    """Each heading's station, and the column of a long table that it fills; None if that could be any variable.

    Args:
        stations: Their names.
        variables: What they can read.
        described: The columns that describe a sensor, such as ``noise``.
    """
    only = variables[0] if len(variables) == 1 else None
    headings: dict[str, tuple[str, str | None]] = {}
    for station in stations:
        for column in (*variables, *described):
            forms = (f"{station}_{column}", f"{column}_{station}", f"{station}.{column}", f"{column}[{station}]")
            headings |= dict.fromkeys((*forms, f"{column}({station})"), (station, column))
        headings |= {f"{station}_{statistic}": (station, only) for statistic in _STATISTICS}
    return headings | {station: (station, only) for station in stations}


def long_form(
    path: str | Path,
    wide: pd.DataFrame,
    headings: dict[str, tuple[str, str | None]],
    station_column: str,
    usual_units: Mapping[str, str],
) -> pd.DataFrame:
    """A row for each station of each line. The other columns are repeated, and units get columns of their own.

    A variable whose heading gives no units has the ``usual_units``.
    """
    units = dict(wide.attrs["units"])
    written = list(wide.attrs["columns"])
    if not any(heading in headings for heading in written) or station_column in written:
        raise NotWideError(f"{path} has no column for a station.")
    wide.attrs = {}
    cells: dict[str, dict[str, np.ndarray]] = {}
    moved = set()
    for heading in (heading for heading in written if heading in headings):
        station, column = headings[heading]
        if column is None:
            raise InputError(
                f"{path}: the column {heading!r} does not say which variable it holds. Head it {station}_VARIABLE."
            )
        # A cell such as <0.05 or 5% was split into two columns.
        for suffix in (suffix for suffix in ("", " side", " %") if heading + suffix in wide):
            if station in cells.setdefault(column + suffix, {}):
                raise InputError(f"{path}: there are two columns for {column} at {station!r}.")
            cells[column + suffix][station] = wide[heading + suffix].to_numpy()
            moved.add(heading + suffix)
        if heading in units:
            cells.setdefault(f"{column}_unit", {})[station] = np.full(len(wide), units.pop(heading), object)
    for name, usual in usual_units.items():
        for station in cells[name] if f"{name}_unit" in cells else ():
            cells[f"{name}_unit"].setdefault(station, np.full(len(wide), usual, object))
    stations = list(dict.fromkeys(headings[heading][0] for heading in written if heading in headings))
    for heading, (station, column) in _qualifiers([name for name in written if name not in moved], stations).items():
        cells.setdefault(column, {})[station] = wide[heading].to_numpy(object)
        moved.add(heading)

    shared = [name for name in wide.columns if name not in moved]
    table = wide[shared].iloc[np.arange(len(wide)).repeat(len(stations))].copy()
    table[station_column] = np.tile(np.array(stations, object), len(wide))
    for column, by_station in cells.items():
        is_text = next(iter(by_station.values())).dtype == object
        blank = np.full(len(wide), "", object) if is_text else np.full(len(wide), np.nan)
        others = wide[column].to_numpy() if column in shared else blank
        table[column] = np.stack([by_station.get(station, others) for station in stations], 1).ravel()
    named = [name for name in table.columns if not name.endswith((" side", " %"))]
    table.attrs = {"units": units, "columns": named}
    return table


def _qualifiers(others: list[str], stations: list[str]) -> dict[str, tuple[str, str]]:
    """The station and kind of columns such as ``J-3_flag``."""
    known = Names(stations)
    found = {}
    for heading in others:
        parts = re.fullmatch(r"(.+)[ _.]([A-Za-z]+)", split_units(heading)[0])
        qualifies = parts and re.fullmatch(f"{REMARK_COLUMN}|{UNIT_COLUMN}", folded(parts[2]))
        if parts and qualifies and (station := known.match(parts[1])):
            found[heading] = (station, parts[2].lower())
    return found
