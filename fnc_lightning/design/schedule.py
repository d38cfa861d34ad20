"""How the sensors will be used."""

from dataclasses import dataclass

import numpy as np

from fnc_lightning.errors import InputError

__all__ = ["MOST_WINDOWS", "Schedule"]

MOST_WINDOWS = 10_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """They are read in so many ``windows``, under fresh conditions, for one cause.

    Attributes:
        windows: How many.
        conditions: Those to expect, ``(rows, channels)`` as in `Evidence`. By default they are the runs'.
    """

    windows: int = 1
    conditions: np.ndarray | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.windows, int | np.integer) or not 1 <= self.windows <= MOST_WINDOWS:
            raise InputError(
                f"The number of windows is {self.windows}, but must be a whole number from 1 to {MOST_WINDOWS:,}."
            )
