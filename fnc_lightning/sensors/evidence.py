"""All that is known of one case: windows of readings, and the conditions under which each was read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fnc_lightning.core.space import Space
from fnc_lightning.sensors.readings import Readings

__all__ = ["Evidence"]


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

    def select(self, windows: Sequence[int] | np.ndarray) -> "Evidence":
        return replace(
            self,
            windows=tuple(self.windows[index] for index in windows),
            conditions=self.conditions[list(windows)],
            names=self.names and tuple(self.names[index] for index in windows),
        )
