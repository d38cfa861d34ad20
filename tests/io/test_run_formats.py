"""The same runs give the same ensemble from every format, and bad files are named."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fnc_lightning.errors import InputError
from fnc_lightning.io import tables
from fnc_lightning.io.runs import arrays as run_arrays
from fnc_lightning.io.runs.read import read_runs


@pytest.fixture
def runs():
    generator = np.random.default_rng(0)
    variables = {"u": (("run", "x", "y"), generator.normal(size=(12, 3, 3))), "a": ("run", generator.normal(size=12))}
    return xr.Dataset(variables, {"x": [0.0, 0.5, 2.0], "y": [1.0, 2.0, 3.0]})


def read(source, **options):
    return read_runs(source, solution=["u"], parameter=["a"], **options)


def arrays(runs):
    return {name: variable.values for name, variable in runs.variables.items()}


def write_hdf5(runs, path):
    with h5py.File(path, "w") as file:
        for name, array in arrays(runs).items():
            file[f"results/{name}"] = array.astype(">f8")


def table(runs):
    return runs.to_dataframe().reset_index()


WRITERS = {
    "new.nc": lambda runs, path: runs.to_netcdf(path),
    "classic.nc": lambda runs, path: runs.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "plain.h5": write_hdf5,
    "arrays.npz": lambda runs, path: np.savez_compressed(path, **arrays(runs)),
    "long.parquet": lambda runs, path: table(runs).assign(z=0.0).to_parquet(path),
    "long.csv": lambda runs, path: table(runs).to_csv(path, index=False),
    "german.csv": lambda runs, path: table(runs).to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16"),
}


@pytest.mark.parametrize("split", ["one file", "batches", "a run each"])
@pytest.mark.parametrize("name", WRITERS)
def test_formats_agree(runs, name, split, tmp_path):
    pieces = {"one file": [slice(None)], "batches": [slice(5), slice(5, 12)], "a run each": range(12)}[split]
    for number, piece in enumerate(pieces):
        WRITERS[name](runs.isel(run=piece), tmp_path / f"{number}_{name}")
    assert read(tmp_path / f"*_{name}").fingerprint() == read(runs).fingerprint()


@pytest.mark.parametrize("name", ["arrays.npz", "long.csv", "german.csv"])
def test_the_paths_for_large_files_agree(runs, name, tmp_path, monkeypatch):
    monkeypatch.setattr(run_arrays, "CHUNK_VALUES", 10)
    monkeypatch.setattr(tables, "_LARGE_TEXT", 200)
    WRITERS[name](runs, tmp_path / name)
    assert read(tmp_path / name).fingerprint() == read(runs).fingerprint()


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith(".csv")])
def test_truncated_files(runs, name, tmp_path):
    path = tmp_path / name
    WRITERS[name](runs, path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=f"{name} cannot be read; it may be truncated"):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"), [(None, "does not exist"), (b"", "is empty"), (b"<html>", "is not a NetCDF")]
)
def test_files_that_hold_no_runs(content, message, tmp_path):
    if content is not None:
        (tmp_path / "runs.nc").write_bytes(content)
    with pytest.raises(InputError, match=f"runs.nc {message}"):
        read(tmp_path / "runs.nc")
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)
    with pytest.raises(InputError, match="No file matches"):
        read(tmp_path / "*.h5")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda runs: runs.isel(x=[0, 1]), "x has 2 entries, but 3 in"),
        (lambda runs: runs.assign_coords(x=runs.x + 1), "the coordinate x differs"),
        (lambda runs: runs.drop_vars("a"), "has no variable 'a'"),
        (lambda runs: runs.rename(y="z"), "other dimensions"),
        (lambda runs: runs.assign(u=runs.u.assign_attrs(units="kg")), "u is in kg, but in m"),
    ],
)
def test_files_that_disagree(runs, change, message, tmp_path):
    runs.u.attrs["units"] = "m"
    runs.to_netcdf(tmp_path / "1.nc")
    change(runs).to_netcdf(tmp_path / "2.nc")
    with pytest.raises(InputError, match=f"2.nc.*{message}"):
        read([tmp_path / "1.nc", tmp_path / "2.nc"])


def test_files_that_continue_along_time(runs, tmp_path):
    years = runs.rename(run="time").assign_coords(time=np.arange(12)).drop_vars("a")
    years.isel(time=slice(6)).to_netcdf(tmp_path / "1.nc")
    years.isel(time=slice(6, 12)).to_netcdf(tmp_path / "2.nc")
    assert len(read_runs(tmp_path / "*.nc", solution=["u"])) == 12


def test_a_mesh_of_its_own_in_each_file(tmp_path):
    for run in range(3):
        x = np.random.default_rng(run).uniform(size=5 + run)
        xr.Dataset({"u": ("node", 2 * x), "x": ("node", x)}).to_netcdf(tmp_path / f"{run}.nc")
    field = read_runs(tmp_path / "*.nc", solution=["u"]).fields["solution"]
    filled = ~np.isnan(field.values)
    assert filled.sum(axis=(1, 2)).tolist() == [5, 6, 7]
    np.testing.assert_allclose(field.values[filled], 2 * field.positions[filled], rtol=1e-6)


def test_arrays_with_runs_last(runs, tmp_path):
    np.savez(tmp_path / "runs.npz", **arrays(runs.transpose(..., "run")))
    assert read(tmp_path / "runs.npz", run_dim="-1").fingerprint() == read(runs).fingerprint()
    with pytest.raises(InputError, match=r"a has shape \(12,\), but there are 3 runs"):
        read(tmp_path / "runs.npz")


@pytest.mark.parametrize("form", ["columns", "list", "meshgrid", "per run"])
def test_arrays_with_positions(form, tmp_path):
    points = np.random.default_rng(0).uniform(size=(6, 2))
    x, y = points.T
    content = {
        "columns": {"u": np.ones((4, 6)), "x": x, "y": y},
        "list": {"u": np.ones((4, 6)), "coords": points},
        "meshgrid": {"u": np.ones((4, 2, 3)), "x": x.reshape(2, 3), "y": y.reshape(2, 3)},
        "per run": {"u": np.ones((4, 6)), "coords": np.tile(points, (4, 1, 1))},
    }[form]
    np.savez(tmp_path / "runs.npz", **content)
    domain = read_runs(tmp_path / "runs.npz", solution=["u"]).spaces["solution"].domain
    assert (domain.names, sorted(domain.nodes.tolist())) == (("x", "y"), sorted(points.tolist()))


def test_pickles_are_never_loaded(runs, tmp_path):
    np.savez(tmp_path / "runs.npz", **arrays(runs), settings=np.array({"solver": "cg"}))
    assert len(read(tmp_path / "runs.npz")) == 12
    with pytest.raises(InputError, match="settings holds pickled objects"):
        read_runs(tmp_path / "runs.npz", solution=["settings"])


def test_table_with_points_of_each_runs_own(tmp_path):
    depth = np.random.default_rng(0).uniform(size=9)
    rows = pd.DataFrame({"job": list("bbaaabbcc"), "depth": depth, "u": 2 * depth, "a": 3 * depth})
    rows.to_csv(tmp_path / "runs.csv", index=False)
    ensemble = read(tmp_path / "runs.csv", run_dim="job", coordinates=["depth"])
    field = ensemble.fields["parameter"]
    np.testing.assert_array_equal(field.positions[0, :, 0], np.sort(depth[[0, 1, 5, 6]]))
    np.testing.assert_allclose(field.values[1, :, 0], [*np.sort(3 * depth[2:5]), np.nan], rtol=1e-6)


@pytest.mark.parametrize("series_dim", [None, "time"])
def test_table_with_dates(runs, series_dim, tmp_path):
    runs = runs.rename(y="time").assign_coords(time=pd.date_range("2020-01-01", periods=3))
    table(runs).to_csv(tmp_path / "runs.csv", index=False)
    ensemble = read(tmp_path / "runs.csv", series_dim=series_dim)
    field = ensemble.fields["solution"]
    assert (field.space.channels, list(ensemble.fields)) == (3 if series_dim else 1, ["solution", "vector"])
    xr.testing.assert_allclose(field.space.to_xarray(field.values, leading=("run",)).u, runs.u)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("run,x,v,a\n0,0,1,1", "no column 'u'; it has: run, x, v, a"),
        ("job,x,u,a\n0,0,1,1", "--run-dim"),
        ("run,r,u,a\n0,0,1,1", "--coordinates"),
        ("run,x,u,a\n", "holds no runs"),
        ("run,x,u,a\n0,0,1,1\n0,1,high,1", "line 3: u is 'high'"),
        ("run,x,u,a\n0,0,1,1\n0,,2,1", "line 3: x is empty"),
        ("run,x,u,a\n0,0,1,1\n0,inf,2,1", "line 3: x is infinite"),
        ("run,x,u,a\n0,0,1,1\n0,0,2,1", "line 3: an earlier row has the same run, x"),
    ],
)
def test_bad_tables(text, message, tmp_path):
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(InputError, match=f"runs.csv.*{message}"):
        read(tmp_path / "runs.csv")
