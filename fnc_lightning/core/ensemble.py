"""A pile of simulator runs, as arrays."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fnc_lightning.core.chunks import chunks, take
from fnc_lightning.core.space import Space

__all__ = ["CONDITIONS", "SOLUTION", "VECTOR", "Ensemble", "Field", "is_hidden"]

SOLUTION = "solution"
VECTOR = "vector"
CONDITIONS = "conditions"


def is_hidden(field: str) -> bool:
    """Whether a field is part of the parameter: neither read by sensors, nor known when they are."""
    return field not in (SOLUTION, CONDITIONS)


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

    def extremes(self, name: str) -> tuple[float, float]:
        """A variable's least and greatest value in all runs."""
        low = high = math.nan
        for chunk in chunks(self.values.shape):
            block = self.values[chunk][..., self.space.slices[name]]
            low = np.fmin(low, np.fmin.reduce(block, None))
            high = np.fmax(high, np.fmax.reduce(block, None))
        return float(low), float(high)

    def select(self, indices: Sequence[int] | np.ndarray | slice) -> "Field":
        """Some of the runs, on the same space. A slice gives a view; indices or a mask give a copy."""
        if isinstance(indices, slice):
            return Field(self.space, self.values[indices], None if self.positions is None else self.positions[indices])
        runs = np.arange(len(self.values))[np.asarray(indices)] if len(indices) else np.arange(0)
        positions = None if self.positions is None else take(self.positions, runs)
        return Field(self.space, take(self.values, runs), positions)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Runs of one simulator.

    Attributes:
        fields: ``"solution"``, which sensors read, comes first. The hidden variables follow, grouped by their points:
            ``"parameter"``, ``"parameter_2"``, ... for functions, and ``"vector"`` for all scalars and vectors.
            Any ``"conditions"`` come last, as plain numbers like the vector.
        source: Where the runs came from, for messages.
        counted_by: The dimension or column that counted them there.
        unused: The names of the other variables that vary from run to run there.
        windows: How many consecutive runs make one case, and share its parameter.
    """

    fields: dict[str, Field]
    source: str
    counted_by: str | None = None
    unused: tuple[str, ...] = ()
    windows: int = 1

    def __len__(self) -> int:
        return len(self.fields[SOLUTION].values)

    @property
    def spaces(self) -> dict[str, Space]:
        return {name: field.space for name, field in self.fields.items()}

    def select(self, indices: Sequence[int] | np.ndarray | slice) -> "Ensemble":
        """Some of the runs, on the same spaces. Each is a case of its own."""
        fields = {name: field.select(indices) for name, field in self.fields.items()}
        return Ensemble(fields, self.source, unused=self.unused)

    def fingerprint(self) -> str:
        """A hash of the values, positions and spaces. It does not depend on where the runs came from."""
        digest = hashlib.sha256()
        for name, field in self.fields.items():
            meta, arrays = field.space.to_state()
            meta.pop("grid_mapping", None)  # It changes no model, and earlier releases did not read it.
            digest.update(json.dumps([name, meta], sort_keys=True).encode())
            for array in (*arrays.values(), field.values, field.positions):
                if array is not None:
                    digest.update(f"{array.dtype}{array.shape}".encode())
                    for chunk in chunks(array.shape):
                        digest.update(array[chunk].tobytes())
        return digest.hexdigest()
