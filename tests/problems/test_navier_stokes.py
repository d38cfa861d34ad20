"""The vorticity solver against exact solutions and against itself at the paper's resolution."""

import numpy as np
import pytest

from datamodules.navier_stokes import (
    NavierStokes,
    draw_initial_vorticity,
    draw_wiener_increments,
    interpolate,
    solve_vorticity,
)

X, Y = np.meshgrid(np.arange(32) / 32, np.arange(32) / 32, indexing="ij")


@pytest.fixture(scope="module")
def runs(generators):
    return NavierStokes().simulate(generators(200)).runs


def no_noise(steps):
    return np.zeros((1, steps, 16, 16))


def test_a_forced_shear_flow_converges_at_second_order(orders):
    """Waves along one direction do not advect each other, so each relaxes to its steady state."""
    viscosity = 0.01
    rate = viscosity * 8 * np.pi**2
    phase = 2 * np.pi * (X + Y)
    forced = 0.1 * (np.sin(phase) + np.cos(phase)) * (1 - np.exp(-rate)) / rate
    expected = forced + np.cos(2 * phase) * np.exp(-4 * rate)

    def error(steps):
        vorticity = solve_vorticity(np.cos(2 * phase)[None], no_noise(steps), 1 / steps, viscosity=viscosity)
        return np.abs(vorticity[0, 1] - expected).max()

    assert orders([error(steps) for steps in (10, 20, 40)]) == pytest.approx(2, abs=0.05)


def test_holds_a_manufactured_steady_state_against_advection():
    """The stream function sin 2πx + cos 4πy, over 4π², has u = −sin(4πy) / π and v = −cos(2πx) / 2π."""
    vorticity = np.sin(2 * np.pi * X) + 4 * np.cos(4 * np.pi * Y)

    def advection(x, y):
        return 6 * np.cos(2 * np.pi * x) * np.sin(4 * np.pi * y)

    solution = solve_vorticity(vorticity[None], no_noise(40), 0.025, forcing=advection, viscosity=0)
    np.testing.assert_allclose(solution[0, 1], vorticity, atol=1e-10)


def test_a_nonlinear_flow_converges_at_second_order(generators, orders):
    initial = 10 * draw_initial_vorticity(generators(1), 32).astype(float)
    *coarse, fine = (solve_vorticity(initial, no_noise(steps), 1 / steps) for steps in (20, 40, 80, 640))
    assert orders([np.abs(vorticity - fine).max() for vorticity in coarse]) == pytest.approx(2, abs=0.1)


def test_the_default_follows_the_papers_resolution_path_by_path(generators):
    sources = generators(2)
    initial, increments = draw_initial_vorticity(sources, 64), draw_wiener_increments(sources, 1e-3)
    fine = solve_vorticity(initial, increments, 1e-3)[..., ::2, ::2]
    coarse = solve_vorticity(initial[:, ::2, ::2], increments.reshape(2, -1, 25, 16, 16).sum(axis=2), 0.025)
    error, size = (np.sqrt((fields**2).mean(axis=(0, 2, 3))) for fields in (coarse - fine, fine))
    assert (error < 0.015 * size).all()
    assert np.sqrt((coarse**2).mean(axis=(0, 2, 3))) == pytest.approx(size, rel=1e-3)


def test_interpolation_is_spectral_and_periodic():
    def wave(x, y):
        return 1 + np.sin(2 * np.pi * (3 * x - 7 * y) + 0.4)

    positions = np.random.default_rng(0).uniform(-1, 2, (50, 2))
    np.testing.assert_allclose(interpolate(wave(X, Y), positions), wave(*positions.T), atol=1e-12)


def test_statistics(runs, rms_and_sd):
    rms, sd = zip(*(rms_and_sd(runs[name].values) for name in ("w0", "w1", "w2", "w3")))
    assert rms[1:] == pytest.approx((0.135, 0.221, 0.314), rel=0.03)
    assert sd == pytest.approx((0.0836, 0.091, 0.099, 0.106), rel=0.05)


def test_driving_noise_is_what_moved_the_vorticity(runs):
    noise = runs.driving_noise.values
    assert noise.shape[1:] == (12, 16, 16)
    assert noise.std() == pytest.approx(1, rel=0.02)
    change = (runs.w1 - runs.w0).values
    assert np.corrcoef(noise[:, :4].sum(axis=1).ravel(), (change - change.mean(axis=0)).ravel())[0, 1] > 0.95


def test_a_finer_solver_keeps_the_same_nodes(runs, generators):
    finer = NavierStokes(resolution=48, step=0.0125).simulate(generators(1))
    assert finer.runs.sizes == runs.isel(run=[0]).sizes
    at_node = finer.exact(0, np.array([[3 / 16, 5 / 16]]))["w3"]
    assert at_node == pytest.approx(finer.runs.w3.values[0, 3, 5], abs=1e-6)


@pytest.mark.parametrize(
    ("option", "value"), [("resolution", 16), ("resolution", 40), ("step", 0.1), ("step", 0), ("step", 1)]
)
def test_rejects_a_grid_that_misses_the_kept_nodes_or_times(option, value):
    with pytest.raises(ValueError, match=option):
        NavierStokes(**{option: value})
