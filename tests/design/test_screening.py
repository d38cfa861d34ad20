"""A screen's gains against those of adding each sensor to the whole forecast."""

import numpy as np
import pytest
import torch
import xarray as xr
from toys import bump, trained

from fnc_lightning.design import screening
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.objective import Learning
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.mixture.belief import LocalBelief

X = np.linspace(0, 1, 17)
EVERY = np.arange(len(X))


@pytest.fixture(scope="module", params=[["u"], ["u", "v"]], ids=["one value", "two values"])
def surrogate(request, tmp_path_factory):
    generator = np.random.default_rng(0)
    centre, height = generator.uniform((0.1, 1), (0.9, 2), (1500, 2)).T
    fields = {"u": bump(centre, height, X), "v": bump(1 - centre, height**2, X)}
    runs = xr.Dataset({name: (("run", "x"), values) for name, values in fields.items()}, {"x": X})
    runs = runs.assign(centre=("run", centre))
    return trained(runs, tmp_path_factory.mktemp("two"), "mixture", request.param, parameter="centre")._surrogate


@torch.no_grad()
def screened_and_exact(surrogate, goal, real):
    objective = Learning(LocalBelief(surrogate), goal, Constraints(), 0, real)
    noise = np.full((len(X), surrogate.spaces["solution"].channels), 0.05)
    options = objective.options(Sites.of(X[:, None], Observation.plain(noise, len(X))))
    forecast = objective._empty.add(options[[5, 11]])
    assert len(forecast.log_weights) > 32  # With fewer, no pair is left out.
    screen = screening.Screen(forecast, objective.scenarios)
    added = [forecast.add(options[[each]]) for each in EVERY]
    if goal == "joint":
        exact = [each.information() - forecast.information() for each in added]
        return screen.information_gains(options, torch.as_tensor(EVERY)).numpy(), np.array(exact)
    exact = [forecast.error() - each.error() for each in added]
    return screen.error_gains(options, torch.as_tensor(EVERY)).numpy(), np.array(exact)


CASES = [("parameter", False), ("parameter", True), ("solution", False), ("solution", True), ("joint", False)]


@pytest.mark.parametrize(("goal", "real"), CASES)
def test_with_all_pairs_it_is_exact(surrogate, goal, real, monkeypatch):
    monkeypatch.setattr(screening, "_COMPONENTS", 10_000)
    screened, exact = screened_and_exact(surrogate, goal, real)
    np.testing.assert_allclose(screened, exact, atol=1e-3 * exact.max())


@pytest.mark.parametrize(("goal", "real"), CASES)
def test_with_few_pairs_it_finds_a_sensor_that_is_nearly_the_best(surrogate, goal, real):
    screened, exact = screened_and_exact(surrogate, goal, real)
    assert exact[screened.argmax()] > 0.95 * exact.max()
    np.testing.assert_allclose(screened, exact, atol=0.15 * exact.max())
