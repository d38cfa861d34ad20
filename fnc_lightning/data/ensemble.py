"""A pile of simulator runs, as arrays."""

from dataclasses import dataclass

import numpy as np

from fnc_lightning.data.space import Space

__all__ = ["SOLUTION", "Ensemble", "Field"]

SOLUTION = "solution"


@dataclass(frozen=True, eq=False)
class Field:
    """The values, in every run, of variables that share their points.

    Attributes:
        space: What the variables are and where they live.
        values: ``(runs, points, channels)`` in the data's own units, NaN in gaps. Memory-mapped when large.
        positions: ``(runs, points, dims)`` if each run has points of its own; None if the points are the nodes.
    """

    space: Space
    values: np.ndarray
    positions: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Runs of one simulator.

    Attributes:
        fields: ``"solution"``, which sensors read, comes first. The hidden variables follow, grouped by their points:
            ``"parameter"``, ``"parameter_2"``, ... for functions, and ``"vector"`` for all scalars and vectors.
        source: Where the runs came from, for messages.
    """

    fields: dict[str, Field]
    source: str

    def __len__(self) -> int:
        return len(self.fields[SOLUTION].values)

    @property
    def spaces(self) -> dict[str, Space]:
        return {name: field.space for name, field in self.fields.items()}
