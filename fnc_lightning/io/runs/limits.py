"""The largest runs that are read. Each limit is checked from a file's header, before its values are."""

from fnc_lightning.errors import InputError

__all__ = ["RUN_LIMITS", "require_within"]

RUN_LIMITS = {
    "files": 200_000,
    "runs": 10_000_000,
    "points": 20_000_000,
    "channels": 20_000,
    "coordinates": 8,
    "values in a run": 250_000_000,
    "values": 100_000_000_000,
    "rows": 200_000_000,
    "padded cells": 1_000_000_000,
}


def require_within(source: str, what: str, count: int) -> None:
    """Refuse a count above ``RUN_LIMITS[what]``."""
    if count > RUN_LIMITS[what]:
        raise InputError(f"{source}: {count:,} {what} are more than the limit of {RUN_LIMITS[what]:,}")
