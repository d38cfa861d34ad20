"""Names of stations, cases and windows, which people do not always type alike."""

import re
import unicodedata

__all__ = ["likeness", "plain_name"]


def plain_name(text: str) -> str:
    """With every kind of space as one plain space, and accents composed."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def likeness(name: str) -> str:
    """The same for names that differ only in letter case, spaces, a full stop, or the spelling of a number or time."""
    if number := re.fullmatch(r"0*(\d+)(?:[.,]0*)?", name):
        return number[1]
    name = re.sub(r"(?<=\d)T(?=\d\d:)", " ", name)
    name = re.sub(r"(\d:\d\d):00$", r"\1", name).removesuffix(" 00:00")
    return re.sub(r"(?<!\d)[. ]|[. ](?!\d)", "", name.casefold())
