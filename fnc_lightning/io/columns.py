"""A user's table, whose messages name the file and line, and whose numbers come in the runs' units."""

import re
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from fnc_lightning.core.names import likeness, plain_name
from fnc_lightning.core.units import Conversion, UnitError, UnknownUnitError, conversion
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.io.formulas import unguarded
from fnc_lightning.io.headings import folded, split_units
from fnc_lightning.io.numerals import is_missing

__all__ = ["UNIT_COLUMN", "Columns", "numbered"]

UNIT_COLUMN = r"(result|measure|measurement)?(units?|uom)(ofmeasure(ment)?|code|cd)?"


def numbered(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Number the distinct rows of the keys in the order in which they first appear."""
    return pd.Series(keys[0]).groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def _matches(pattern: str, heading: str) -> bool:
    return bool(re.fullmatch(pattern, folded(split_units(heading)[0])))


class Columns:
    """What `read_table` gives, and an account of the columns that were used.

    Attributes:
        path: The file, for messages.
        frame: Its cells. The index numbers lines or rows, as its name says.
        used: The columns that were sought, or were found to qualify another.
    """

    def __init__(self, path: str | Path, frame: pd.DataFrame, known: Collection[str]) -> None:
        self.path = path
        self.frame = frame
        self.used = {*known, *(column for column in frame.columns if column not in frame.attrs["columns"])}
        self._unsought = self.other_columns
        self._units: dict[str, str] = frame.attrs["units"]
        frame.attrs = {}  # pandas copies them with every column that is taken.

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return name in self.frame.columns

    @cached_property
    def labels(self) -> list[str]:
        start = f"{self.path}, {self.frame.index.name}"
        return [f"{start} {line}" for line in self.frame.index.tolist()]

    @property
    def other_columns(self) -> list[str]:
        return [name for name in self.frame.columns if name not in self.used]

    def others_like(self, pattern: str) -> list[str]:
        """Those whose heading matches, once it is `folded` and without its brackets."""
        return [name for name in self.other_columns if _matches(pattern, name)]

    def qualifier(self, name: str, pattern: str) -> str | None:
        """The column that goes with another, as ``u_unit`` and ``unit_u`` do with ``u``."""
        own = re.escape(folded(name))
        matches = (each for each in self._unsought if _matches(f"{own}({pattern})|({pattern}){own}", each))
        return next(matches, None)

    def heading_units(self, name: str) -> str:
        return self._units.get(name, "")

    def require_column(self, choices: Sequence[str]) -> None:
        if not any(name in self for name in choices):
            found = ", ".join(map(repr, self.frame.columns[:20]))
            raise InputError(f"{self.path} has no column {' or '.join(map(repr, choices))}. Its columns are {found}.")

    def refuse(self, wrong: np.ndarray, cause: str | Callable[[int], str]) -> None:
        """Raise for the first of the rows that are marked wrong, if any is."""
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{self.labels[row]}: {cause if isinstance(cause, str) else cause(row)}.")

    def numbers(self, name: str) -> np.ndarray:
        """A column as it is written, NaN where it is empty or absent."""
        values = self.frame[name].to_numpy(float, copy=True) if name in self else np.full(len(self), np.nan)
        self.refuse(np.isinf(values), f"{name} is infinite")
        return values

    def texts(self, name: str) -> np.ndarray:
        """A column of names, with their spaces made plain."""
        codes, distinct = pd.factorize(self.frame[name].to_numpy(object))
        return np.array([plain_name(unguarded(str(cell))) for cell in distinct] + [""], object)[codes]

    def group_names(self, name: str, within: np.ndarray | None = None) -> np.ndarray:
        """The names of cases or windows. Two that look like one, ``within`` the same group, get a warning."""
        names = self.texts(name)
        self.refuse(names == "", f"{name} is empty")
        within = np.zeros(len(self), int) if within is None else within
        first_spelling: dict[tuple[int, str], str] = {}
        for row in np.unique(numbered([within, names]), return_index=True)[1]:
            other = first_spelling.setdefault((within[row], likeness(names[row])), names[row])
            if other != names[row]:
                warn_all(
                    [f"{self.labels[row]}: {name} {names[row]!r} is not the same {name} as {other!r}. Should it be?"]
                )
                break
        return names

    def conversions(self, name: str, wanted: str, filled: np.ndarray, shared: str | None = None) -> Conversion:
        """For each row, from the column's units to the ``wanted``. Only rows that are ``filled`` matter.

        Units are in a column such as ``u_unit``, or else in the one that is ``shared``, or else in the heading.
        """
        heading = self.heading_units(name)
        column = self.qualifier(name, UNIT_COLUMN) or shared
        if column is None:
            return self._heading_conversion(name, heading, wanted)
        self.used.add(column)
        cells = self.texts(column)
        given = [unit for unit in dict.fromkeys(cells[filled]) if not is_missing(unit)]
        blank = filled & ~np.isin(cells, given)
        scale = np.ones(len(self))
        offset = np.zeros(len(self))
        for unit in given:
            rows = filled & (cells == unit)
            try:
                found = conversion(unit, wanted or given[0])
            except UnitError as error:
                self.refuse(rows, f"{column} says that {name} is in {unit}, but {error}")
            if not wanted and found != Conversion():
                self.refuse(rows, f"{name} is in {unit} here and in {given[0]} above, and the runs give it no units")
            if not heading and found != Conversion():
                self.refuse(blank, f"{column} is empty, while other rows are in {unit}")
            scale[rows] = found.scale
            offset[rows] = found.offset
        if blank.any():
            found = self._heading_conversion(name, heading, wanted)
            scale[blank] = found.scale
            offset[blank] = found.offset
        return Conversion(scale, offset)

    def _heading_conversion(self, name: str, heading: str, wanted: str) -> Conversion:
        try:
            return conversion(heading, wanted)
        except UnknownUnitError:  # Brackets also hold such as "measured", or a datum.
            warn_all(
                [f"{self.path}: {name} is headed {heading!r}, but the runs have {wanted!r}. Nothing is converted."]
            )
            return Conversion()
        except UnitError as error:
            raise InputError(f"{self.path}: {name} is headed {heading!r}, but {error}, the unit of the runs.") from None
