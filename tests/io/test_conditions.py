"""Runs with conditions, and test runs whose cases have several windows."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.runs.matching import read_matching_runs
from fnc_lightning.io.runs.options import RunOptions
from fnc_lightning.io.runs.prepared import prepared_runs
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.pipeline.inspection import describe_runs

pytestmark = pytest.mark.filterwarnings("error::fnc_lightning.TrustWarning")
OPTIONS = {"solution": "u", "parameter": "rate", "condition": ["wind_direction", "sky"]}


def windy(**sizes):
    generator = np.random.default_rng(0)
    dims = tuple(sizes)
    shape = tuple(sizes.values())
    variables = {
        "u": ((*dims, "x"), generator.random((*shape, 3))),
        "rate": (dims[0], generator.random(shape[0])),
        "wind_direction": (dims, generator.uniform(0, 360, shape), {"units": "degree"}),
        "sky": (dims, generator.choice(["clear", "cloudy"], shape)),
        "gust": (dims, generator.random(shape)),
    }
    return xr.Dataset(variables, {"x": [0.0, 0.5, 1.0]})


def saved(runs, path):
    if path.suffix == ".nc":
        runs.to_netcdf(path)
    elif path.suffix == ".npz":
        np.savez(path, **{name: each.values for name, each in runs.variables.items()})
    else:
        runs.to_dataframe().reset_index().to_csv(path, index=False)
    return path


@pytest.mark.parametrize("name", ["runs.nc", "runs.csv", "runs.npz"])
def test_conditions_are_the_last_field(tmp_path, name):
    source = windy(run=40)
    runs = read_runs(saved(source, tmp_path / name), **OPTIONS)
    assert list(runs.fields) == [SOLUTION, VECTOR, CONDITIONS]
    assert_allclose(runs.fields[CONDITIONS].values[:, 0], np.c_[source.wind_direction, source.sky == "cloudy"], 1e-6)
    assert runs.unused == ("gust",)


def test_conditions_get_transforms_and_are_described():
    runs = prepared_runs(windy(run=40), OPTIONS)[1]
    assert [each.transform.kind for each in runs.spaces[CONDITIONS].variables] == ["circular", "categorical"]
    assert "Conditions, known when sensors are read, as plain values:\n  wind_direction" in describe_runs(runs)
    assert "Not used: gust" in describe_runs(runs)


def test_unused_variables_leave_the_fingerprint_alone():
    runs = windy(run=9)
    assert read_runs(runs, solution="u").fingerprint() == read_runs(runs[["u"]], solution="u").fingerprint()


@pytest.mark.parametrize(("condition", "message"), [("v", "condition v varies along x"), ("rate", "named twice")])
def test_what_cannot_be_a_condition(condition, message):
    with pytest.raises(InputError, match=message):
        read_runs(windy(run=9).assign(v=lambda runs: runs.u), solution="u", parameter="rate", condition=condition)


def test_options_keep_their_stored_form():
    options = RunOptions.from_dict({"solution": "u", "run_dim": -1, "bounds": ["u=0:"], "condition": None})
    stored = {"solution": ["u"], "parameter": [], "coordinates": [], "periodic": [], "run_dim": "-1"}
    assert options.to_dict() == stored | {"series_dim": None, "bounds": {"u": [0.0, None]}}
    assert RunOptions.from_dict(options.to_dict()) == options


@pytest.mark.parametrize("name", ["test.nc", "test.csv"])
@pytest.mark.parametrize("options", [OPTIONS, {"solution": "u", "parameter": "rate", "run_dim": "run"}])
def test_windows_come_case_by_case(tmp_path, name, options):
    cases = windy(case=5, window=4)
    path = saved(cases.transpose("window", "x", "case"), tmp_path / name)
    runs = read_matching_runs(path, prepared_runs(windy(run=40), options)[1].spaces, options)
    assert (runs.windows, runs.select([0, 1]).windows) == (4, 1)
    assert_allclose(runs.fields[SOLUTION].values[..., 0], cases.u.values.reshape(20, 3), 1e-6)
    assert_allclose(runs.fields[VECTOR].values.ravel(), cases.rate.values.repeat(4), 1e-6)
    with pytest.raises(InputError, match="--run-dim case window"):
        read_runs(path, solution="u")


def test_a_file_for_each_case(tmp_path):
    cases = windy(case=3, window=2)
    for case in range(3):
        cases.isel(case=case).to_netcdf(tmp_path / f"case_{case}.nc")
    runs = read_matching_runs(tmp_path / "case_*.nc", read_runs(windy(run=9), **OPTIONS).spaces, OPTIONS)
    assert runs.windows == 2
    assert_allclose(runs.fields[VECTOR].values.ravel(), cases.rate.values.repeat(2), 1e-6)


def test_a_failed_window_takes_its_case_along():
    cases = windy(case=5, window=4)
    cases.u[1, 2] = np.nan
    with pytest.warns(TrustWarning, match="Left out 1 case .*: case 1 of"):
        runs = read_matching_runs(cases, read_runs(windy(run=9), **OPTIONS).spaces, OPTIONS)
    assert_array_equal(runs.fields[VECTOR].values[::4].ravel(), cases.rate.values[[0, 2, 3, 4]].astype("f4"))


def test_windows_that_do_not_share_the_parameter_are_cases():
    cases = windy(case=5, window=4).assign(rate=lambda runs: runs.gust)
    with pytest.warns(TrustWarning, match="rate changes from window to window"):
        assert read_matching_runs(cases, read_runs(windy(run=9), **OPTIONS).spaces, OPTIONS).windows == 1
