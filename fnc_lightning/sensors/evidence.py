"""All that is known of one case: windows of readings, and the conditions under which each was read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fnc_lightning.core.space import Space
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites

__all__ = ["Evidence", "joined_sites"]


@dataclass(frozen=True, eq=False)
class Evidence:
    """The windows share the parameter, and nothing else.

    Attributes:
        windows: One snapshot each; at least one.
        conditions: ``(windows, channels)`` in the data's own units, with a category as the index of its class and
            NaN for what is unknown. With no channels, none is known.
        names: Of the windows, if the user named them.
        given: Hidden variables that are known, by field: ``(nodes, channels)``, with NaN for the others.
    """

    windows: tuple[Readings, ...]
    conditions: np.ndarray
    names: tuple[str, ...] | None = None
    given: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.windows)

    @classmethod
    def snapshot(cls, readings: Readings, conditions: np.ndarray | None = None) -> "Evidence":
        """One window, with its conditions as ``(channels,)``."""
        return cls((readings,), np.empty((1, 0)) if conditions is None else conditions[None])

    @classmethod
    def empty(cls, space: Space) -> "Evidence":
        """Before any sensor of this solution is read."""
        return cls.snapshot(Readings.empty(space))

    @property
    def is_empty(self) -> bool:
        """Whether no sensor has a value."""
        return not any(np.isfinite(window.values).any() for window in self.windows)

    def joined(self) -> Readings:
        """All windows' readings, one after the other."""
        if len(self) == 1:
            return self.windows[0]
        labels = tuple(label for window in self.windows for label in window.labels)
        values = np.concatenate([window.values for window in self.windows])
        return Readings(joined_sites([window.sites for window in self.windows]), values, labels)

    def with_sensors(self, other: "Evidence") -> "Evidence":
        """With more readings in the same windows. The other's conditions count where it has any."""
        windows = tuple(own.join(more) for own, more in zip(self.windows, other.windows, strict=True))
        conditions = other.conditions if np.isfinite(other.conditions).any() else self.conditions
        return replace(self, windows=windows, conditions=conditions)

    def with_windows(self, other: "Evidence") -> "Evidence":
        """With further windows, which are then counted and not named."""
        if not len(self.joined()):
            return other
        width = max(self.conditions.shape[1], other.conditions.shape[1])
        tables = [
            each.conditions if each.conditions.size else np.full((len(each), width), np.nan) for each in (self, other)
        ]
        return Evidence((*self.windows, *other.windows), np.concatenate(tables))

    def select(self, windows: Sequence[int] | np.ndarray) -> "Evidence":
        return replace(
            self,
            windows=tuple(self.windows[index] for index in windows),
            conditions=self.conditions[list(windows)],
            names=self.names and tuple(self.names[index] for index in windows),
        )


def joined_sites(lists: Sequence[Sites]) -> Sites:
    """The sensors of many windows, in time that grows no faster than their number."""
    parts = zip(*(each.observation.arrays.values() for each in lists))
    positions = np.concatenate([each.positions for each in lists])
    return Sites(positions, Observation(*map(np.concatenate, parts)), np.ones(len(positions)), {})
