"""A gas leak in gusty wind: find the source from readings of its steady plume."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import k0e

from fnc_lightning.simulation.problem import DRIVING_NOISE, Problem, Simulation
from fnc_lightning.tasks.datamodules import SimulatedDataModule

__all__ = ["Plume", "PlumeDataModule", "concentration", "wind_from_noise"]

SOURCE_RANGE = (0.1, 0.9)
SOURCE_RADIUS = 0.05
ANGLE_STD = 0.3
MEDIAN_PECLET = 5.0
LOG_PECLET_STD = 0.2
KEPT_NODES = 16


def wind_from_noise(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The wind's angle θ and Péclet number p, each ``(...)``, from standard normal draws ``(..., 2)``."""
    return ANGLE_STD * noise[..., 0], MEDIAN_PECLET * np.exp(LOG_PECLET_STD * noise[..., 1])


def concentration(
    source: np.ndarray, angle: np.ndarray | float, peclet: np.ndarray | float, positions: np.ndarray
) -> np.ndarray:
    """c(x) = exp(p d·(cos θ, sin θ)) K₀(p √(|d|² + 0.05²)), with d = x − source.

    Args:
        source: ``(..., 2)``. Its leading dimensions broadcast with those of the wind.
        angle: θ, ``(...)``.
        peclet: p, ``(...)``.
        positions: ``(points, 2)``.

    Returns:
        ``(..., points)``.
    """
    angle = np.expand_dims(angle, -1)
    peclet = np.expand_dims(peclet, -1)
    dx = positions[:, 0] - source[..., :1]
    dy = positions[:, 1] - source[..., 1:]
    downwind = dx * np.cos(angle) + dy * np.sin(angle)
    distance = np.sqrt(dx**2 + dy**2 + SOURCE_RADIUS**2)
    # The scaled Bessel function keeps the exponent negative, so that no wind overflows it.
    return np.exp(peclet * (downwind - distance)) * k0e(peclet * distance)


class Plume(Problem):
    """The concentration on the unit square around a leak, in a wind that is not observed."""

    solution = ("c",)
    parameter = ("source_x", "source_y")
    noise = 0.02
    sensors = 6

    def simulate(self, generators: Sequence[np.random.Generator]) -> Simulation:
        source = np.stack([generator.uniform(*SOURCE_RANGE, 2) for generator in generators])
        gust = np.stack([generator.standard_normal(2) for generator in generators])
        angle, peclet = wind_from_noise(gust)

        axis = np.linspace(0, 1, KEPT_NODES)
        nodes = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
        kept = concentration(source, angle, peclet, nodes).reshape(-1, KEPT_NODES, KEPT_NODES)
        runs = xr.Dataset(
            {
                "source_x": ("run", source[:, 0], {"long_name": "x of the source"}),
                "source_y": ("run", source[:, 1], {"long_name": "y of the source"}),
                "c": (("run", "x", "y"), kept, {"long_name": "concentration"}),
                DRIVING_NOISE: (("run", "noise_channel"), gust, {"long_name": "standardised wind angle and log p"}),
            },
            coords={"x": axis, "y": axis},
        )

        def exact(index: int, positions: np.ndarray) -> dict[str, np.ndarray]:
            return {"c": concentration(source[index], angle[index], peclet[index], positions)}

        return Simulation(runs.astype(np.float32), exact)


class PlumeDataModule(SimulatedDataModule):
    """Runs of `Plume`."""

    problem = Plume()
