import numpy as np
import pytest
import torch
import xarray as xr
from toys import kriging, waves

from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.surrogates.interpolation import Interpolator
from fnc_lightning.surrogates.nodal import fill_gaps


def domain(nodes, **options):
    data = xr.Dataset(
        {"u": (("run", "node"), np.eye(2, len(nodes)))}, {name: ("node", each) for name, each in zip("xyz", nodes.T)}
    )
    return read_runs(data, solution="u", **options).spaces["solution"].domain


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_a_smooth_function_and_its_slope_are_recovered_between_scattered_nodes(dims):
    torch.manual_seed(0)
    interpolator = Interpolator(domain(np.random.default_rng(0).random((12**dims, dims))))
    points = (0.2 + 0.6 * torch.rand(50, dims, dtype=torch.float64)).requires_grad_()
    values = interpolator.stencil(points)((2 * interpolator.nodes.sum(1)).sin())
    torch.testing.assert_close(values, (2 * points.sum(1)).sin(), atol=0.01, rtol=0)
    torch.testing.assert_close(
        torch.autograd.grad(values.sum(), points)[0][:, 0], 2 * (2 * points.sum(1)).cos(), atol=0.15, rtol=0
    )


def test_a_periodic_axis_wraps_around():
    interpolator = Interpolator(domain(np.arange(16)[:, None] / 16, periodic=["x=1"]))
    value = interpolator.stencil(torch.tensor([[0.98]]))((2 * torch.pi * interpolator.nodes[:, 0]).sin())
    assert value.item() == pytest.approx(np.sin(2 * np.pi * 0.98), abs=1e-3)


def test_the_variance_between_nodes_is_that_of_a_brownian_bridge():
    paths = np.random.default_rng(0).standard_normal((2000, 21)).cumsum(1)
    surrogate = kriging(xr.Dataset({"u": (("run", "x"), paths)}), solution="u")
    nugget = surrogate.probe("solution", torch.tensor([[0.5], [0.525], [0.7125]])).nugget
    np.testing.assert_allclose(nugget * surrogate.scalings["solution"].scale ** 2, [0, 1 / 4, 3 / 16], atol=0.05)


def test_filled_gaps_keep_the_covariance():
    complete = torch.from_numpy(waves(3000).u.values.reshape(3000, -1)).float()
    seen = torch.rand(complete.shape, generator=torch.Generator().manual_seed(0)) < 0.3
    filled = fill_gaps(torch.where(seen, complete, torch.nan))
    assert torch.equal(filled[seen], complete[seen])
    assert (filled.T.cov() - complete.T.cov()).abs().max() < 0.08


def test_a_node_that_one_run_has_is_not_taken_for_constant():
    runs = waves(200)
    runs.u[1:, 4, 4] = np.nan
    variance = kriging(runs, solution="u").scalings["solution"].variance.view(10, 10)
    assert variance[4, 4] == pytest.approx(float(variance[4, 5]), rel=0.3)
