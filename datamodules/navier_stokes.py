"""Two-dimensional incompressible flow on the unit torus, with a random start and random forcing."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from fnc_lightning.simulation.problem import DRIVING_NOISE, Problem, Simulation
from fnc_lightning.tasks.datamodules import SimulatedDataModule

__all__ = [
    "NavierStokes",
    "NavierStokesDataModule",
    "diagonal_forcing",
    "draw_initial_vorticity",
    "draw_wiener_increments",
    "interpolate",
    "solve_vorticity",
]

VISCOSITY = 1e-4
FORCING_AMPLITUDE = 0.1
NOISE_AMPLITUDE = 0.01
NOISE_SMOOTHING = 0.005
COVARIANCE_SCALE = 162.0
COVARIANCE_SHIFT = 9.0
FINAL_TIME = 3
KEPT_NODES = 16
KEPT_INCREMENTS_PER_UNIT_TIME = 4
KEPT_INCREMENT_STD = 1.93  # √(trace Q / 4)
RUNS_PER_SOLVE = 32  # Few enough for a step's arrays to stay in the processor's cache.


def diagonal_forcing(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """f = 0.1 (sin 2π(x + y) + cos 2π(x + y))."""
    phase = 2 * np.pi * (x + y)
    return FORCING_AMPLITUDE * (np.sin(phase) + np.cos(phase))


def draw_initial_vorticity(generators: Sequence[np.random.Generator], resolution: int) -> np.ndarray:
    """Draws ``(runs, resolution, resolution)`` of N(0, 162 (−Δ + 9)⁻³), less the constant mode."""
    basis = _FourierBasis.dealiased(resolution, np.float32)
    return basis.draw(generators, COVARIANCE_SCALE / (basis.squared_wavenumbers + COVARIANCE_SHIFT) ** 3)


def draw_wiener_increments(generators: Sequence[np.random.Generator], step: float) -> np.ndarray:
    """Draws ``(runs, steps, 16, 16)`` of the Q-Wiener process's increments up to t = 3.

    Q decays so fast that the modes which 16 × 16 nodes cannot hold have four millionths of its trace.
    """
    basis = _FourierBasis.full(KEPT_NODES, np.float32)
    variances = step * np.exp(-NOISE_SMOOTHING * basis.squared_wavenumbers)
    return basis.draw(generators, variances, shape=(round(FINAL_TIME / step),))


def solve_vorticity(
    initial: np.ndarray,
    increments: np.ndarray,
    step: float,
    forcing: Callable[[np.ndarray, np.ndarray], np.ndarray] = diagonal_forcing,
    viscosity: float = VISCOSITY,
) -> np.ndarray:
    """Solve dw = (ν Δw − u·∇w + f) dt + α dW pseudo-spectrally, in the precision of ``initial``.

    Steps are Heun's, with the viscous term integrated exactly. Only the modes that the two-thirds rule keeps are
    carried, from the start on. Nodes are at i / n and indexed ``[x, y]``.

    Args:
        initial: The vorticity at t = 0, ``(runs, n, n)``.
        increments: The increment of W over each step, ``(runs, steps, m, m)``, on a grid of its own.
        step: The time step, which must divide 1.
        forcing: f, from x and y.
        viscosity: ν.

    Returns:
        The vorticity at t = 0, 1, 2 and so on, ``(runs, times, n, n)``.
    """
    steps_per_snapshot = _count_steps(1, step)
    basis = _FourierBasis.dealiased(initial.shape[-1], initial.dtype)
    noise_nodes = increments.shape[-1]
    noise_basis = _FourierBasis(noise_nodes, min(basis.highest_mode, (noise_nodes - 1) // 2), initial.dtype)
    forced_modes = np.s_[:, : noise_basis.size, : noise_basis.size]
    decay = np.exp(-viscosity * step * basis.squared_wavenumbers)
    source = basis.project(forcing(*np.meshgrid(basis.axis, basis.axis, indexing="ij")).astype(initial.dtype))

    vorticity = basis.project(initial)
    snapshots = [vorticity]
    for index in range(increments.shape[1]):
        drift = decay * (source - basis.advection(vorticity))
        predicted = decay * vorticity + step * drift
        predicted[forced_modes] += NOISE_AMPLITUDE * noise_basis.project(increments[:, index])
        vorticity = predicted + step / 2 * (source - basis.advection(predicted) - drift)
        if (index + 1) % steps_per_snapshot == 0:
            snapshots.append(vorticity)
    return basis.evaluate(np.stack(snapshots, axis=1))


def interpolate(fields: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Sum the Fourier series of fields ``(..., n, n)`` at positions ``(points, 2)``, giving ``(..., points)``."""
    basis = _FourierBasis.full(fields.shape[-1], np.float64)
    return (basis.at(positions[:, 0]) @ basis.project(fields) * basis.at(positions[:, 1])).sum(axis=-1)


class _FourierBasis:
    """The orthonormal functions 1, √2 cos 2πx, √2 sin 2πx, √2 cos 4πx, … along each axis of a square grid.

    Transforms are matrix products: on grids this small they are faster than FFTs, and skip the dealiased modes.
    Coefficients are ``(..., size, size)``.
    """

    def __init__(self, nodes: int, highest_mode: int, dtype: DTypeLike) -> None:
        self.highest_mode = highest_mode
        self.size = 2 * highest_mode + 1
        self.axis = np.arange(nodes) / nodes
        order = np.arange(self.size)
        self._wavenumbers = 2 * np.pi * ((order + 1) // 2)
        self._phases = np.where((order > 0) & (order % 2 == 0), -np.pi / 2, 0)
        self._amplitudes = np.where(order > 0, np.sqrt(2), 1)

        squares = self._wavenumbers**2
        self.squared_wavenumbers = (squares[:, None] + squares).astype(dtype)
        self._xx_minus_yy = (squares - squares[:, None]).astype(dtype)
        self._to_stream = 1 / np.where(self.squared_wavenumbers > 0, self.squared_wavenumbers, np.inf)

        self._values = self.at(self.axis).astype(dtype)
        self._slopes = (self._wavenumbers * self.at(self.axis, phase=np.pi / 2)).astype(dtype)
        # Copies, because small products are much slower with a transposed operand.
        self._values_t = self._values.T.copy()
        self._slopes_t = self._slopes.T.copy()

    @classmethod
    def full(cls, nodes: int, dtype: DTypeLike) -> Self:
        """Every mode below the grid's Nyquist frequency."""
        return cls(nodes, (nodes - 1) // 2, dtype)

    @classmethod
    def dealiased(cls, nodes: int, dtype: DTypeLike) -> Self:
        """The modes that the two-thirds rule keeps."""
        return cls(nodes, (nodes - 1) // 3, dtype)

    def at(self, x: np.ndarray, phase: float = 0.0) -> np.ndarray:
        """The functions of one axis at ``(points,)``, as ``(points, size)``."""
        return self._amplitudes * np.cos(np.outer(x, self._wavenumbers) + self._phases + phase)

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        return self._values @ coefficients @ self._values_t

    def project(self, fields: np.ndarray) -> np.ndarray:
        return self._values_t @ fields @ self._values / self.axis.size**2

    def draw(
        self, generators: Sequence[np.random.Generator], variances: np.ndarray, shape: tuple[int, ...] = ()
    ) -> np.ndarray:
        """Gaussian fields ``(runs, *shape, nodes, nodes)`` with these variances by mode, less the constant mode."""
        std = np.where(self.squared_wavenumbers > 0, np.sqrt(variances), 0)
        draws = (generator.standard_normal(shape + std.shape, np.float32) for generator in generators)
        return np.stack([self.evaluate(std * draw) for draw in draws])

    def advection(self, vorticity: np.ndarray) -> np.ndarray:
        """The coefficients of u·∇w from those of w.

        Basdevant's form, (∂xx − ∂yy)(uv) + ∂xy(v² − u²) for the velocity (u, v), saves one transform in five.
        """
        stream = self._to_stream * vorticity
        u = self._values @ stream @ self._slopes_t
        v = -self._slopes @ stream @ self._values_t
        mixed_derivative = self._slopes_t @ (v * v - u * u) @ self._slopes / self.axis.size**2
        return self._xx_minus_yy * self.project(u * v) + mixed_derivative


def _count_steps(duration: float, step: float) -> int:
    if not 0 < step <= duration or not np.isclose(round(duration / step) * step, duration):
        raise ValueError(f"The time step must be positive and divide {duration}, but it is {step}.")
    return round(duration / step)


class NavierStokes(Problem):
    """Infer the initial vorticity from readings of the vorticity at t = 1, 2 and 3.

    Args:
        resolution: The solver's nodes a side, a multiple of 16 from 32 up. The paper has 64.
        step: The solver's time step, which must divide 0.25. The paper has 1e-3.
    """

    solution = ("w1", "w2", "w3")
    parameter = ("w0",)
    periodic = ("x", "y")
    noise = 0.02
    sensors = 15
    given = tuple((i / 16, j / 16) for i, j in [(0, 0), (0, 1), (1, 0), (1, 1), (0, 2)])

    def __init__(self, resolution: int = 32, step: float = 0.025) -> None:
        if resolution <= KEPT_NODES or resolution % KEPT_NODES:
            raise ValueError(f"The resolution must be a multiple of 16 from 32 up, but it is {resolution}.")
        self.resolution = resolution
        self.step = step
        self._steps_per_kept_increment = _count_steps(1 / KEPT_INCREMENTS_PER_UNIT_TIME, step)

    def simulate(self, generators: Sequence[np.random.Generator]) -> Simulation:
        starts = range(0, len(generators), RUNS_PER_SOLVE)
        batches = [self._solve(generators[start : start + RUNS_PER_SOLVE]) for start in starts]
        vorticity, increments = (np.concatenate(parts) for parts in zip(*batches))

        names = self.parameter + self.solution
        stride = self.resolution // KEPT_NODES
        kept = vorticity[..., ::stride, ::stride]
        axis = np.arange(KEPT_NODES) / KEPT_NODES
        runs = xr.Dataset(
            {
                name: (("run", "x", "y"), kept[:, time], {"long_name": f"vorticity at t = {time}"})
                for time, name in enumerate(names)
            },
            coords={"x": axis, "y": axis},
        )
        runs[DRIVING_NOISE] = (
            ("run", "noise_channel", "x", "y"),
            increments / KEPT_INCREMENT_STD,
            {"long_name": "standardised Wiener increments"},
        )

        def exact(index: int, positions: np.ndarray) -> dict[str, np.ndarray]:
            return dict(zip(names, interpolate(vorticity[index], positions)))

        return Simulation(runs.astype(np.float32), exact)

    def _solve(self, generators: Sequence[np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        """The vorticity ``(runs, 4, n, n)``, and the increments of W over each quarter of a unit of time."""
        initial = draw_initial_vorticity(generators, self.resolution)
        increments = draw_wiener_increments(generators, self.step)
        grouped = increments.reshape(len(generators), -1, self._steps_per_kept_increment, KEPT_NODES, KEPT_NODES)
        return solve_vorticity(initial, increments, self.step), grouped.sum(axis=2)


class NavierStokesDataModule(SimulatedDataModule):
    """Runs of `NavierStokes`.

    Args:
        resolution: Of the solver's grid.
        step: Of the solver in time.
    """

    def __init__(self, resolution: int = 32, step: float = 0.025, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.problem = NavierStokes(resolution, step)
