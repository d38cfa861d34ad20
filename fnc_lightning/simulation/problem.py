"""What a benchmark problem provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

__all__ = ["DRIVING_NOISE", "Problem", "Simulation"]

DRIVING_NOISE = "driving_noise"


@dataclass(frozen=True)
class Simulation:
    """Some runs of a problem.

    Attributes:
        runs: The runs as they are kept for training, along ``run``, with their ``driving_noise`` for the oracle.
        exact: From a run's index and positions ``(points, dims)`` to the solver's own fine values there,
            ``(points,)`` for every variable that is a function.
    """

    runs: xr.Dataset
    exact: Callable[[int, np.ndarray], dict[str, np.ndarray]]


class Problem(ABC):
    """A stochastic simulator with a sensing task."""

    solution: ClassVar[tuple[str, ...]]
    parameter: ClassVar[tuple[str, ...]] = ()
    periodic: ClassVar[tuple[str, ...]] = ()
    noise: ClassVar[float]
    sensors: ClassVar[int]
    given: ClassVar[tuple[tuple[float, ...], ...]] = ()
    runs_per_call: ClassVar[int] = 250

    def variables(self) -> dict[str, Any]:
        """The arguments with which `read_runs` reads its runs."""
        return {"solution": self.solution, "parameter": self.parameter, "periodic": self.periodic}

    @abstractmethod
    def simulate(self, generators: Sequence[np.random.Generator]) -> Simulation:
        """Make one run from each generator. A run depends on its own generator alone."""
