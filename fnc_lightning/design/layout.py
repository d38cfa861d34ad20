"""Chosen sensor positions, and what to expect from them."""

import html
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fnc_lightning.core.space import Space
from fnc_lightning.io.layout_files import is_geojson, sites_table, write_geojson, write_sites
from fnc_lightning.sensors.sites import Sites

__all__ = ["Layout"]


@dataclass(frozen=True, eq=False)
class Layout:
    """New sensors, the most useful first or in a route's order. It can be used wherever its array of positions can.

    Attributes:
        goal: What they were placed for.
        expected_error: The goal's expected unexplained variance with none, one, ... and all of them. For
            detection, it is the share of events that is missed.
        information_gain: What all of them are expected to tell about the goal, in nats.
        detection_time: For detection in a series, the mean time of the first alarm, in the series' own units.
    """

    space: Space
    sites: Sites
    goal: str
    expected_error: np.ndarray
    information_gain: float
    detection_time: float | None = None

    @property
    def positions(self) -> np.ndarray:
        """``(sensors, dims)``, in the data's own units."""
        return self.space.as_stored(self.sites.positions)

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

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each sensor, with the columns of `to_csv` and the error to expect once it is added."""
        return sites_table(self.sites, self.space).assign(expected_error=self.expected_error[1:])

    def to_geojson(self, path: str | Path) -> None:
        """Points in WGS 84, with those columns as their properties."""
        write_geojson(path, self.to_dataframe(), self.positions, self.space)

    def save(self, path: str | Path) -> None:
        """As GeoJSON if the name ends so, and otherwise as CSV."""
        if is_geojson(path):
            self.to_geojson(path)
        else:
            self.to_csv(path)

    def _repr_html_(self) -> str:
        return f"<p>Layout for the goal {html.escape(self.goal)}</p>{self.to_dataframe().to_html()}"
