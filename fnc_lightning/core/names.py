"""Names of stations, cases and windows, which people do not always type alike."""

import re
import unicodedata

import numpy as np

__all__ = ["labels_of", "likeness", "plain_name"]


def plain_name(text: str) -> str:
    """With every kind of space as one plain space, and accents composed."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def likeness(name: str) -> str:
    """The same for names that differ only in letter case, spaces, a full stop, or the spelling of a number or time."""
    if number := re.fullmatch(r"0*(\d+)(?:[.,]0*)?", name):
        return number[1]
    name = re.sub(r"(?<=\d)T(?=\d\d:)", " ", name)
    name = re.sub(r"(\d:\d\d):00$", r"\1", name).removesuffix(" 00:00")
    return re.sub(r"(?<!\d)[. ]|[. ](?!\d)", "", name.casefold().replace("\ufffd", ""))


def labels_of(values: np.ndarray) -> list[str]:
    """A coordinate's values as text."""
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, unit="auto").tolist()
    if values.dtype.kind == "S":
        return np.char.decode(values, errors="replace").tolist()
    if values.dtype.kind == "f" and len(set(short := [f"{value:g}" for value in values])) == len(values):
        return short
    return [str(value) for value in values]
