"""Sensors that are not a point with independent noise, against closed forms on a Gaussian field."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm, truncnorm
from toys import infer_text, kernel, on_line, smooth, trained

import fnc_lightning as fnc

X, LENGTH, STEPS = np.linspace(0, 1, 21), 0.2, 12


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    return trained(on_line(smooth(X, 4000, LENGTH)), tmp_path_factory.mktemp("line"))


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """A level that holds for all steps, and a trend in time about its middle."""
    time = np.arange(STEPS, dtype=float)
    u = smooth(X, 2000, LENGTH)[:, None] + smooth(X, 2000, LENGTH, 1)[:, None] * (time - time.mean())[:, None]
    runs = xr.Dataset({"u": (("run", "time", "x"), u)}, {"time": time, "x": X})
    return trained(runs, tmp_path_factory.mktemp("series"), series_dim="time")


@pytest.mark.parametrize(("cell", "ends"), [("<-1", (-np.inf, -1)), ("> 0.5", (0.5, np.inf))])
def test_a_bound_gives_a_truncated_normal(line, cell, ends):
    result, exact = infer_text(line, f"x,u\n0.5,{cell}\n", 0.01).sel(x=0.5), truncnorm(*ends)
    found = [result.u_mean, result.u_std, result.u_q05, result.u_q95]
    np.testing.assert_allclose(found, [exact.mean(), exact.std(), *exact.ppf([0.05, 0.95])], atol=0.13)


def test_relative_noise_against_quadrature(line):
    u = np.linspace(-5, 5, 4001)
    weights = norm.pdf(u) * norm.pdf(2.0, u, np.hypot(0.1, 0.3 * u))
    mean = np.average(u, weights=weights)
    result = line.infer([0.5], [2.0], "0.1+30%").to_xarray().sel(x=0.5)
    exact = [mean, np.average((u - mean) ** 2, weights=weights) ** 0.5]
    np.testing.assert_allclose([result.u_mean, result.u_std], exact, atol=0.06)


@pytest.mark.parametrize("text", ["x,radius,u\n0.5,0.3,1\n", "x,x_end,u\n0.2,0.8,1\n"])
def test_a_footprint_is_a_linear_functional(line, text):
    fine = np.linspace(0.2, 0.8, 300)
    cross, variance = kernel(X, fine, LENGTH).mean(1), kernel(fine, fine, LENGTH).mean() + 0.05**2
    result = infer_text(line, text, 0.05)
    np.testing.assert_allclose(result.u_mean, cross / variance, atol=0.08)
    np.testing.assert_allclose(result.u_std, np.sqrt(1 - cross**2 / variance), atol=0.05)


@pytest.mark.parametrize("bias", [None, 0.5])
def test_a_bias_is_a_random_effect(series, bias):
    result = series.infer([0.5], np.ones((1, STEPS)), 0.2, bias=bias).to_xarray(samples=2000)
    level, error = result.u_samples.sel(x=0.5).mean("time"), (bias or 0) ** 2 + 0.2**2 / STEPS
    assert level.mean() == pytest.approx(1 / (1 + error), abs=0.05)
    assert level.std() == pytest.approx((error / (1 + error)) ** 0.5, rel=0.1)


def test_a_reading_between_steps_is_interpolated(series):
    result = infer_text(series, "time,x,u\n2.25,0.5,1\n9,0.5,-3\n", 0.01).u_mean.sel(x=0.5)
    np.testing.assert_allclose(result.interp(time=[2.25, 9]), [1, -3], atol=0.03)


@pytest.mark.parametrize(
    "sensor",
    [{"noise": "0.05+20%"}, {"detection_limit": 0.3}, {"bias": 0.5}, {"footprint": 0.15}],
    ids=lambda each: next(iter(each)),
)
def test_coverage_and_forecast_hold_for_simulated_readings(line, sensor):
    sensor = {"noise": 0.1} | sensor
    layout = line.place(3, **sensor)
    scores = line.evaluate(on_line(smooth(X, 150, LENGTH, 5)), layout=layout, **sensor)
    assert 0.86 < scores["variables"]["u"]["coverage"] < 0.94 and scores["warned"] <= 1
    assert scores["solution"]["unexplained_variance"] == pytest.approx(layout.expected_error[-1], rel=0.2)


def test_design_knows_that_a_sensor_below_its_limit_says_little(tmp_path):
    """Both halves show the level; the left more clearly, but always below the limit."""
    level = np.random.default_rng(0).standard_normal(600)
    runs = on_line(np.where(X < 0.5, 3 * level[:, None] - 20, level[:, None] + 20), level=level)
    model = trained(runs, tmp_path, parameter="level")
    assert model.place(1, 0.5).positions[0, 0] < 0.5 < model.place(1, 0.5, detection_limit=0).positions[0, 0] + 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "detection"}, "give both or neither"),
        ({"route_length": 1}, "length and its start"),
        ({"footprint": 0.1, "bound": "pce"}, "cannot be used with"),
        ({"goal": "detection", "threshold": 1, "region": {"x": (0, 0.5)}}, "neither readings nor a region"),
        ({"min_spacing": "5km"}, "km"),
    ],
)
def test_what_cannot_be_combined_is_refused(line, options, message):
    with pytest.raises(fnc.InputError, match=message):
        line.place(2, 0.1, **options)
