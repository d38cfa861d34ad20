"""A laboratory's remarks, which make a bound of the value beside them."""

import re

import numpy as np

from fnc_lightning.errors import warn_all
from fnc_lightning.io.columns import Columns
from fnc_lightning.io.headings import folded
from fnc_lightning.io.numerals import NOT_DETECTED, is_missing
from fnc_lightning.io.other_columns import NOTE_COLUMN

__all__ = ["REMARK_COLUMN", "UNDETECTED", "is_prose", "remarked_sides"]

UNDETECTED = -2  # A side like -1, where the limit need not be the number in the cell.
REMARK_COLUMN = (
    r"(result|lab|data|value)?(remarks?|qual(ifiers?)?|flags?|sign|prefix|modifier|censor(ed|ing)?|cen|nd|bdl"
    r"|(non)?detect(ed|ion)?(condition)?)(cd|code|flag|text)?|cd"
)
_BELOW = re.compile(r"<=?|≤|lt|less than", re.IGNORECASE)
_ABOVE = re.compile(r">=?|≥|gt|greater than", re.IGNORECASE)
_DOUBT = re.compile(
    r"^[<>≤≥]|\b(detection|not? detect|non-?detect|limit|censor|less than|greater than|saturat|suspect|invalid|faulty"
    r"|broken|reject|estimated)",
    re.IGNORECASE,
)
_PLAIN = ("=", "0", "ok", "good", "valid", "a", "approved", "detect", "detected", "measured")
_YES = ("1", "1.0", "y", "yes", "t", "true")
_NO = ("0", "0.0", "n", "no", "f", "false")


def remarked_sides(table: Columns, variables: list[str], filled: np.ndarray) -> np.ndarray:
    """For each value, ``(rows, variables)``: -1 or `UNDETECTED` if it is an upper bound, 1 if a lower, else 0."""
    sides = np.zeros(filled.shape)
    for own, name in zip(sides.T, variables):
        if column := table.qualifier(name, REMARK_COLUMN):
            own[:] = _sides(table, column, folded(column).replace(folded(name), "", 1))
    shared = [(column, _sides(table, column, folded(column))) for column in table.others_like(REMARK_COLUMN)]
    shared += [(column, _sides(table, column, None)) for column in table.others_like(NOTE_COLUMN)]
    present = np.array([name in table for name in variables])
    for column, marks in shared:
        meant = np.where(filled.any(1, keepdims=True), filled, present)
        table.refuse(
            (marks != 0) & (meant.sum(1) > 1),
            f"{column} could be about any of the row's values. Put < or > in the value's own cell",
        )
        sides = np.where(meant & (marks != 0)[:, None], marks[:, None], sides)
    return sides


def is_prose(cell: str) -> bool:
    """Whether a remark is a note, and neither a code nor a doubt about the value."""
    return bool(re.search(r"[^\W\d]{4}", cell)) and not _DOUBT.search(cell)


def _sides(table: Columns, column: str, kind: str | None) -> np.ndarray:
    """``kind`` is what the heading says. A note has none, and only its unmistakable remarks count."""
    table.used.add(column)
    cells = table.texts(column)
    meanings = {cell: _side(cell, kind) for cell in dict.fromkeys(cells)}
    if unknown := [cell for cell, side in meanings.items() if side is None]:
        listed = ", ".join(repr(cell[:30]) for cell in unknown[:5]) + ", ..." * (len(unknown) > 5)
        first = table.labels[(cells == unknown[0]).argmax()]
        warn_all([f"{first}: {column} has {listed}, which is not understood. Those readings are used as they stand."])
    return np.array([meanings[cell] or 0 for cell in cells], float)


def _side(cell: str, kind: str | None) -> int | None:
    if NOT_DETECTED.fullmatch(cell):
        return UNDETECTED
    if kind is None:
        return {"<": -1, ">": 1}.get(cell, None if _DOUBT.search(cell) else 0)
    if kind in ("remark", "remarks") and is_prose(cell):
        return 0
    if _BELOW.fullmatch(cell):
        return -1
    if _ABOVE.fullmatch(cell):
        return 1
    word = cell.lower()
    if word in ("u", "uj"):  # The US EPA's marks for what was not detected.
        return UNDETECTED
    if word in (*_YES, *_NO) and re.search("cen|nd$|bdl|detect", kind):
        means_detected = "detect" in kind and "non" not in kind
        return 0 if (word in _YES) == means_detected else UNDETECTED
    return 0 if is_missing(cell) or word in _PLAIN or word in ("no", "false") else None
