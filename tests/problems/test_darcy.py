"""The Darcy solver against a manufactured solution and scikit-fem."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

from datamodules.darcy import Darcy, draw_gaussian_field, interpolate, noisy_load, permeability, solve_pressure


@pytest.fixture(scope="module")
def runs(generators):
    return Darcy().simulate(generators(250)).runs


def test_converges_at_second_order(orders):
    def error(nodes):
        axis = np.linspace(0, 1, nodes)
        x, y = np.meshgrid(axis, axis, indexing="ij")
        kappa = 1 + x + 2 * y
        u = np.sin(np.pi * x) * np.sin(2 * np.pi * y)
        u_x = np.pi * np.cos(np.pi * x) * np.sin(2 * np.pi * y)
        u_y = 2 * np.pi * np.sin(np.pi * x) * np.cos(2 * np.pi * y)
        forcing = 5 * np.pi**2 * kappa * u - u_x - 2 * u_y
        return np.abs(solve_pressure(kappa, forcing * axis[1] ** 2) - u).max()

    assert orders([error(nodes) for nodes in (16, 31, 61)]) == pytest.approx(2, abs=0.05)


def test_matches_scikit_fem_between_the_nodes(generators):
    kappa = permeability(draw_gaussian_field(generators(1))[0])
    axis = np.linspace(0, 1, 61)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(axis, axis), skfem.ElementTriP1())
    nodal_kappa = kappa[tuple(np.rint(60 * basis.mesh.p).astype(int))]
    stiffness = skfem.BilinearForm(lambda u, v, w: w.kappa * dot(grad(u), grad(v))).assemble(basis, kappa=nodal_kappa)
    load = skfem.LinearForm(lambda v, w: 0.5 * v).assemble(basis)
    reference = skfem.solve(*skfem.condense(stiffness, load, D=basis.get_dofs()))

    positions = np.random.default_rng(0).uniform(size=(100, 2))
    pressure = solve_pressure(kappa, noisy_load(np.zeros((61, 61))))
    np.testing.assert_allclose(interpolate(pressure, positions), basis.probes(positions.T) @ reference, atol=1e-12)


def test_many_loads_share_one_medium():
    generator = np.random.default_rng(0)
    kappa, loads = generator.uniform(3, 12, (9, 9)), noisy_load(generator.standard_normal((3, 9, 9)))
    np.testing.assert_allclose(solve_pressure(kappa, loads), [solve_pressure(kappa, load) for load in loads])


@pytest.mark.parametrize("nodes", [16, 61])
def test_the_noise_is_white_on_any_mesh(nodes):
    """The integral of α ω over the unit square has standard deviation α."""
    white_noise = np.random.default_rng(0).standard_normal((500, nodes, nodes))
    assert noisy_load(white_noise)[:, 1:, 1:].sum(axis=(1, 2)).std() == pytest.approx(0.05, rel=0.1)


def test_statistics(runs, rms_and_sd):
    assert np.exp(np.unique(runs.log_kappa)) == pytest.approx([3, 12])
    assert rms_and_sd(runs.log_kappa.values)[1] == pytest.approx(0.693, rel=0.01)
    rms, sd = rms_and_sd(runs.u.values)
    assert rms == pytest.approx(0.00324, rel=0.03)
    assert sd == pytest.approx(0.00099, rel=0.07)


def test_driving_noise_is_what_moved_the_pressure(runs):
    noise, u = runs.driving_noise.values[:, 1:-1, 1:-1], runs.u.values
    assert noise.std() == pytest.approx(1, rel=0.02)
    bump = 4 * u[:, 1:-1, 1:-1] - u[:, 2:, 1:-1] - u[:, :-2, 1:-1] - u[:, 1:-1, 2:] - u[:, 1:-1, :-2]
    assert np.corrcoef(noise.ravel(), bump.ravel())[0, 1] > 0.6
