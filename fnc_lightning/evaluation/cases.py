"""Runs with a known truth, on which sensors can be tried."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, Ensemble, Field
from fnc_lightning.core.transform import Transform
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.sensors.footprint import Footprints
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.simulation.problem import DRIVING_NOISE, Problem
from fnc_lightning.simulation.simulate import run_generator
from fnc_lightning.surrogates.interpolation import Interpolator

__all__ = ["Cases", "SimulatedCases"]


@dataclass(frozen=True)
class Cases:
    """Stored runs. Their truth is known at their own points, and interpolated elsewhere.

    Attributes:
        runs: Each case's first window, in which the solution is scored.
        later: Its other windows.
    """

    runs: Ensemble
    later: tuple["Cases", ...] = ()

    @classmethod
    def of(cls, runs: Ensemble, count: int | None = None, windows: int | None = None) -> "Cases":
        """The first so many cases of a test file, and the first so many of their windows."""
        if windows is not None and windows > runs.windows:
            raise InputError(
                f"{runs.source} has {runs.windows} window{'s' * (runs.windows > 1)} a case, and not {windows}. Test "
                "runs for several windows have the dimensions case and window, with the parameter along case alone."
            )
        stop = None if count is None else count * runs.windows
        first, *later = (runs.select(slice(window, stop, runs.windows)) for window in range(windows or runs.windows))
        return cls(first, tuple(map(cls, later)))

    def conditions(self, case: int) -> np.ndarray:
        """``(windows, channels)``."""
        if CONDITIONS not in self.runs.fields:
            return np.empty((1 + len(self.later), 0))
        return np.array([each.runs.fields[CONDITIONS].values[case, 0] for each in (self, *self.later)], np.float64)

    def __len__(self) -> int:
        return len(self.runs)

    def truth(self, case: int, field: str) -> tuple[np.ndarray, np.ndarray]:
        """Where the case is scored, ``(points, dims)``, and its values there, with NaN in gaps."""
        each = self.runs.fields[field]
        return each.space.domain.nodes if each.positions is None else each.positions[case], np.array(each.values[case])

    def read(self, case: int, positions: np.ndarray, field: str = SOLUTION) -> np.ndarray:
        """Noise-free values, ``(positions, channels)``. A sensor in a gap of shared points reads NaN."""
        points, values = self.truth(case, field)
        known = np.isfinite(values).any(1)
        if not known.any() or not len(positions):
            return np.full((len(positions), values.shape[1]), np.nan)
        interpolator = self._interpolators[field]
        shared = self.runs.fields[field].positions is None
        domain = interpolator.domain
        if not (shared and known.all()):
            own = replace(domain, nodes=points[known], shape=None)
            interpolator = Interpolator(own, interpolator.smoothness, interpolator.length)
        unit = torch.from_numpy(domain.to_unit(positions))
        space = self.runs.spaces[field]
        embedded = torch.from_numpy(space.apply(Transform.embed, values[known].astype(np.float64)))
        result = space.apply(Transform.unembed, interpolator.stencil(unit)(embedded).numpy())
        if shared and not known.all():
            result[~known[self._interpolators[field].nearest(unit)]] = np.nan
        return result

    def sense(self, case: int, sites: Sites) -> np.ndarray:
        """What the sensors would read without error."""
        footprints = Footprints.of(sites, self.runs.spaces[SOLUTION])
        return footprints.read(self.read(case, footprints.positions))

    def weights(self, field: str, positions: np.ndarray) -> np.ndarray:
        """Of the positions that `truth` gives."""
        space = self.runs.spaces[field]
        return space.weights if positions is space.domain.nodes else np.ones(len(positions))

    @cached_property
    def _interpolators(self) -> dict[str, Interpolator]:
        return {name: _fitted_interpolator(field) for name, field in self.runs.fields.items()}

    def readable(self, case: int | None = None) -> np.ndarray | None:
        """Where true readings can be had, in one case or in all; None for anywhere."""
        field = self.runs.fields[SOLUTION]
        if case is None:
            return field.space.domain.nodes if field.positions is None else None
        points, values = self.truth(case, SOLUTION)
        known = np.isfinite(values).any(1)
        return points if known.all() else points[known]

    def between_nodes(self, case: int, field: str) -> tuple[np.ndarray, np.ndarray] | None:
        """Random positions and the true values there, if those are known."""
        return None

    def driving_noise(self, case: int) -> np.ndarray | None:
        return None


class SimulatedCases(Cases):
    """Fresh runs of a problem, from a stream that training never sees. Their truth is the solver's fine solution.

    Args:
        problem: The simulator.
        count: How many.
        seed: Of the stream.
    """

    def __init__(self, problem: Problem, count: int, seed: int) -> None:
        self._seed = seed
        self._count = count
        # Enough runs that their points show the whole domain, where each run keeps only some.
        self._simulation = problem.simulate([run_generator(seed, index, stream=1) for index in range(max(count, 64))])
        super().__init__(read_runs(self._simulation.runs, **problem.variables(), screen=False))

    def __len__(self) -> int:
        return self._count

    def truth(self, case: int, field: str) -> tuple[np.ndarray, np.ndarray]:
        domain = self.runs.spaces[field].domain
        return (domain.nodes, self.read(case, domain.nodes, field)) if domain.dims else super().truth(case, field)

    def read(self, case: int, positions: np.ndarray, field: str = SOLUTION) -> np.ndarray:
        if not len(positions):
            return np.empty((0, self.runs.spaces[field].channels))
        values = self._simulation.exact(case, positions)
        return np.stack([values[name] for name in self.runs.spaces[field].slices], 1).astype(np.float64)

    def readable(self, case: int | None = None) -> None:
        return None

    def between_nodes(self, case: int, field: str) -> tuple[np.ndarray, np.ndarray] | None:
        domain = self.runs.spaces[field].domain
        if not domain.dims:
            return None
        positions = domain.from_unit(run_generator(self._seed, case, stream=2).random((64, domain.dims)))
        return positions, self.read(case, positions, field)

    def driving_noise(self, case: int) -> np.ndarray | None:
        runs = self._simulation.runs
        return runs[DRIVING_NOISE].values[case] if DRIVING_NOISE in runs else None


def _fitted_interpolator(field: Field) -> Interpolator:
    values = torch.from_numpy(np.array(field.values[:32], np.float64)).permute(1, 0, 2).flatten(1)
    complete = values.isfinite().all(0)
    if field.positions is not None or not complete.any():
        return Interpolator(field.space.domain)
    return Interpolator.fit(field.space.domain, values[:, complete])
