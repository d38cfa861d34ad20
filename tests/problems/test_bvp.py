"""The boundary value solver against its exact solution and SciPy's collocation."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp

from datamodules import bvp
from datamodules.bvp import BoundaryValue, graded_mesh, sine_forcing, solve_boundary_value


@pytest.fixture(scope="module")
def simulation(generators):
    return BoundaryValue().simulate(generators(1000))


def test_converges_to_the_sine_at_second_order(orders):
    meshes = [graded_mesh(nodes) for nodes in (129, 257, 513)]
    errors = [np.abs(solve_boundary_value(np.zeros((1, 2)), mesh) - np.sin(np.pi * mesh)).max() for mesh in meshes]
    assert orders(errors) == pytest.approx(2, abs=0.05)
    assert errors[-1] < 2e-4


@pytest.mark.parametrize("ends", [(4.5, -3.3), (-4.5, 3.4), (0.0, 3.4), (1.5, -3.3)])
def test_resolves_the_boundary_layer(ends):
    mesh = graded_mesh()
    u = solve_boundary_value(np.array([ends]), mesh)[0]
    reference = solve_bvp(
        lambda x, state: np.stack([state[1], state[0] ** 2 * state[1] + sine_forcing(x)]),
        lambda left, right: np.array([left[0], right[0]]) - ends,
        mesh,
        np.stack([u, np.gradient(u, mesh)]),
        tol=1e-5,
    )
    assert reference.success
    x = np.linspace(-1, 1, 2001)
    np.testing.assert_allclose(np.interp(x, mesh, u), reference.sol(x)[0], atol=2e-3)


def test_an_unfinished_solve_is_an_error(monkeypatch):
    monkeypatch.setattr(bvp, "NEWTON_ITERATIONS", 2)
    with pytest.raises(RuntimeError, match="did not converge"):
        solve_boundary_value(np.array([[3.0, -3.0]]), graded_mesh())


def test_each_run_keeps_both_ends_and_points_of_its_own(simulation):
    runs = simulation.runs
    x = runs.x.values
    assert x.shape == (1000, 30)
    assert (x[:, [0, -1]] == [-1, 1]).all()
    assert (np.diff(x) > 0).all()
    assert np.unique(x).size == 28 * 1000 + 2
    ends = np.stack([runs.a, runs.b], axis=1) + runs.driving_noise.values
    np.testing.assert_allclose(runs.u[:, [0, -1]], ends, atol=1e-6)


def test_statistics(simulation, rms_and_sd):
    grid = np.linspace(-1, 1, 101)[:, None]
    u = np.stack([simulation.exact(index, grid)["u"] for index in range(1000)])
    assert rms_and_sd(u) == pytest.approx((1.72, 1.61), rel=0.04)
    left, right = simulation.runs.driving_noise.values.T
    assert left.std() == pytest.approx(0.3, rel=0.07)
    assert (right.min(), right.max()) == pytest.approx((-0.3, 0.4), abs=0.01)
