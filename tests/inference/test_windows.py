"""Windows that share a parameter, under known conditions, against closed forms and quadrature."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.special import softmax
from toys import drift, drifts, infer_text, slope_shapes, slopes, smooth, trained, write_readings

import fnc_lightning as fnc

SENSORS = [0.1, 0.6]
NOISE = 0.3


def linear_case(windows, seed=1):
    case = slopes(1, seed, windows).isel(case=0)
    noise = NOISE * np.random.default_rng(seed).standard_normal((windows, 2))
    return case.u.sel(x=SENSORS, method="nearest").values + noise, case["load"].values


def exact_level(values, loads):
    """Its mean and spread. A load that is NaN is one more source of randomness, and a NaN reading is none."""
    precision = 1.0
    shift = 0.0
    for read, load in zip(values, loads):
        level, by_load, own = slope_shapes(SENSORS)[:, np.isfinite(read)]
        covariance = np.outer(own, own) + NOISE**2 * np.eye(len(own)) + np.isnan(load) * np.outer(by_load, by_load)
        weights = np.linalg.solve(covariance, level)
        precision += weights @ level
        shift += weights @ (read[np.isfinite(read)] - np.nan_to_num(load) * by_load)
    return shift / precision, precision**-0.5


def pooled(model, values, loads, **options):
    return model.infer(SENSORS, values[..., None], NOISE, conditions={"load": loads}, **options)


@pytest.mark.parametrize("windows", [1, 12])
@pytest.mark.parametrize("kind", ["gaussian", "mixture", "field", "coupling"])
def test_a_linear_gaussian_model_gives_its_closed_form(slope_models, kind, windows):
    values, loads = linear_case(windows)
    mean, spread = exact_level(values, loads)
    result = pooled(slope_models(kind), values, loads).to_xarray()
    assert result.level_mean.item() == pytest.approx(mean, abs=0.4 * spread)
    assert result.level_std.item() == pytest.approx(spread, rel=0.2) and result.attrs["converged"]


@pytest.mark.parametrize("kind", ["gaussian", "field"])
def test_unknown_conditions_are_averaged_over_and_windows_may_differ_in_sensors(slope_models, kind):
    values, loads = linear_case(8)
    loads[:5] = np.nan
    values[6, 0] = np.nan
    mean, spread = exact_level(values, loads)
    result = pooled(slope_models(kind), values, loads).to_xarray()
    assert result.level_mean.item() == pytest.approx(mean, abs=0.4 * spread)
    assert result.level_std.item() == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("kind", ["gaussian", "field"])
def test_the_order_of_the_windows_does_not_matter(slope_models, kind):
    values, loads = linear_case(6)
    forward, backward = (pooled(slope_models(kind), values[::step], loads[::step]).to_xarray() for step in (1, -1))
    assert forward.level_mean.item() == pytest.approx(backward.level_mean.item(), abs=1e-5)
    np.testing.assert_allclose(forward.u_mean, backward.u_mean[::-1], atol=0.05)


@pytest.mark.parametrize("kind", ["gaussian", "field"])
def test_draws_share_the_parameter_and_each_window_has_its_own_solution(slope_models, kind):
    values, loads = linear_case(3)
    drawn = pooled(slope_models(kind), values, loads).sample(1500)
    assert drawn.level.dims == ("sample",) and drawn.u.dims == ("sample", "window", "x")
    # What the level and the load leave of a draw is the window's own randomness, which has one shape.
    level, by_load, own = slope_shapes(drawn.x)
    left = drawn.u.values - drawn.level.values[:, None, None] * level - loads[:, None] * by_load
    assert (left - (left @ own / (own @ own))[..., None] * own).std() < 0.1
    np.testing.assert_allclose(drawn.u.mean("sample").sel(x=SENSORS, method="nearest"), values, atol=2.5 * NOISE)


def test_a_nonlinear_model_agrees_with_quadrature(drift_model):
    sensors = np.array([0.3, 0.5, 0.7])
    source, size = np.meshgrid(np.linspace(0.3, 0.7, 161), np.linspace(1, 2, 101))
    cases = drifts(12, 1, windows=4)
    gaps = []
    ratios = []
    for index in range(12):
        case = cases.isel(case=index)
        values = case.u.sel(x=sensors, method="nearest").values + 0.2 * np.random.default_rng(index).normal(size=(4, 3))
        log_likelihood = 0
        for read, wind in zip(values, case.wind.values):
            mean = drift(source.ravel(), size.ravel(), wind, sensors)
            covariance = 0.1**2 * mean[:, :, None] * mean[:, None] + 0.2**2 * np.eye(3)
            squares = ((read - mean) * np.linalg.solve(covariance, (read - mean)[..., None])[..., 0]).sum(1)
            log_likelihood = log_likelihood - (squares + np.linalg.slogdet(covariance)[1]) / 2
        weights = softmax(log_likelihood)
        result = drift_model.infer(sensors, values[..., None], 0.2, conditions={"wind": case.wind.values}).to_xarray()
        for name, grid in (("source", source.ravel()), ("size", size.ravel())):
            spread = np.sqrt(weights @ (grid - weights @ grid) ** 2)
            gaps.append((result[f"{name}_mean"].item() - weights @ grid) / spread)
            ratios.append(result[f"{name}_std"].item() / spread)
    assert np.mean(np.square(gaps)) < 0.15 and 0.9 < np.median(ratios) < 1.25


def test_a_hidden_field_is_pooled_in_closed_form(tmp_path):
    x = np.linspace(0, 1, 9)
    hidden, own = smooth(x, 3000, 0.3), smooth(x, 3000, 0.15, seed=1)
    runs = xr.Dataset({"u": (("run", "x"), hidden + own), "k": (("run", "x"), hidden)}, {"x": x})
    model = trained(runs, tmp_path, parameter="k")
    values = np.random.default_rng(0).normal(1, 1, (10, 1, 1))
    result = model.infer([0.5], values, 0.5).to_xarray().sel(x=0.5)
    variance = 1 / (1 + 10 / 1.25)
    assert result.k_mean.item() == pytest.approx(variance * values.sum() / 1.25, abs=0.1)
    assert result.k_std.item() == pytest.approx(variance**0.5, rel=0.15)


def test_windows_without_a_parameter_stand_alone(tmp_path):
    model = trained(slopes(300), tmp_path, condition="load")
    values, loads = linear_case(3)
    alone = model.infer(SENSORS, values[2], NOISE, conditions={"load": loads[2]}).to_xarray()
    np.testing.assert_allclose(pooled(model, values, loads).to_xarray().u_mean[2], alone.u_mean, atol=0.02)


def test_a_bias_does_not_average_out(slope_models):
    values, loads = linear_case(60)
    for kind in ("gaussian", "field"):
        sound, biased = (pooled(slope_models(kind), values, loads, bias=bias).to_xarray() for bias in (None, 1.0))
        assert biased.level_std > 0.6 > 2 * sound.level_std


@pytest.mark.parametrize("sensor", [{"detection_limit": 0.3}, {"footprint": 0.05}, {"noise": "0.05+10%"}])
def test_other_kinds_of_sensor_find_the_truth(drift_model, sensor):
    scores = drift_model.evaluate(drifts(12, 2, windows=4), **{"noise": 0.1} | sensor, layout=[0.3, 0.5, 0.7])
    assert scores["variables"]["source"]["unexplained_variance"] < 0.03 and scores["warned"] <= 1


def test_cases_of_a_file_keep_their_windows_names(drift_model, tmp_path):
    cases = drifts(2, 3, windows=3).assign_coords(window=["morning", "noon", "night"])
    result = drift_model.infer_file(write_readings(tmp_path / "r.csv", cases, [0.3, 0.5, 0.7], 0.05), 0.05, samples=4)
    assert list(result.window.values) == ["morning", "noon", "night"] and result.u_mean.dims == ("case", "window", "x")
    np.testing.assert_allclose(result.source_mean, cases.source, atol=0.03)
    np.testing.assert_allclose(result.u_mean, cases.u, atol=0.4)


def test_a_condition_beyond_the_runs_is_named(drift_model):
    with pytest.warns(fnc.TrustWarning, match="wind"):
        drift_model.infer([0.5], [0.2], 0.1, conditions={"wind": 3})


def test_a_column_that_the_model_cannot_use_is_named(tmp_path):
    with pytest.warns(fnc.TrustWarning, match="load"):
        infer_text(trained(slopes(100), tmp_path, parameter="level"), "x,u,load\n0.5,1,0.3\n", NOISE)


@pytest.mark.parametrize("kind", ["gaussian", "mixture", "field", "coupling"])
def test_samples_follow_a_given_condition(slope_models, kind):
    drawn = slope_models(kind).forward({"load": 1.5, "level": -1}, 400).u
    level, by_load, own = slope_shapes(drawn.x)
    np.testing.assert_allclose(drawn.mean("sample"), 1.5 * by_load - level, atol=0.25)
    np.testing.assert_allclose(drawn.std("sample"), own, rtol=0.25)


@pytest.mark.parametrize("kind", ["gaussian", "mixture", "field"])
def test_few_valid_cases_draw_a_warning(slope_models, kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fnc.TrustWarning)
        scores = slope_models(kind).evaluate(slopes(100, 5, windows=2), NOISE, layout=[0, 0.3, 0.6, 1])
    assert scores["warned"] <= 2 and 0.83 <= scores["variables"]["level"]["coverage"] <= 0.97


@pytest.mark.parametrize("kind", ["gaussian", "mixture"])
def test_readings_in_too_small_a_unit_draw_one(tmp_path, kind):
    x = np.linspace(0, 1, 21)
    u = np.exp(smooth(x, 300, 0.3))
    model = trained(xr.Dataset({"u": (("run", "x"), u)}, {"x": x}), tmp_path, kind)
    with pytest.warns(fnc.TrustWarning):
        model.infer(x[::3], u[0, ::3] / 1000, 0.01)


def test_the_most_extreme_run_is_not_unlike_the_runs(tmp_path):
    x = np.linspace(0, 1, 21)
    u = np.exp(1.5 * smooth(x, 2000, 0.2))
    model = trained(xr.Dataset({"u": (("run", "x"), u)}, {"x": x}), tmp_path, "gaussian")
    assert not model.infer([0.5], [u[:, 10].max()], 0.05).warnings
