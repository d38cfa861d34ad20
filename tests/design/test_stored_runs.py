from unittest import mock

import numpy as np
import pytest
from scipy.special import softmax
from toys import on_line, trained

from fnc_lightning.design.cross_fitting import CrossFitted
from fnc_lightning.evaluation.forecast_check import ForecastCheck
from fnc_lightning.pipeline.arguments import make_planner
from fnc_lightning.pipeline.placing import checked_layout
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.surrogates.mixture.plausible_runs import plausible_runs


def peak(source, x):
    return -np.log(4e-4 + (np.asarray(x) - np.asarray(source)[..., None]) ** 2)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    source = np.random.default_rng(0).random(3000)
    runs = on_line(peak(source, np.linspace(0, 1, 101)), source=source)
    return trained(runs, tmp_path_factory.mktemp("peaks"), "mixture", parameter="source", transform={"u": "none"})


def drawn_sources(model, positions, values, noise):
    surrogate = model._surrogate
    readings = Readings.from_arrays(surrogate.spaces["solution"], positions, values, noise)
    runs = plausible_runs(surrogate, readings, readings.sites.select([0]).observation)
    return runs and runs.in_units(surrogate.scalings, slice(None)).fields["vector"].values.ravel()


def test_the_plausible_runs_are_draws_from_the_exact_posterior(model):
    positions, values, grid = [0.3, 0.5], [5.0, 3.9], np.linspace(0, 1, 2001)
    weights = softmax(-(((peak(grid, positions) - values) / 0.5) ** 2).sum(1) / 2)
    mean, drawn = weights @ grid, drawn_sources(model, positions, values, 0.5)
    assert drawn.mean() == pytest.approx(mean, abs=0.004)
    assert drawn.std() == pytest.approx((weights @ (grid - mean) ** 2) ** 0.5, rel=0.15)


@pytest.mark.parametrize("noise", [1e-3, 50.0])
def test_the_model_serves_where_sensors_tell_runs_apart_or_say_little(model, noise):
    assert drawn_sources(model, [0.3, 0.5], [5.0, 3.9], noise) is None


def test_a_campaign_closes_in_on_the_steepest_flank(model):
    campaign, generator = model.campaign(0.5, goal="joint"), np.random.default_rng(1)
    for _ in range(12):
        position = campaign.ask()
        campaign.tell(position, peak(0.613, position) + 0.5 * generator.standard_normal())
    assert np.median(np.abs(campaign.positions[6:] - 0.613)) == pytest.approx(0.02, abs=0.012)


def test_a_layout_that_is_chosen_on_folds_of_real_runs_leaves_what_it_forecasts(model, monkeypatch):
    monkeypatch.setattr("fnc_lightning.design.planner._OVERCONFIDENT", 0)
    searches = mock.Mock(wraps=CrossFitted)
    monkeypatch.setattr("fnc_lightning.design.planner.CrossFitted", searches)
    planner = make_planner(model._surrogate, 0.5)
    sites = planner.optimise(2)
    source = np.random.default_rng(1).random(400)
    fresh = on_line(peak(source, np.linspace(0, 1, 101)), source=source)
    chosen, bunched = (
        model.evaluate(fresh, 0.5, layout=each)["parameter"]["unexplained_variance"]
        for each in (sites.positions, [[0.45], [0.55]])
    )
    assert searches.call_count == 1
    assert checked_layout(planner, sites).expected_error[-1] == pytest.approx(chosen, rel=0.35) and chosen < bunched / 2


def test_failures_raise_the_forecast_and_leave_its_correction_as_it_is(model, monkeypatch):
    monkeypatch.setattr("fnc_lightning.design.planner._OVERCONFIDENT", 0)
    sound, failing = (make_planner(model._surrogate, 0.5, failure=failure) for failure in (0.0, 0.3))
    sites = failing.optimise(2)
    assert ForecastCheck(failing, sites).exponent() == pytest.approx(ForecastCheck(sound, sites).exponent())
    assert failing.error(sites) > sound.error(sites) + 0.3**2 / 2
