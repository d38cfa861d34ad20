"""Files as the field has them: several run dimensions, bad values, loggers' headers, Zarr and meshes."""

import meshio
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toys import infer_text, on_line, smooth, trained

import fnc_lightning as fnc
from fnc_lightning.cli import main
from fnc_lightning.io.runs.read import read_runs

pytestmark = pytest.mark.filterwarnings("error::fnc_lightning.TrustWarning")
X = np.linspace(0, 1, 11)
U = smooth(X, 120, 0.3)


def values(source, **options):
    return read_runs(source, solution="u", **options).fields["solution"].values[..., 0]


@pytest.fixture(scope="module")
def hourly(tmp_path_factory):
    time = pd.date_range("2024-05-01", periods=4, freq="h")
    u = np.stack([smooth(X, 120, 0.3, step) for step in range(4)], 1)
    runs = xr.Dataset({"u": (("run", "time", "x"), u)}, {"time": time, "x": X})
    return trained(runs, tmp_path_factory.mktemp("hourly"), series_dim="time")


def test_runs_along_several_dimensions():
    runs = xr.Dataset({"u": (("year", "x", "member"), U.reshape(12, 10, 11).swapaxes(1, 2))}, {"x": X})
    runs = runs.assign_coords(year=range(12), member=range(10))
    np.testing.assert_allclose(values(runs, run_dim=["year", "member"]), U, atol=1e-6)
    np.testing.assert_allclose(values(runs.stack(sample=("year", "member"))), U, atol=1e-6)
    assert len(values(runs)) == 10


def test_a_single_snapshot_is_refused():
    with pytest.raises(fnc.InputError, match="may be a single run"):
        values(xr.Dataset({"u": (("y", "x"), U)}, {"x": X, "y": np.arange(120.0)}))


def test_inspect_says_what_was_read_and_what_is_odd(tmp_path, capsys):
    runs = on_line(np.exp(2 * U), pipe=np.arange(120) % 9)
    runs.u[3, 4] = -9999
    runs.to_netcdf(tmp_path / "runs.nc")
    assert main(["inspect", str(tmp_path / "runs.nc"), "--solution", "u", "--parameter", "pipe"]) == 0
    printed = capsys.readouterr()
    assert all(each in printed.out for each in ("120 runs, along run", "transform: log", "--categorical"))
    assert "-9999 in 1 of its values" in printed.err and list(tmp_path.iterdir()) == [tmp_path / "runs.nc"]


def test_the_valid_range_and_the_default_fill_are_gaps(tmp_path):
    packed = np.rint(U * 1000).astype("i2")
    packed[0, 1], packed[2, 3] = netCDF4.default_fillvals["i2"], 20_000
    with netCDF4.Dataset(tmp_path / "runs.nc", "w") as file:
        file.createDimension("run", 120), file.createDimension("x", 11)
        variable = file.createVariable("u", "i2", ("run", "x"))
        variable[:] = packed
        variable.setncatts({"scale_factor": 0.001, "valid_max": np.int16(10_000)})
    assert np.argwhere(np.isnan(values(tmp_path / "runs.nc"))).tolist() == [[0, 1], [2, 3]]


def test_a_run_with_nearly_all_the_variance_goes_and_a_heavy_tail_stays(tmp_path):
    assert len(values(on_line(np.exp(2.5 * smooth(X, 2000, 0.3))))) == 2000
    spoilt = on_line(U * np.where(np.arange(120) == 7, 300, 1)[:, None])
    model = trained(on_line(smooth(X, 200, 0.3, 1)), tmp_path)
    with pytest.warns(fnc.TrustWarning, match="of the variance of u"):
        assert model.evaluate(spoilt, 0.1, sensors=3)["cases"] == 119


@pytest.mark.parametrize(
    "text",
    [
        '"TOA5","mast"\n"time","x","u"\n"TS","",""\n"","Smp","Avg"\n"2024-05-01 02:00:00",0.5,1\n',
        "# USGS\n# provisional\nagency\ttime\tx\tu\n5s\t20d\t14n\t14n\nUSGS\t2024-05-01 02:00\t0.5\t1\n",
        "time,x,u\nUTC,m,mg/l\n2024-05-01 02:00,0.5,1\n",
        "time,x,u\n2024-05-01T04:00:00+02:00,0.5,1\n",
        "time,x,u,note\n2024-05-01 02:00,0.5,1,o\0k\n",
    ],
    ids=["TOA5", "RDB", "units", "offset", "NUL"],
)
def test_loggers_files_give_the_plain_files_answer(hourly, text):
    plain = infer_text(hourly, "time,x,u\n2024-05-01 02:00,0.5,1\n", 0.1)
    xr.testing.assert_equal(infer_text(hourly, text, 0.1), plain)


def test_zarr(tmp_path):
    on_line(U).to_zarr(tmp_path / "runs.zarr", consolidated=False)
    np.testing.assert_allclose(values(tmp_path / "runs.zarr"), U, atol=1e-6)


def test_a_mesh_file_for_each_run(tmp_path):
    points = np.c_[X, np.arange(11) % 2, 0 * X]
    triangles = [("triangle", np.arange(9)[:, None] + np.arange(3))]
    for run in range(12):
        meshio.write_points_cells(tmp_path / f"run_{run}.vtu", points, triangles, point_data={"u": U[run]})
    np.testing.assert_allclose(values(str(tmp_path / "run_*.vtu")), U[:12], atol=1e-6)


def test_a_failing_command_shows_the_warnings_before_its_error(tmp_path, capsys):
    on_line(np.where(np.eye(120, 11) > 0, -9999, U)).to_netcdf(tmp_path / "runs.nc")
    assert main(["train", str(tmp_path / "runs.nc"), "--solution", "u", "--transform", "u=log"]) == 2
    warning, error = capsys.readouterr().err.splitlines()
    assert "-9999" in warning and "no logarithm" in error
