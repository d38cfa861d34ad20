"""Columns that were not asked for: which of them tell the time, which are notes, and a warning for the rest."""

from collections.abc import Collection

from fnc_lightning.errors import warn_all
from fnc_lightning.io.columns import Columns
from fnc_lightning.io.headings import Names

__all__ = ["NAMING_COLUMN", "NOTE_COLUMN", "TIME_COLUMN", "ZONE_COLUMN", "unused_columns", "warn_unused"]

# All are patterns for `Columns.others_like`.
_MOMENT = r"(date)?time(stamp)?|date"
TIME_COLUMN = rf"(start|sample|sampling|utc|local)?({_MOMENT})(start|utc|gmt|local)?|start|year|month|day|hour|minute"
_END_COLUMN = rf"(end|stop)({_MOMENT})?|({_MOMENT})(end|stop)"
ZONE_COLUMN = r".*timezone(code|cd|name)?|tz(cd|name|offset|info)?|(utc|gmt)offset(hours|h)?|offset(from)?(utc|gmt)"
NAMING_COLUMN = r"(station|site|well|node|junction|sensor|location|point)(name|id|no|code)?|name|id"
NOTE_COLUMN = r"(field|site)?(notes?|comments?|descriptions?|memo)"
_HARMLESS = "|".join(
    [
        *(ZONE_COLUMN, NAMING_COLUMN, NOTE_COLUMN),
        r"label|operator|observer|owner|author|agency(cd)?|project|(sample|logger|device|record|row)(id|no|number)",
        r"serial(no|number)?|record|row|index|no\.?|#|unnamed:\d+",
        r"cost|variables|expectederror",  # Of a layout, into which the readings were typed.
    ]
)
_MOST_LISTED = 12


def unused_columns(table: Columns, timed: bool = False) -> list[str]:
    """Those that hold something, and are not plainly notes. Times are notes, unless the runs are ``timed``."""
    harmless = table.others_like(_HARMLESS if timed else f"{_HARMLESS}|{TIME_COLUMN}|{_END_COLUMN}")
    return [name for name in table.other_columns if name not in harmless and (table.texts(name) != "").any()]


def warn_unused(
    table: Columns, hidden: Collection[str] = (), untrained: Collection[str] = (), timed: bool = False
) -> None:
    """Name each of them once. Some may be ``hidden`` variables, or ones that the model is ``untrained`` on."""
    variables = Names([*hidden, *untrained])
    unused = unused_columns(table, timed)
    could_be_conditions = unused_columns(table, timed=True)
    for column in table.other_columns:
        name = variables.parse(column)[0]
        if name in hidden:
            cause = f"{name} is hidden, and is inferred from the readings alone"
        elif name in untrained and column in could_be_conditions:
            cause = f"the model was trained without {name}. To use it, train with --condition {name}"
        else:
            continue
        warn_all([f"{table.path}: the model cannot use the column {column!r}, since {cause}."])
        unused = [each for each in unused if each != column]
    if unused:
        listed = ", ".join(map(repr, unused[:_MOST_LISTED])) + ", ..." * (len(unused) > _MOST_LISTED)
        subject = f"the column {listed} is" if len(unused) == 1 else f"the columns {listed} are"
        warn_all([f"{table.path}: {subject} not used."])
