"""The values at which sensors raise an alarm."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError
from fnc_lightning.sensors.instrument import by_channel
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import split_bound

__all__ = ["GivenThreshold", "Threshold", "split_thresholds"]

GivenThreshold: TypeAlias = float | str | Mapping[str, float | str]

_OF_VARIABLE = re.compile(r"\s*([^=<>≤≥]+?)\s*(?:=|(?=[<>≤≥]))(.*)")


@dataclass(frozen=True, eq=False)
class Threshold:
    """One for each channel.

    Attributes:
        levels: Infinite for a channel that raises no alarm.
        drops: Whether the alarm is for a value at or below the level, and not at or above it.
    """

    levels: np.ndarray
    drops: np.ndarray

    def __len__(self) -> int:
        return len(self.levels)

    @classmethod
    def parse(cls, given: GivenThreshold, space: Space) -> "Threshold":
        """From a number to reach, text such as ``"<46"`` or ``">3"``, or a mapping from variables to either."""
        by_variable = given if isinstance(given, Mapping) else dict.fromkeys(space.slices, given)
        bounds = {name: _bound(value) for name, value in by_variable.items()}
        levels = by_channel({name: level for name, (level, _) in bounds.items()}, space, "threshold", -np.inf)
        drops = space.per_channel([name in bounds and bounds[name][1] < 0 for name in space.slices])
        return cls(np.where(np.isinf(levels), np.inf, levels), drops)

    def reached(self, sensors: Observation, values: np.ndarray) -> np.ndarray:
        """By true values, ``(..., sensors, channels)``. A sensor cannot tell one below its detection limit."""
        reached = values >= np.maximum(self.levels, sensors.limit)
        if self.drops.any():
            reached = np.where(self.drops, (values <= self.levels) & (self.levels >= sensors.limit), reached)
        return np.isfinite(sensors.noise) & reached


def split_thresholds(items: Sequence[str] | None) -> GivenThreshold | None:
    """What `Threshold.parse` takes, from a command's ``46``, ``<46``, or such as ``u=3,p=<46`` and ``p<46``."""
    if items is None:
        return None
    text = ",".join(items)
    matches = [_OF_VARIABLE.fullmatch(item) for item in text.split(",")]
    given = {match[1]: _plain(match[2]) for match in matches if match}
    if given and len(given) < len(matches):
        raise InputError(f"--threshold is {text!r}, but must give each variable one value, such as u=3,p=<46.")
    return given or _plain(text)


def _plain(text: str) -> float | str:
    level, side = _bound(text)
    return f"<{level!r}" if side < 0 else level


def _bound(given: Any) -> tuple[Any, int]:
    if not isinstance(given, str):
        return given, 0
    level, side = split_bound(given)
    try:
        return float(level), side
    except ValueError:
        raise InputError(f"The threshold is {given!r}, but must be a number, or such as <46 for a drop.") from None
