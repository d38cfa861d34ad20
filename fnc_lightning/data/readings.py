"""What sensors measured, and where sensors stand or may stand."""

from dataclasses import dataclass

import numpy as np

__all__ = ["Readings", "Sites"]


@dataclass(frozen=True, eq=False)
class Readings:
    """One snapshot of point readings, in the data's own units.

    Attributes:
        positions: ``(sensors, dims)``.
        values: ``(sensors, channels)``, NaN where a sensor did not read a channel.
        noise: Standard deviation of each value, ``(sensors, channels)``.
        labels: How a message names each sensor, such as ``"readings.csv, line 4"``.
    """

    positions: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    labels: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.positions)


@dataclass(frozen=True, eq=False)
class Sites:
    """Sensor positions, each with the sensor that stands or would stand there.

    Attributes:
        positions: ``(sites, dims)``, in the data's own units.
        noise: Standard deviation, ``(sites, channels)``; infinite for a channel that the sensor does not read.
        cost: ``(sites,)``.
        extra: A file's other columns, such as station names, as text: column name to ``(sites,)``.
    """

    positions: np.ndarray
    noise: np.ndarray
    cost: np.ndarray
    extra: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.positions)
