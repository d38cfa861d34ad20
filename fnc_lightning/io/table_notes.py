"""Rows of a table that hold no data: units and formats below the header, and totals at the end."""

import math
import re
import warnings
from collections.abc import Collection
from pathlib import Path

from fnc_lightning.errors import TrustWarning
from fnc_lightning.io.numerals import NOT_DETECTED, is_missing, is_numeral
from fnc_lightning.io.workbooks import Row

__all__ = ["without_notes", "without_total"]

_RDB_FORMAT = re.compile(r"\d*[sdn]", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)
_NO_UNIT = re.compile(r"[(\[]?[-–—]*[)\]]?")
_SPOILT_VALUE = re.compile(r"^#.+[!?]$|\d[.,]\d")
_LIKE_A_NUMBER = re.compile(r"[<>≤≥=\s]*[-+−]?[.,]?\d(?!/)")


def without_notes(
    title: list[str], body: list[Row], numbers: Collection[int], path: str | Path
) -> tuple[list[Row], dict[int, str]]:
    """The rows below any units or formats, and each column's units. The columns that may hold ``numbers`` tell.

    Campbell's TOA5 has a row of units and one of statistics, and the USGS's RDB a row of formats such as ``14n``.
    """
    if (
        body
        and all(_RDB_FORMAT.fullmatch(cell) for cell in body[0][1])
        and any(cell[0].isdigit() for cell in body[0][1])
    ):
        return body[1:], {}
    if len(body) < 2:
        return body, {}
    line, cells = body[0]
    numeric = [index for index in numbers if any(_LIKE_A_NUMBER.match(row[index]) for _, row in body[1:20])]
    noted = {index: cell.strip("()[]") for index, cell in enumerate(cells) if not is_missing(cell)}
    if title[0] == "TOA5":
        return body[2:], noted
    if all(_NO_UNIT.fullmatch(cell) for cell in cells):
        return body[1:], {}
    units = [index for index in numeric if index in noted]
    if not units or any(_LIKE_A_NUMBER.match(each) or is_numeral(each) for each in noted.values()):
        return body, {}
    if any(NOT_DETECTED.fullmatch(noted[index]) or _SPOILT_VALUE.search(noted[index]) for index in units):
        return body, {}
    if len(units) == 1 < len(noted):  # It might be a station's name beside a word such as "broken".
        warnings.warn(f"{path}, line {line}: this row was taken to hold units.", TrustWarning, stacklevel=2)
    return body[1:], noted


def without_total(body: list[Row], kept: Collection[str], path: str | Path) -> list[Row]:
    """Less a last row that is headed like a total, and adds up a column or leaves one of numbers empty."""
    headings = [next(filter(None, cells)) for _, cells in body[-1:]]
    if len(body) < 3 or not _TOTAL.fullmatch(headings[0]) or headings[0] in kept:
        return body
    if any(headings[0] in cells for _, cells in body[:-1]):
        return body
    for *cells, last in zip(*(cells for _, cells in body)):
        above = [cell for cell in cells if not is_missing(cell)]
        if above and all(map(is_numeral, above)) and (not is_numeral(last) or _adds_up(above, last)):
            warnings.warn(f"{path}, line {body[-1][0]}: this row of totals was left out.", TrustWarning, stacklevel=2)
            return body[:-1]
    return body


def _adds_up(cells: list[str], total: str) -> bool:
    try:
        *values, whole = (float(cell.replace(",", ".")) for cell in (*cells, total))
    except ValueError:
        return True  # With thousands marks, the heading must do.
    return whole != 0 and math.isclose(math.fsum(values), whole, rel_tol=1e-3)
