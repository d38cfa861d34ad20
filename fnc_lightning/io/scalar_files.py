"""Tables of numbers and categories that have no position: conditions, and the truth of cases."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.io.columns import UNIT_COLUMN, Columns, numbered
from fnc_lightning.io.headings import Names, folded, name_columns
from fnc_lightning.io.other_columns import unused_columns, warn_unused
from fnc_lightning.io.remarks import REMARK_COLUMN, is_prose
from fnc_lightning.io.scalar_columns import agreed, scalar_columns, scalar_values, warn_absent
from fnc_lightning.io.sensor_table import MAX_SENSOR_ROWS
from fnc_lightning.io.tables import read_table

__all__ = ["Table", "read_conditions", "read_truth"]

Table: TypeAlias = str | Path | pd.DataFrame | Mapping[str, Any]

_WEIGHT_COLUMN = r".*(weight|freq|count|prob|share|percent|fraction|hours|duration).*|n|%"


def read_conditions(source: Table, space: Space) -> np.ndarray:
    """The conditions to expect, ``(rows, channels)``, with a class as its index and NaN for what is unknown."""
    table = _open(source, space, "the table of conditions", [])
    if not len(table):
        raise InputError(f"{table.path} has a header but no conditions.")
    values = _values(table, space)
    if np.isnan(values).all():
        raise InputError(f"{table.path} has no value of {' or '.join(space.channel_labels)}.")
    warn_absent(table, space)
    for column in table.others_like(_WEIGHT_COLUMN):
        table.used.add(column)
        warn_all([f"{table.path}: the column {column!r} is not used. All rows are taken to be equally likely."])
    _warn_of_others(table, space)
    return values


def read_truth(source: Table, space: Space) -> dict[str, np.ndarray]:
    """By case, the hidden numbers and categories, ``(channels,)``, with a class as its index and NaN if unknown."""
    table = _open(source, space, "the table of truth", ["case"])
    table.require_column(["case"])
    if not len(table):
        raise InputError(f"{table.path} has a header but no cases.")
    names = table.group_names("case")
    values = agreed(table, space, _values(table, space), numbered([names]), "case")
    _warn_of_others(table, space)
    return dict(zip(dict.fromkeys(names), values))


def _open(source: Table, space: Space, what: str, keys: list[str]) -> Columns:
    numbers, categories = scalar_columns(space)
    known = [*keys, *numbers, *categories]
    if isinstance(source, str | Path):
        table = Columns(source, read_table(source, known, numbers, MAX_SENSOR_ROWS), known)
    else:
        table = Columns(what, _from_memory(source, known, numbers, what), known)
    table.require_column(space.channel_labels)
    return table


def _values(table: Columns, space: Space) -> np.ndarray:
    """A column of units is clear only beside a single one of numbers."""
    alone = sum(name in table for name in scalar_columns(space)[0]) == 1
    return scalar_values(table, space, next(iter(table.others_like(UNIT_COLUMN)), None) if alone else None)


def _warn_of_others(table: Columns, space: Space) -> None:
    """Such tables hold much else. It matters only where it may qualify a value, or be a missing one misspelt."""
    if all(name in table for name in space.channel_labels):
        qualifying = table.others_like(f"{REMARK_COLUMN}|{UNIT_COLUMN}")
        for name in table.others_like("remarks?"):
            if all(is_prose(cell) or not cell for cell in set(table.texts(name))):
                qualifying.remove(name)
        starts = tuple(map(folded, space.slices))
        table.used.update(
            name for name in unused_columns(table) if name not in qualifying and not folded(name).startswith(starts)
        )
    warn_unused(table)


def _from_memory(source: Any, known: list[str], numbers: list[str], what: str) -> pd.DataFrame:
    """As `read_table` would give it."""
    try:
        if isinstance(source, Mapping):
            source = dict(
                zip(source, np.broadcast_arrays(*(np.atleast_1d(np.asarray(each, object)) for each in source.values())))
            )
        frame = pd.DataFrame(source)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a file, a DataFrame, or a mapping to lists of one length.") from None
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    columns, units = name_columns([str(name) for name in frame.columns], Names(known), what)
    table = pd.DataFrame(index=pd.RangeIndex(1, len(frame) + 1, name="row"))
    for index, name in columns.items():
        cells = frame.iloc[:, index].set_axis(table.index)
        if name not in numbers:
            table[name] = pd.Series([_as_text(cell) for cell in cells], table.index, object)
            continue
        table[name] = pd.to_numeric(cells, errors="coerce").astype(float)
        for row, cell in cells[table[name].isna()].items():
            if _as_text(cell):
                raise InputError(f"{what}, row {row}: {name} is {cell!r}, which is not a number.")
    table.attrs = {"units": units, "columns": list(columns.values())}
    return table


def _as_text(cell: Any) -> str:
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    # One gap makes floats of a column of whole numbers.
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()
