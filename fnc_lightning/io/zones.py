"""Time zones, as tables give them in a column or a heading."""

import re
import zoneinfo
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo

from fnc_lightning.errors import InputError

__all__ = ["find_zone", "with_offset"]

# BST and IST mean different things in different countries. The others are as the USGS and Europe use them.
_HOURS = {"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2}
_HOURS |= {"EEST": 3, "JST": 9, "AWST": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "ADT": -3, "AST": -4}
_HOURS |= {"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AKDT": -8}
_HOURS |= {"AKST": -9, "HST": -10}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+−]?)(\d\d?)(?::?(\d\d)(?::00)?|[.,](\d+))?", re.IGNORECASE)
_HAS_OFFSET = re.compile(r".+[T ]\d[\d:.]* ?(Z|UTC|[-+]\d\d:?(\d\d)?)")


def find_zone(text: str) -> tzinfo | None:
    """From such as ``+02:00``, ``UTC-5``, ``CEST`` or ``Europe/Berlin``."""
    text = text.removeprefix("'")
    if text.upper() in _HOURS:
        return timezone(timedelta(hours=_HOURS[text.upper()]))
    if (match := _OFFSET.fullmatch(text)) and int(match[2]) <= 14:
        offset = timedelta(hours=float(f"{match[2]}.{match[4] or 0}"), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] in ("-", "−") else offset)
    if re.fullmatch(r"[A-Za-z]+(/[\w+-]+){1,2}", text):
        with suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            return zoneinfo.ZoneInfo(text)
    return None


def with_offset(time: str, zone_name: str) -> str:
    """An ISO time with the offset of its zone, unless it has one already."""
    if _HAS_OFFSET.fullmatch(time):
        return time
    zone = find_zone(zone_name)
    if zone is None:
        raise InputError(f"the time zone is {zone_name!r}. Give one such as +02:00, UTC or Europe/Berlin")
    offset = zone.utcoffset(None)
    if offset is None:
        try:
            local = datetime.fromisoformat(time)
        except ValueError:
            raise InputError(f"{time!r} is not a time such as 2001-02-28 12:00") from None
        offset = zone.utcoffset(local) or timedelta()
        if offset != zone.utcoffset(local.replace(fold=1)):
            raise InputError(f"the clocks of {zone_name} change at {time}. Give this time with its offset")
    hours, minutes = divmod(abs(round(offset.total_seconds() / 60)), 60)
    clock = "" if re.search(r"\d[T ]\d", time) else " 00:00"
    return f"{time}{clock}{'-' if offset < timedelta() else '+'}{hours:02}:{minutes:02}"
