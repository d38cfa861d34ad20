"""Chosen sensor positions, and what to expect from them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fnc_lightning.core.space import Space
from fnc_lightning.io.sensor_files import write_sites
from fnc_lightning.sensors.readings import Sites

__all__ = ["Layout"]


@dataclass(frozen=True, eq=False)
class Layout:
    """New sensors, the most useful first. It can be used wherever its array of positions can.

    Attributes:
        goal: What they were placed for.
        expected_error: The goal's expected unexplained variance with none, one, ... and all of them.
        information_gain: What all of them are expected to tell about the goal, in nats.
    """

    space: Space
    sites: Sites
    goal: str
    expected_error: np.ndarray
    information_gain: float

    @property
    def positions(self) -> np.ndarray:
        """``(sensors, dims)``, in the data's own units."""
        return self.sites.positions

    @property
    def cost(self) -> float:
        return float(self.sites.cost.sum())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.positions.shape

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.positions[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.positions, dtype, copy=copy)

    def __repr__(self) -> str:
        names = ", ".join(self.space.domain.names)
        return (
            f"Layout of ({names}), expected error {self.expected_error[-1]:.3g} in the {self.goal}:\n{self.positions}"
        )

    def to_csv(self, path: str | Path) -> None:
        write_sites(path, self.sites, self.space)
