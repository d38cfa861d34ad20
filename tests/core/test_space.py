"""Results come back on exactly the input's coordinates, also after saving."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from safetensors.numpy import load, save

from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.read import read_runs

TIMES = {
    "numbers": np.array([0, 3, 7], np.int16),
    "dates": pd.date_range("2001-02-27", periods=3).to_numpy(),
    "durations": np.array([0, 6, 18], "timedelta64[h]").astype("timedelta64[ns]"),
    "360_day": xr.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True).to_numpy(),
}


def awkward_runs(time):
    u = np.random.default_rng(0).normal(size=(4, 3, 1, 2, 5)).astype(np.float32)
    u[..., 2] = np.nan
    runs = xr.Dataset(
        {"u": (("run", "time", "depth", "component", "x"), u, {"units": "m/s"})},
        {
            "time": time,
            "depth": [2.5],
            "component": ["east", "north"],
            "x": ("x", np.array([9, 4, 3, 1, 0.1], np.float32), {"units": "km"}),
            "height": 1.5,
        },
    )
    runs["v"] = 2 * runs.u.isel(component=0, depth=0, drop=True).transpose("x", "run", "time")
    return runs


def reloaded(space):
    meta, arrays = space.to_state()
    return Space.from_state(json.loads(json.dumps(meta)), load(save(arrays)))


@pytest.mark.parametrize("series_dim", [None, "time"])
@pytest.mark.parametrize("time", TIMES)
def test_values_return_to_the_inputs_coordinates(time, series_dim, tmp_path):
    runs = awkward_runs(TIMES[time])
    field = read_runs(runs, solution=["u", "v"], series_dim=series_dim).fields["solution"]
    assert field.space.domain.names == (("x",) if series_dim else ("time", "x"))

    result = reloaded(field.space).to_xarray(field.values, leading=("run",))
    expected = runs.transpose("run", ...).assign(v=runs.v.transpose("run", ...))
    xr.testing.assert_identical(result, expected.assign_attrs(Conventions="CF-1.8"))
    assert {name: result[name].dtype for name in runs.coords} == {name: runs[name].dtype for name in runs.coords}
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc", decode_timedelta=True), result)


def test_channels():
    space = read_runs(awkward_runs(TIMES["numbers"]), solution=["v", "u"], series_dim="time").spaces["solution"]
    assert (space.channels, space.slices) == (9, {"v": slice(0, 3), "u": slice(3, 9)})
    assert space.channel_labels[2:5] == ("v[time=7]", "u[time=0,component=east]", "u[time=0,component=north]")
    assert space.series["component"].tolist() == ["east", "north"]


def test_times_are_numbers_in_the_files_units(tmp_path):
    encoding = {"time": {"units": "hours since 2001-02-28"}}
    awkward_runs(TIMES["360_day"]).to_netcdf(tmp_path / "runs.nc", encoding=encoding)
    space = reloaded(read_runs(tmp_path / "runs.nc", solution=["u"]).spaces["solution"])
    assert np.unique(space.domain.nodes[:, 0]).tolist() == [24, 48, 72]
    assert space.parse_coordinate("time", "2001-02-30 06:30") == 54.5
    assert space.parse_coordinate("time", "50") == 50
    with pytest.raises(InputError, match="time is '2001-03-31', which is not a time in the runs' calendar"):
        space.parse_coordinate("time", "2001-03-31")
    with pytest.raises(InputError, match="x is 'far', which is not a number"):
        space.parse_coordinate("x", "far")


@pytest.mark.parametrize(
    ("time", "text", "shown"),
    [
        ("numbers", "1.5", "1.5"),
        ("dates", "2001-02-28T12:00", "2001-02-28T12:00:00"),
        ("durations", "90min", "5400000000000"),
        ("360_day", "2001-02-30T12:00", "2001-02-30 12:00:00"),
    ],
)
def test_at_gives_a_list_of_points(time, text, shown, tmp_path):
    space = read_runs(awkward_runs(TIMES[time]), solution=["u"]).spaces["solution"]
    points = space.at(np.array([[space.parse_coordinate("time", text), 0.5]]))
    result = points.to_xarray(np.array([[1.0, 2.0]]), "_mean")
    assert result.u_mean.dims == ("point", "component")
    assert result.u_mean.sel(component="north").item() == 2
    assert (result.x.item(), result.x.units, result.depth.item()) == (0.5, "km", 2.5)
    assert str(result.time.values[0]).startswith(shown)
    result.to_netcdf(tmp_path / "points.nc")


def test_packing_and_references_stay_out_of_results(tmp_path):
    runs = awkward_runs(TIMES["numbers"])
    runs.u.attrs |= {"valid_range": [-9.0, 9.0], "grid_mapping": "crs"}
    runs.x.attrs["bounds"] = "x_bounds"
    packed = {"u": {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768}}
    runs.to_netcdf(tmp_path / "runs.nc", encoding=packed)
    field = read_runs(tmp_path / "runs.nc", solution=["u"]).fields["solution"]
    result = field.space.to_xarray(field.values[0])
    assert (result.u.attrs, result.u.encoding, result.x.attrs) == ({"units": "m/s"}, {}, {"units": "km"})
    np.testing.assert_allclose(result.u, runs.u[0], atol=1e-3)
