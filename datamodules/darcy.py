"""Darcy flow through a two-phase medium, with a white-noise load."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.linalg import solveh_banded

from fnc_lightning.simulation.problem import DRIVING_NOISE, Problem, Simulation
from fnc_lightning.tasks.datamodules import SimulatedDataModule

__all__ = [
    "Darcy",
    "DarcyDataModule",
    "draw_gaussian_field",
    "interpolate",
    "noisy_load",
    "permeability",
    "solve_pressure",
]

FINE_NODES = 61
STRIDE = 4
FORCING = 0.5
NOISE_AMPLITUDE = 0.05
LOW_PERMEABILITY = 3.0
HIGH_PERMEABILITY = 12.0
COVARIANCE_SHIFT = 9.0


def draw_gaussian_field(generators: Sequence[np.random.Generator]) -> np.ndarray:
    """Draws ``(runs, 61, 61)`` of N(0, (−Δ + 9)⁻²) with Neumann boundaries, less the constant mode."""
    wavenumbers = np.pi * np.arange(FINE_NODES)
    cosines = np.cos(np.outer(np.linspace(0, 1, FINE_NODES), wavenumbers))
    cosines[:, 1:] *= np.sqrt(2)
    std = 1 / (wavenumbers[:, None] ** 2 + wavenumbers**2 + COVARIANCE_SHIFT)
    std[0, 0] = 0
    return np.stack([cosines @ (std * generator.standard_normal(std.shape)) @ cosines.T for generator in generators])


def permeability(gaussian_field: np.ndarray) -> np.ndarray:
    """κ: 12 where the Gaussian field is positive, 3 elsewhere."""
    return np.where(gaussian_field >= 0, HIGH_PERMEABILITY, LOW_PERMEABILITY)


def noisy_load(white_noise: np.ndarray) -> np.ndarray:
    """The load vector of 0.5 + α ω, from standard normal draws at the nodes; both are ``(..., n, n)``."""
    spacing = 1 / (white_noise.shape[-1] - 1)
    return FORCING * spacing**2 + NOISE_AMPLITUDE * spacing * white_noise


def solve_pressure(kappa: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Solve −∇·(κ ∇u) = f on the unit square, u = 0 on its boundary, with linear finite elements.

    Each cell is cut along its diagonal from (0, 0) to (1, 1). Nodes are indexed ``[x, y]``.

    Args:
        kappa: κ at the nodes, ``(n, n)``; linear on each triangle.
        load: The integral of f against each node's hat function, ``(..., n, n)``. Boundary entries are not used.
            All loads share one factorisation.

    Returns:
        u at the nodes, ``(..., n, n)``.
    """
    # On right triangles the stiffness matrix has five points: a diagonal edge conducts nothing, and any other
    # conducts the mean κ of the two triangles beside it.
    shared_corners = kappa[:-1, :-1] + kappa[1:, 1:]
    below = (shared_corners + kappa[1:, :-1]) / 3
    above = (shared_corners + kappa[:-1, 1:]) / 3
    along_x = (below[:, 1:] + above[:, :-1]) / 2
    along_y = (above[1:] + below[:-1]) / 2

    inner = len(kappa) - 2
    bands = np.zeros((inner, inner, inner + 1))  # Transposed, this is LAPACK's lower band storage with no copy.
    bands[:, :, 0] = along_x[:-1] + along_x[1:] + along_y[:, :-1] + along_y[:, 1:]
    bands[:, :-1, 1] = -along_y[:, 1:-1]
    bands[:-1, :, inner] = -along_x[1:-1]

    inner_load = load[..., 1:-1, 1:-1]
    inner_pressure = solveh_banded(
        bands.reshape(inner**2, -1).T, inner_load.reshape(-1, inner**2).T, lower=True, overwrite_ab=True
    )
    pressure = np.zeros(load.shape)
    pressure[..., 1:-1, 1:-1] = inner_pressure.T.reshape(inner_load.shape)
    return pressure


def interpolate(nodal: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The finite-element function with values ``(n, n)`` at the nodes, at positions ``(points, 2)``."""
    cells = len(nodal) - 1
    scaled = np.clip(positions, 0, 1) * cells
    corner = np.minimum(scaled.astype(int), cells - 1)
    (i, j) = corner.T
    (dx, dy) = (scaled - corner).T
    third_corner = np.where(dx >= dy, nodal[i + 1, j], nodal[i, j + 1])
    return (
        (1 - np.maximum(dx, dy)) * nodal[i, j]
        + np.abs(dx - dy) * third_corner
        + np.minimum(dx, dy) * nodal[i + 1, j + 1]
    )


def _restrict(white_noise: np.ndarray) -> np.ndarray:
    """Weigh the noise by the kept nodes' hat functions, scaled to unit variance away from the boundary."""
    fine = np.arange(FINE_NODES)
    hats = np.maximum(0, 1 - np.abs(fine - fine[::STRIDE, None]) / STRIDE)
    hats[:, [0, -1]] = 0  # Noise on the boundary never reaches the solution.
    hats /= np.linalg.norm(hats[1])
    return hats @ white_noise @ hats.T


class Darcy(Problem):
    """−∇·(κ ∇u) = 0.5 + α ω on the unit square: infer log κ from readings of the pressure u."""

    solution = ("u",)
    parameter = ("log_kappa",)
    noise = 1e-4
    sensors = 15
    given = tuple((i / 15, j / 15) for i, j in [(1, 1), (1, 14), (14, 1), (14, 14), (1, 7)])

    def simulate(self, generators: Sequence[np.random.Generator]) -> Simulation:
        gaussian_field = draw_gaussian_field(generators)
        white_noise = np.stack([generator.standard_normal((FINE_NODES, FINE_NODES)) for generator in generators])
        kappa = permeability(gaussian_field)
        pressure = np.stack([solve_pressure(*run) for run in zip(kappa, noisy_load(white_noise))])

        dims = ("run", "x", "y")
        kept = np.s_[:, ::STRIDE, ::STRIDE]
        axis = np.linspace(0, 1, (FINE_NODES - 1) // STRIDE + 1)
        runs = xr.Dataset(
            {
                "log_kappa": (dims, np.log(kappa[kept]), {"long_name": "log permeability"}),
                "u": (dims, pressure[kept], {"long_name": "pressure"}),
                DRIVING_NOISE: (dims, _restrict(white_noise), {"long_name": "white noise in the load"}),
            },
            coords={"x": axis, "y": axis},
        )

        def exact(index: int, positions: np.ndarray) -> dict[str, np.ndarray]:
            return {
                "log_kappa": np.log(permeability(interpolate(gaussian_field[index], positions))),
                "u": interpolate(pressure[index], positions),
            }

        return Simulation(runs.astype(np.float32), exact)


class DarcyDataModule(SimulatedDataModule):
    """Runs of `Darcy`."""

    problem = Darcy()
