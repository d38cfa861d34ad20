"""Which name a column's heading spells, and in what units."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from fnc_lightning.core.names import plain_name
from fnc_lightning.errors import InputError

__all__ = ["Names", "folded", "match_alias", "match_name", "name_columns", "split_units"]

_ALIASES = (
    {"lat", "latitude"},
    {"lon", "long", "lng", "longitude"},
    {"time", "timestamp", "datetime"},
    {"timeend", "endtime", "timestop", "stoptime", "enddatetime", "datetimeend", "timestampend", "end"},
)
_UNITS = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")


class Names(Collection[str]):
    """Names to look for. There may be thousands, as where each station has a column."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = dict.fromkeys(names)
        self._by_spelling: dict[str, str | None] = {}
        for name in self._names:
            self._by_spelling[folded(name)] = None if folded(name) in self._by_spelling else name

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def match(self, text: str) -> str | None:
        """The one name that the text spells, perhaps in another letter case or with spaces for underscores."""
        return text if text in self._names else self._by_spelling.get(folded(text))

    def parse(self, heading: str) -> tuple[str, str | None]:
        """A column's name and units. Only names that are sought lose their brackets, if any are sought."""
        heading = heading.removeprefix("#").strip() or heading  # NumPy writes its header as a comment.
        if name := self.match(plain_name(heading)):
            return name, None
        bare, units = split_units(heading)
        if units is not None and (name := self.match(plain_name(bare)) if self._names else bare):
            return name, units
        return heading, None


def folded(name: str) -> str:
    """Without letter case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def split_units(heading: str) -> tuple[str, str | None]:
    """What stands before the brackets, and what is in them."""
    parts = _UNITS.fullmatch(heading)
    return (parts[1], parts[2].strip()) if parts else (heading, None)


def match_name(text: str, names: Collection[str]) -> str | None:
    """`Names.match`, for a single use."""
    return text if text in names else Names(names).match(text)


def match_alias(text: str, names: Collection[str]) -> str | None:
    """The one name that means what the text does, as ``lat`` and ``latitude`` do."""
    groups = [group for group in _ALIASES if folded(text) in group]
    matches = [name for group in groups for name in names if folded(name) in group]
    return matches[0] if len(matches) == 1 else None


def name_columns(cells: Sequence[str], names: Names, where: str) -> tuple[dict[int, str], dict[str, str]]:
    """The name of each column that has a heading, and the units of those that give any."""
    indices: dict[str, int] = {}
    units = {}
    for index, cell in enumerate(cells):
        if not cell:
            continue
        name, unit = names.parse(cell)
        if name in indices:
            raise InputError(f"{where}: there are two columns for {name!r}.")
        indices[name] = index
        if unit:
            units[name] = unit
    columns = {index: name for name, index in indices.items()}
    absent = set(names) - set(indices)
    for index, heading in columns.items():
        bare, unit = split_units(heading)
        if heading not in names and (alias := match_alias(bare, absent)):
            absent.remove(alias)
            columns[index] = alias
            units |= {alias: unit} if unit else {}
    return columns, units
