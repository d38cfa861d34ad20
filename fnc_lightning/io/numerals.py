"""Read numbers as they are written in different countries, and refuse those that could mean two things."""

import re
from collections.abc import Iterable

from fnc_lightning.errors import InputError

__all__ = ["NOT_DETECTED", "Numerals", "is_missing", "is_numeral"]

NOT_DETECTED = re.compile(
    r"n\.?/?d\.?|bdl|bld|bql|(<|below) ?(m?dl|lo[dqr]|m?rl|pql|detection( limit)?)|no[nt][- ]?detect(ed)?",
    re.IGNORECASE,
)
_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n"}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)(e[-+]?\d+)?|[-+]?inf(inity)?") for mark in ".,"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{mark}]\d*)?") for mark, group in (".,", ",.")}
_ONLY_DECIMAL = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))", re.ASCII)
_ASCII_FORMS = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")
_OTHER_MARK = {".": ",", ",": "."}


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_numeral(text: str) -> bool:
    return bool(_meanings(text))


class Numerals:
    """The way one file writes its numbers, which settles whether 1,234 is above a thousand.

    Args:
        cells: The text of all the file's numbers.
        delimiter: What parts the cells. Semicolons hint at decimal commas.
    """

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        self._delimiter = delimiter
        self._decimal_marks: set[str] = set()
        self._grouping_marks: set[str] = set()
        for cell in cells:
            if len(meanings := _meanings(cell)) == 1:
                (mark,) = meanings
                self._decimal_marks.add(mark)
                if _OTHER_MARK[mark] in cell:
                    self._grouping_marks.add(_OTHER_MARK[mark])

    def parse(self, text: str, where: str) -> float:
        """The value of a cell, NaN if it is empty. Messages begin with ``where``."""
        if is_missing(text):
            return float("nan")
        meanings = _meanings(text)
        if not meanings:
            raise InputError(f"{where} is {text[:60]!r}, which is not a number.")
        if meanings.get(".") == meanings.get(",") or len(meanings) == 1:
            return next(iter(meanings.values()))
        mark = "." if "." in text else ","
        as_decimal = meanings[mark]
        as_thousands = meanings[_OTHER_MARK[mark]]
        if mark in self._grouping_marks and mark not in self._decimal_marks:
            return as_thousands
        usual_mark = "," if self._delimiter == ";" else "."
        if (self._decimal_marks or {usual_mark}) == {mark}:
            return as_decimal
        raise InputError(
            f"{where} is {text!r}, which could mean {as_decimal:g} or {as_thousands:.0f}. "
            f"Write {text}0 for the first or {as_thousands:.0f} for the second."
        )


def _meanings(text: str) -> dict[str, float]:
    """The value under each decimal mark with which the text is a number."""
    if _ONLY_DECIMAL.fullmatch(text):  # Most cells, in a tenth of the time.
        return {".": float(text)}
    text = _GROUPING_SPACE.sub("", text.lower()).translate(_ASCII_FORMS).removeprefix("'")
    text = re.sub(r"(?<=\d)d(?=[-+]\d)", "e", text)  # Fortran's double-precision exponent.
    return {
        mark: float(text.replace(other, "").replace(mark, "."))
        for mark, other in _OTHER_MARK.items()
        if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text)
    }
