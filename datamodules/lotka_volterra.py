"""Predator and prey with demographic noise."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from fnc_lightning.simulation.problem import DRIVING_NOISE, Problem, Simulation
from fnc_lightning.tasks.datamodules import SimulatedDataModule

__all__ = ["LotkaVolterra", "LotkaVolterraDataModule", "draw_brownian_increments", "solve_populations"]

BIRTH_RATE = 5.0
PREDATION_RATE = 0.035
DEATH_RATE = 6.0
START_RANGE = (100.0, 200.0)
STEPS = 100
STEP = 1 / STEPS
KEPT_TIMES = 30
STORED_UNIT = 100.0


def draw_brownian_increments(generators: Sequence[np.random.Generator]) -> np.ndarray:
    """Draws ``(runs, 3, 100)`` of the increments that drive births, predation and deaths."""
    return np.sqrt(STEP) * np.stack([generator.standard_normal((3, STEPS)) for generator in generators])


def solve_populations(start: np.ndarray, increments: np.ndarray, step: float = STEP) -> np.ndarray:
    """Take Euler-Maruyama steps, clipping the populations at zero.

    Args:
        start: The numbers of prey and predators, ``(runs, 2)``, or ``(2,)`` for all runs.
        increments: Brownian increments of variance ``step``, ``(runs, 3, steps)``.
        step: The time step.

    Returns:
        The numbers of prey and predators, ``(runs, 2, steps + 1)``.
    """
    runs, _, steps = increments.shape
    populations = np.empty((runs, 2, steps + 1))
    populations[..., 0] = start
    for index in range(steps):
        prey, predator = populations[..., index].T
        rates = np.stack([BIRTH_RATE * prey, PREDATION_RATE * prey * predator, DEATH_RATE * predator])
        born, eaten, died = rates * step + np.sqrt(rates) * increments[..., index].T
        populations[:, 0, index + 1] = np.maximum(prey + born - eaten, 0)
        populations[:, 1, index + 1] = np.maximum(predator + eaten - died, 0)
    return populations


class LotkaVolterra(Problem):
    """Both populations over 0 ≤ t ≤ 1, in hundreds: choose when to count them."""

    solution = ("prey", "predator")
    noise = 0.2
    sensors = 5
    given = ((0.0,), (0.01,))

    def simulate(self, generators: Sequence[np.random.Generator]) -> Simulation:
        start = np.stack([generator.uniform(*START_RANGE, 2) for generator in generators])
        increments = draw_brownian_increments(generators)
        is_kept = np.stack([generator.permutation(STEPS + 1) < KEPT_TIMES for generator in generators])
        populations = solve_populations(start, increments) / STORED_UNIT

        times = np.linspace(0, 1, STEPS + 1)
        kept = np.where(is_kept[:, None], populations, np.nan)
        paths = np.pad(increments.cumsum(axis=-1), ((0, 0), (0, 0), (1, 0)))
        runs = xr.Dataset(
            {
                "prey": (("run", "t"), kept[:, 0], {"long_name": "prey, in hundreds"}),
                "predator": (("run", "t"), kept[:, 1], {"long_name": "predators, in hundreds"}),
                DRIVING_NOISE: (("run", "noise_channel", "t"), paths, {"long_name": "Brownian paths"}),
            },
            coords={"t": times},
        )

        def exact(index: int, positions: np.ndarray) -> dict[str, np.ndarray]:
            return {
                name: np.interp(positions[:, 0], times, path) for name, path in zip(self.solution, populations[index])
            }

        return Simulation(runs.astype(np.float32), exact)


class LotkaVolterraDataModule(SimulatedDataModule):
    """Runs of `LotkaVolterra`."""

    problem = LotkaVolterra()
