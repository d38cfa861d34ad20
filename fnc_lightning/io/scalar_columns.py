"""Columns of conditions and of hidden numbers, in whichever table they stand."""

import numpy as np
import pandas as pd

from fnc_lightning.core.names import plain_name
from fnc_lightning.core.space import Space, Variable
from fnc_lightning.errors import warn_all
from fnc_lightning.io.columns import Columns
from fnc_lightning.io.headings import match_name
from fnc_lightning.io.numerals import is_missing

__all__ = ["agreed", "scalar_columns", "scalar_values", "warn_absent"]

_BOOLEANS = dict.fromkeys(("true", "yes", "y", "t", "on"), 1.0) | dict.fromkeys(("false", "no", "n", "f", "off"), 0.0)


def scalar_columns(space: Space) -> tuple[list[str], list[str]]:
    """The headings of the numbers, and of the categories."""
    variables = _variables(space)
    numbers = [label for label, variable in variables.items() if not variable.transform.classes]
    return numbers, [label for label in variables if label not in numbers]


def scalar_values(table: Columns, space: Space, unit_column: str | None = None) -> np.ndarray:
    """``(rows, channels)`` in the runs' units, with a class as its index, and NaN where there is no value."""
    values = np.full((len(table), space.channels), np.nan)
    for own, (label, variable) in zip(values.T, _variables(space).items()):
        if label in table and variable.transform.classes:
            own[:] = _class_indices(table, label, variable)
        elif label in table:
            written = table.numbers(label)
            units = str(variable.attrs.get("units", ""))
            own[:] = table.conversions(label, units, ~np.isnan(written), unit_column)(written)
    return values


def agreed(table: Columns, space: Space, values: np.ndarray, groups: np.ndarray, noun: str) -> np.ndarray:
    """The one value that each group's rows give, ``(groups, channels)``. It is enough that one of them does."""
    first = pd.DataFrame(values).groupby(groups).first().to_numpy()
    for label, own, expected in zip(space.channel_labels, values.T, first[groups].T):
        differs = np.abs(own - expected) > 1e-9 * np.abs(expected)
        table.refuse(differs, f"{label} differs from that in an earlier row of the same {noun}")
    return first


def warn_absent(table: Columns, space: Space) -> None:
    if absent := [label for label in space.channel_labels if label not in table]:
        subject = "that condition is" if len(absent) == 1 else "those conditions are"
        warn_all([f"{table.path} has no column {' or '.join(map(repr, absent))}, so {subject} taken to be unknown."])


def _variables(space: Space) -> dict[str, Variable]:
    """Of each channel, by its label."""
    return {label: each for each in space.variables for label in space.channel_labels[space.slices[each.name]]}


def _class_indices(table: Columns, label: str, variable: Variable) -> np.ndarray:
    cells = table.texts(label)
    classes = [plain_name(str(each)) for each in variable.transform.classes]
    indices = {cell: _class_index(cell, classes, variable.transform.codes) for cell in set(cells)}
    found = np.array([indices[cell] for cell in cells], float)
    listed = ", ".join(classes[:12]) + ", ..." * (len(classes) > 12)
    table.refuse(found < 0, lambda row: f"{label} is {cells[row]!r}, but its classes in the runs are {listed}")
    return found


def _class_index(cell: str, classes: list[str], codes: tuple[float, ...]) -> float:
    """NaN for an empty cell, and -1 for an unknown class."""
    if cell in classes:
        return classes.index(cell)
    if is_missing(cell) and cell.lower() not in map(str.lower, classes):
        return np.nan
    number = _as_number(cell)
    if number is None and (name := match_name(cell, classes)):
        return classes.index(name)
    if number is None and set(classes) <= {"False", "True", "0", "1"}:
        number = _BOOLEANS.get(cell.lower())
    if number is None:
        return -1
    # Codes went through float32, and a spreadsheet makes 7 of the class 007.
    known = np.array(codes or [_as_number(each) for each in classes], float)
    matches = np.flatnonzero((known == number) | (known == np.float32(number)))
    return matches[0] if len(matches) == 1 else -1


def _as_number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("−", "-").removeprefix("'"))
    except ValueError:
        return None
