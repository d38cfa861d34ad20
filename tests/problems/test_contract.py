"""What every problem promises."""

import numpy as np
import pytest
import xarray as xr

from datamodules.bvp import BoundaryValue
from datamodules.darcy import Darcy
from datamodules.lotka_volterra import LotkaVolterra
from datamodules.navier_stokes import NavierStokes
from datamodules.plume import Plume
from fnc_lightning.simulation.problem import DRIVING_NOISE

RUNS = 4


@pytest.fixture(scope="module", params=[Plume, Darcy, BoundaryValue, NavierStokes, LotkaVolterra])
def problem(request):
    return request.param()


@pytest.fixture(scope="module")
def simulation(problem, generators):
    return problem.simulate(generators(RUNS))


def kept_points(variable):
    """The positions and values at which one run of a variable is kept."""
    values = variable.values.ravel()
    positions = np.stack([axis.broadcast_like(variable).values.ravel() for axis in variable.coords.values()], axis=-1)
    return positions[~np.isnan(values)], values[~np.isnan(values)]


def test_runs_have_the_stored_form(problem, simulation):
    runs = simulation.runs
    assert set(runs.data_vars) == {*problem.parameter, *problem.solution, DRIVING_NOISE}
    assert runs.sizes["run"] == RUNS
    for variable in runs.data_vars.values():
        assert variable.dims[0] == "run"
        assert variable.dtype == np.float32
        assert variable.attrs["long_name"]
    assert all(axis.dtype == np.float64 for axis in runs.coords.values())
    assert set(problem.periodic) <= set(runs.coords)


def test_a_run_depends_on_its_own_generator_alone(problem, simulation, generators):
    for chosen in [2], [3, 0]:
        fresh = generators(RUNS)
        alone = problem.simulate([fresh[index] for index in chosen])
        xr.testing.assert_identical(alone.runs, simulation.runs.isel(run=chosen))


def test_exact_values_at_the_kept_points_are_the_kept_values(problem, simulation):
    for index in range(RUNS):
        run = simulation.runs.isel(run=index)
        functions = {name for name in problem.parameter + problem.solution if run[name].ndim}
        for name in functions:
            positions, values = kept_points(run[name])
            exact = simulation.exact(index, positions)
            assert set(exact) == functions
            np.testing.assert_allclose(exact[name], values, atol=2e-6 * np.abs(values).max())


def test_given_sensors_lie_on_nodes(problem, simulation):
    for sensor in problem.given:
        for position, axis in zip(sensor, simulation.runs.coords.values(), strict=True):
            assert np.isclose(axis, position).any()


def test_driving_noise_has_roughly_unit_scale(simulation):
    assert 0.1 < simulation.runs[DRIVING_NOISE].values.std() < 2
