"""Location finding, the standard benchmark of adaptive design, as Huang et al. (2025) set it for ALINE."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from fnc_lightning.simulation.problem import Problem, Simulation
from fnc_lightning.tasks.datamodules import SimulatedDataModule

__all__ = ["Location", "LocationDataModule", "log_intensity", "sequential_pce"]

BACKGROUND = 0.1
CORE = 1e-4
KEPT_NODES = 64


def log_intensity(source: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """log(0.1 + 1 / (1e-4 + |x − s|²)), from ``(..., 2)`` and ``(points, 2)`` to ``(..., points)``."""
    squares = (positions[:, 0] - source[..., :1]) ** 2 + (positions[:, 1] - source[..., 1:]) ** 2
    return np.log(BACKGROUND + 1 / (CORE + squares))


def sequential_pce(source: np.ndarray, positions: np.ndarray, readings: np.ndarray, contrasts: np.ndarray) -> float:
    """log p(y | s₀) − log mean p(y | sₗ) over the true source s₀ and the contrastive ones (Foster et al., 2021)."""
    sources = np.concatenate([source[None], contrasts])
    log_likelihood = np.zeros(len(sources))
    for position, reading in zip(positions, readings):
        log_likelihood -= ((reading - log_intensity(sources, position[None])[:, 0]) / Location.noise) ** 2 / 2
    return float(log_likelihood[0] - logsumexp(log_likelihood) + np.log(len(sources)))


class Location(Problem):
    """The signal of one source that is uniform on the unit square. Only the sensors' noise is random."""

    solution = ("signal",)
    parameter = ("source_x", "source_y")
    noise = 0.5
    sensors = 30

    def simulate(self, generators: Sequence[np.random.Generator]) -> Simulation:
        source = np.stack([generator.random(2) for generator in generators])
        axis = np.linspace(0, 1, KEPT_NODES)
        nodes = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
        kept = log_intensity(source, nodes).reshape(-1, KEPT_NODES, KEPT_NODES)
        runs = xr.Dataset(
            {
                "source_x": ("run", source[:, 0], {"long_name": "x of the source"}),
                "source_y": ("run", source[:, 1], {"long_name": "y of the source"}),
                "signal": (("run", "x", "y"), kept, {"long_name": "log intensity"}),
            },
            coords={"x": axis, "y": axis},
        )
        return Simulation(runs.astype(np.float32), lambda index, at: {"signal": log_intensity(source[index], at)})


class LocationDataModule(SimulatedDataModule):
    """Runs of `Location`."""

    problem = Location()
