"""What `read_runs` makes of grids, meshes, scattered points and failed runs."""

import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from fnc_lightning.core import chunks as storage
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.runs import limits
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.io.runs.screening import far_too_large

DARCY = Path(os.environ.get("FNC_PUBLIC_DATA", "absent"), "darcy_test.nc")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.fixture
def grid():
    return xr.Dataset(
        {"u": (("run", "x", "y"), normal(20, 4, 3)), "a": ("run", normal(20)), "note": ("run", ["text"] * 20)},
        {"x": [0.0, 0.25, 0.5, 0.75], "y": [5.0, 2.0, 1.0]},
    )


def solution(runs, **options):
    return read_runs(runs, solution=["u"], **options).fields["solution"]


def test_grid(grid):
    field = solution(grid, periodic=["x"])
    domain = field.space.domain
    assert (domain.names, domain.shape, domain.periodic.tolist()) == (("x", "y"), (4, 3), [True, False])
    assert (domain.lower.tolist(), domain.upper.tolist()) == ([0, 1], [1, 5])
    assert domain.nodes[4].tolist() == [0.25, 2]
    np.testing.assert_array_equal(field.values[:, 4, 0], grid.u.sel(x=0.25, y=2))
    assert solution(grid, periodic=["y=6"]).space.domain.upper.tolist() == [0.75, 7]


def test_parameters_are_grouped_by_their_points(grid):
    grid["mask"] = grid.u > 0
    grid["inflow"] = ("run", "s"), np.arange(2000).reshape(20, 100)
    grid["theta"] = ("k", "run"), normal(3, 20)
    ensemble = read_runs(grid, solution=["u"], parameter=["a", "mask", "theta", "inflow"])
    labels = {name: space.channel_labels for name, space in ensemble.spaces.items()}
    assert list(labels.items()) == [
        ("solution", ("u",)),
        ("parameter", ("mask",)),
        ("parameter_2", ("inflow",)),
        ("vector", ("a", "theta[k=0]", "theta[k=1]", "theta[k=2]")),
    ]
    assert ensemble.spaces["parameter_2"].domain.nodes[:, 0].tolist() == list(range(100))
    np.testing.assert_array_equal(ensemble.fields["vector"].values[:, 0], np.c_[grid.a, grid.theta.T])
    np.testing.assert_array_equal(ensemble.fields["parameter"].values, ensemble.fields["solution"].values > 0)


@pytest.mark.parametrize("how", ["marked", "named", "evident", "affixed", "numbered", "labelled"])
def test_mesh(how):
    first, second = {"marked": "pq", "named": "pq", "affixed": ("node_x", "node_y")}.get(how, "xy")
    points = normal(7, 2)
    runs = xr.Dataset({"u": (("run", "node"), normal(5, 7)), first: ("node", points[:, 0])})
    runs = runs.assign({second: ("node", points[:, 1]), "flux_x": runs.u}).assign_coords(area=("node", np.ones(7)))
    if how == "marked":
        runs = runs.set_coords([first, second])
    if how in ("numbered", "labelled"):
        runs["node"] = np.arange(7) * 10 if how == "numbered" else list("abcdefg")
    space = solution(runs, coordinates=[first, second] if how == "named" else []).space
    assert (space.domain.names, space.domain.shape, space.channels) == ((first, second), None, 1)
    np.testing.assert_array_equal(space.domain.nodes, points)


def test_curvilinear_grid_through_time():
    lat, lon = normal(2, 3, 4)
    coords = {"time": [0.0, 1], "lat": (("j", "i"), lat), "lon": (("i", "j"), lon.T)}
    runs = xr.Dataset({"u": (("run", "time", "j", "i"), normal(5, 2, 3, 4))}, coords)
    field = solution(runs)
    assert field.space.domain.names == ("time", "lat", "lon")
    assert field.space.domain.nodes[18].tolist() == [1, lat[1, 2], lon[1, 2]]
    xr.testing.assert_identical(field.space.to_xarray(field.values, leading=("run",)).drop_attrs(deep=False), runs)


def test_stacked_dimension(grid, tmp_path):
    field = solution(grid.stack(cell=["x", "y"]))
    np.testing.assert_array_equal(field.space.domain.nodes, solution(grid).space.domain.nodes)
    field.space.to_xarray(field.values[0]).to_netcdf(tmp_path / "result.nc")


def test_points_of_each_runs_own():
    x, y = np.random.default_rng(0).uniform(size=(2, 300, 30))
    x[(x > 0.5) & (y > 0.5)] = np.nan
    dims = ("run", "point")
    field = solution(xr.Dataset({"u": (dims, y + 1), "x": (dims, x), "y": (dims, y)}))
    domain, placed = field.space.domain, ~np.isnan(x)
    assert domain.shape == (32, 32)
    np.testing.assert_array_equal(field.positions[placed], np.c_[x[placed], y[placed]])
    np.testing.assert_array_equal(np.isnan(field.values[..., 0]), ~placed)
    assert domain.contains(field.positions).all()
    assert (domain.holes > 0.5).all()
    assert not domain.contains(np.array([0.6, 0.6]))
    assert field.space.to_xarray(domain.nodes[:, :1]).u.dims == ("x", "y")


def test_points_of_each_runs_own_at_shared_times():
    x = np.random.default_rng(0).uniform(size=(50, 20))
    variables = {"u": (("run", "time", "point"), normal(50, 3, 20)), "x": (("run", "point"), x)}
    field = solution(xr.Dataset(variables, {"time": [0.0, 1, 5]}), periodic=["x=1"])
    domain = field.space.domain
    assert (domain.shape, len(domain.holes), np.unique(domain.nodes[:, 0]).tolist()) == ((3, 32), 0, [0, 1, 5])
    assert field.positions[4, 41].tolist() == [5, x[4, 1]]


def test_points_drawn_from_a_few_become_nodes_with_gaps():
    t = np.random.default_rng(0).permuted(np.tile(np.arange(10.0), (40, 1)), axis=1)[:, :4]
    field = solution(xr.Dataset({"u": (("run", "point"), t * 2), "t": (("run", "point"), t)}))
    assert (field.positions, field.space.domain.shape) == (None, (10,))
    expected = np.where((t[:, :, None] == np.arange(10)).any(axis=1), np.arange(10) * 2, np.nan)
    np.testing.assert_array_equal(field.values[..., 0], expected)


def test_holes_and_gaps(grid):
    grid.u[:, 0, 0] = np.nan
    grid.u[3, 0, 1], grid.u[4, 0, 1] = np.inf, 9.969209968386869e36
    field = solution(grid)
    assert field.space.domain.holes.tolist() == [[0, 5]]
    assert np.argwhere(np.isnan(field.values)).tolist() == [[3, 0, 0], [4, 0, 0]]
    assert np.isinf(grid.u[3, 0, 1])


def test_failed_runs_are_named_and_left_out(grid):
    grid = grid.assign_coords(run=np.arange(100, 120))
    grid.u[2], grid.u[7] = np.nan, grid.u[7] * 1e6
    with pytest.warns(TrustWarning) as caught:
        ensemble = read_runs(grid, solution=["u"], parameter=["a"])
    empty, large = (str(warning.message) for warning in caught)
    assert "no finite value of u: run 102 of" in empty
    assert "u reaches" in large
    assert "run 107 of" in large
    np.testing.assert_array_equal(ensemble.fields["vector"].values.ravel(), np.delete(grid.a.values, [2, 7]))
    assert len(read_runs(grid, solution=["u"], screen=False)) == 20


@pytest.mark.parametrize("count", [8, 50, 5000])
def test_heavy_tails_are_not_blow_ups(count):
    generator = np.random.default_rng(0)
    for sigma in (0.1, 1, 3, 6):
        assert not any(far_too_large(generator.lognormal(0, sigma, count)).any() for _ in range(100))
    sizes = generator.lognormal(0, 0.5, count)
    sizes[3] *= 1e6
    assert np.flatnonzero(far_too_large(sizes)).tolist() == [3]


@pytest.mark.parametrize(
    ("offset", "scale", "dtype"), [(300, 1, np.float32), (1e8, 1, np.float64), (0, 1e-42, np.float64)]
)
def test_precision(grid, offset, scale, dtype):
    grid["u"] = offset + scale * grid.u.astype(float)
    values = solution(grid).values
    assert values.dtype == dtype
    np.testing.assert_allclose((values.ravel() - offset) / scale, (grid.u.values.ravel() - offset) / scale, atol=1e-4)


def test_large_files_spill_and_stay_out_of_memory(tmp_path, monkeypatch):
    u = normal(200, 5000).astype(float)
    u[:, 0] = np.nan
    xr.Dataset({"u": (("run", "x"), u)}).to_netcdf(tmp_path / "runs.nc")
    expected = read_runs(tmp_path / "runs.nc", solution=["u"]).fingerprint()
    monkeypatch.setattr(storage, "CHUNK_VALUES", 20_000)
    monkeypatch.setattr(storage, "SPILL_BYTES", 100_000)
    tracemalloc.start()
    ensemble = read_runs(tmp_path / "runs.nc", solution=["u"])
    fingerprint, (_, peak) = ensemble.fingerprint(), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert isinstance(ensemble.fields["solution"].values, np.memmap)
    assert fingerprint == expected
    assert peak < u.nbytes / 4


def test_select_and_fingerprint(grid):
    ensemble = read_runs(grid, solution=["u"], parameter=["a"])
    expected = read_runs(grid.isel(run=[1, 3]), solution=["u"], parameter=["a"]).fingerprint()
    for indices in ([1, 3], slice(1, 4, 2), np.isin(np.arange(20), [1, 3])):
        assert ensemble.select(indices).fingerprint() == expected
    assert len(ensemble.select([])) == 0
    assert ensemble.select([3, 1]).fingerprint() != expected
    moved = read_runs(grid.assign_coords(x=grid.x + 1), solution=["u"], parameter=["a"])
    assert moved.fingerprint() != ensemble.fingerprint()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solution": ["w"]}, "no variable 'w'; it has: u, a, note"),
        ({"solution": []}, "at least one solution variable"),
        ({"solution": ["a"]}, "nowhere to place sensors"),
        ({"solution": ["u", "line"]}, r"u\(x, y\) and line\(x\) are on different points"),
        ({"solution": ["empty"]}, "empty has no finite value in any run"),
        ({"parameter": ["u"]}, "u is named twice"),
        ({"solution": ["u", "note"]}, "not real numbers"),
        ({"parameter": ["fixed"]}, "lacks the run dimension 'run'"),
        ({"run_dim": "member"}, "no dimension 'member'; it has: run, x, y"),
        ({"series_dim": "time"}, "no dimension 'time'"),
        ({"coordinates": ["z"]}, "no coordinate 'z'"),
        ({"coordinates": ["a"]}, "does not lie along the points"),
        ({"periodic": ["z"]}, "no coordinate 'z'; it has: x, y"),
        ({"periodic": ["y"]}, "not evenly spaced"),
        ({"periodic": ["y=2"]}, "more than its period"),
        ({"periodic": ["y=-1"]}, "must be a positive number"),
    ],
)
def test_bad_requests(grid, options, message):
    runs = grid.assign(line=grid.u.mean("y"), fixed=grid.u.mean("run"), empty=grid.u * np.nan)
    with pytest.raises(InputError, match=message):
        read_runs(runs, **{"solution": ["u"], **options})


def test_bad_runs(grid):
    with pytest.raises(InputError, match="holds no runs"):
        solution(grid.isel(run=[]))
    with pytest.raises(InputError, match="y has repeated or missing values"):
        solution(grid.assign_coords(y=[1.0, 1, 2]))
    huge = np.broadcast_to(np.float32(0), (2, limits.RUN_LIMITS["points"] + 1))
    with pytest.raises(InputError, match="points are more than the limit"):
        solution(xr.Dataset({"u": (("run", "x"), huge)}))


@pytest.mark.skipif(not DARCY.exists(), reason="needs the public Darcy runs")
def test_darcy():
    field = read_runs(DARCY, solution=["u"], parameter=["phase"]).fields["parameter"]
    xr.testing.assert_equal(field.space.to_xarray(field.values, leading=("run",)).phase, xr.load_dataset(DARCY).phase)


def test_climate_years_as_runs():
    path = Path(pytest.importorskip("iris_sample_data").path) / "A1B_north_america.nc"
    field = read_runs(path, solution=["air_temperature"]).fields["solution"]
    expected = xr.load_dataset(path).air_temperature[9].drop_vars(["time", "forecast_period"])
    assert field.values.shape == (240, 37 * 49, 1)
    xr.testing.assert_equal(
        field.space.to_xarray(field.values[9]).air_temperature.drop_vars("latitude_longitude"), expected
    )
