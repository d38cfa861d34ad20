"""A non-linear boundary value problem on [−1, 1] whose boundary values are random."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from scipy.linalg import solve_banded

from fnc_lightning.simulation.problem import DRIVING_NOISE, Problem, Simulation
from fnc_lightning.tasks.datamodules import SimulatedDataModule

__all__ = [
    "BoundaryValue",
    "BoundaryValueDataModule",
    "draw_end_offsets",
    "graded_mesh",
    "sine_forcing",
    "solve_boundary_value",
]

PARAMETER_RANGE = (-3.0, 3.0)
LEFT_OFFSET_STD = 0.3
RIGHT_OFFSET_RANGE = (-0.3, 0.4)
KEPT_POINTS = 30
MESH_NODES = 513
MESH_GRADING = 2.5
NEWTON_TOLERANCE = 1e-9
NEWTON_ITERATIONS = 100
LARGEST_NEWTON_STEP = 1.0


def sine_forcing(x: np.ndarray) -> np.ndarray:
    """The forcing under which u = sin(πx) is the solution with zero ends."""
    sine = np.sin(np.pi * x)
    return -(np.pi**2) * sine - np.pi * np.cos(np.pi * x) * sine**2


def graded_mesh(nodes: int = MESH_NODES) -> np.ndarray:
    """Nodes on [−1, 1] that crowd smoothly towards the boundary layer at x = 1."""
    stretched = np.expm1(-MESH_GRADING * np.linspace(0, 1, nodes))
    return 2 * stretched / stretched[-1] - 1


def draw_end_offsets(generators: Sequence[np.random.Generator]) -> np.ndarray:
    """Draws ``(runs, 2)`` of u(−1) − a and u(1) − b."""
    return np.array(
        [(generator.normal(0, LEFT_OFFSET_STD), generator.uniform(*RIGHT_OFFSET_RANGE)) for generator in generators]
    )


def solve_boundary_value(
    ends: np.ndarray, mesh: np.ndarray, forcing: Callable[[np.ndarray], np.ndarray] = sine_forcing
) -> np.ndarray:
    """Solve u″ − u² u′ = f, as (u′ − u³/3)′ = f, with central finite volumes and Newton's method.

    Args:
        ends: u at the first and last node, ``(runs, 2)``.
        mesh: Increasing nodes, ``(nodes,)``.
        forcing: f.

    Returns:
        u at the nodes, ``(runs, nodes)``.
    """
    spacing = np.diff(mesh)
    load = forcing(mesh[1:-1]) * (spacing[:-1] + spacing[1:]) / 2
    # The flow runs to the right, so the left value fills the interval up to the boundary layer.
    u = np.repeat(ends[:, :1], len(mesh), axis=1).astype(float)
    u[:, -1] = ends[:, 1]

    # Each run stops on its own, so that its result does not depend on the rest of the batch.
    active = np.arange(len(u))
    for _ in range(NEWTON_ITERATIONS):
        step = _newton_step(u[active], spacing, load)
        size = np.abs(step).max(axis=1)
        u[active, 1:-1] += step / np.maximum(1, size[:, None] / LARGEST_NEWTON_STEP)
        active = active[size > NEWTON_TOLERANCE]
        if not active.size:
            return u
    raise RuntimeError(f"Newton's method did not converge for the end values {ends[active[0]]}; try a finer mesh.")


def _newton_step(u: np.ndarray, spacing: np.ndarray, load: np.ndarray) -> np.ndarray:
    square = u * u
    cube = square * u
    flux = np.diff(u) / spacing - (cube[:, :-1] + cube[:, 1:]) / 6
    flux_by_left = -1 / spacing - square[:, :-1] / 2
    flux_by_right = 1 / spacing - square[:, 1:] / 2

    # The runs' Jacobians lie end to end in one tridiagonal system, with zeros between them.
    bands = np.zeros((3, len(u), len(load)))
    bands[0, :, 1:] = flux_by_right[:, 1:-1]
    bands[1] = flux_by_left[:, 1:] - flux_by_right[:, :-1]
    bands[2, :, :-1] = -flux_by_left[:, 1:-1]
    residual = load - np.diff(flux)
    return solve_banded((1, 1), bands.reshape(3, -1), residual.ravel(), overwrite_ab=True).reshape(residual.shape)


class BoundaryValue(Problem):
    """u″ − u² u′ = f with u(−1) near a and u(1) near b: infer a and b from readings of u."""

    solution = ("u",)
    parameter = ("a", "b")
    noise = 0.1
    sensors = 2

    def simulate(self, generators: Sequence[np.random.Generator]) -> Simulation:
        nominal_ends = np.stack([generator.uniform(*PARAMETER_RANGE, 2) for generator in generators])
        offsets = draw_end_offsets(generators)
        points = np.sort([[-1, 1, *generator.uniform(-1, 1, KEPT_POINTS - 2)] for generator in generators])
        mesh = graded_mesh()
        u = solve_boundary_value(nominal_ends + offsets, mesh)

        kept = np.stack([np.interp(x, mesh, values) for x, values in zip(points, u)])
        runs = xr.Dataset(
            {
                "a": ("run", nominal_ends[:, 0], {"long_name": "nominal value at x = -1"}),
                "b": ("run", nominal_ends[:, 1], {"long_name": "nominal value at x = 1"}),
                "u": (("run", "point"), kept, {"long_name": "solution"}),
                DRIVING_NOISE: (("run", "noise_channel"), offsets, {"long_name": "end values less a and b"}),
            },
            coords={"x": (("run", "point"), points)},
        )

        def exact(index: int, positions: np.ndarray) -> dict[str, np.ndarray]:
            return {"u": np.interp(positions[:, 0], mesh, u[index])}

        return Simulation(runs.astype(np.float32), exact)


class BoundaryValueDataModule(SimulatedDataModule):
    """Runs of `BoundaryValue`."""

    problem = BoundaryValue()
