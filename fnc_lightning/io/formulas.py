"""Keep a spreadsheet from running text as a formula."""

import re

from fnc_lightning.io.numerals import is_numeral

__all__ = ["guarded", "unguarded"]

# A spreadsheet may split a line at semicolons or tabs, wherever the quotes are, so a cell can begin after each.
_CELL_START = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=['"\s]*[=+\-@])""")
_GUARD = re.compile(r"""(?:^|(?<=[;\t\r\n]))'(?=['"\s]*[=+\-@])""")


def guarded(text: str) -> str:
    """With an apostrophe wherever a formula could begin."""
    return text if is_numeral(text) and text[0] != "'" else _CELL_START.sub("'", text)


def unguarded(text: str) -> str:
    return _GUARD.sub("", text)
