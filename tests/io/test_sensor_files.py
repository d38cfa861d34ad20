import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.layout_files import write_sites
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.io.sensor_files import read_evidence, read_positions, read_sites
from fnc_lightning.sensors.noise import resolve_noise
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites

INF, NAN = np.inf, np.nan
DAYS = pd.date_range("2001-01-01", periods=3)


def make_space(names, coords, **options):
    values = np.random.default_rng(0).random((4, *map(len, coords.values())))
    runs = xr.Dataset({name: (("run", *coords), values, {"units": "K"}) for name in names}, coords)
    return read_runs(runs, solution=names, **options).fields["solution"].space


def snapshots(path, space, noise):
    return {case: each.windows[0] for case, each in read_evidence(path, {"solution": space}, noise).items()}


@pytest.fixture(scope="module")
def space():
    return make_space(["u", "v"], {"x": [0.0, 1.0], "y": [0.0, 1.0]})


@pytest.mark.parametrize(
    ("noise", "expected"),
    [(2, [[2, 2]] * 3), ({"v": 2}, [[INF, 2]] * 3), ([1, 2], [[1, 2]] * 3), ([1, 2, 3], [[1, 1], [2, 2], [3, 3]])],
)
def test_noise(space, noise, expected):
    assert_array_equal(resolve_noise(noise, space, 3)[0], expected)


@pytest.mark.parametrize("noise", [0, -1, NAN, INF, None, "a", {"w": 1}, {}, [1, 2], [1, 2, 3]])
def test_bad_or_ambiguous_noise(space, noise):
    with pytest.raises(InputError, match="noise"):
        resolve_noise(noise, space, 2)


def test_readings_from_arrays(space):
    one = Readings.from_arrays(space, [0.5, 0.5], [1, NAN], 0.1)
    both = Readings.empty(space).join(one).join(one)
    assert both.labels == ("reading 1", "reading 2")
    assert_array_equal(both.sites.noise, [[0.1, INF]] * 2)
    for positions, values, message in [
        ([[0, 0], [2, 0]], np.ones((2, 2)), "reading 2: x = 2 is outside"),
        ([0, 0], [1, INF], "reading 1: v is infinite"),
        ([[0, 0], [1, 1]], [1, 2], "values has shape"),
        ([0, 0, 0], [1, 2], "positions has shape"),
    ]:
        with pytest.raises(InputError, match=message):
            Readings.from_arrays(space, positions, values, 0.1)


def test_cases_and_noise_columns(space, file):
    cases = snapshots(file("case,x,y,u,v,noise,noise_v\nb,0,0,1,2,,\n01,1,0,,3,5,\nb,0,1,4,5,6,7\n"), space, 0.1)
    assert list(cases) == ["b", "01"]
    assert_array_equal(cases["b"].sites.noise, [[0.1, 0.1], [6, 7]])
    assert_array_equal(cases["01"].values, [[NAN, 3]])
    assert cases["b"].labels[1].endswith("a.csv, line 4")
    assert len(snapshots(file("x,y,u\n"), space, None)[None]) == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,w\n0,0,1\n", "no column 'u' or 'v'"),
        ("x,u\n0,1\n", "no column 'y'"),
        ("x,y,u\n0,,1\n", "line 2: y has no value"),
        ("x,y,u\n0,0,1\n", "line 2: the noise of u"),
        ("x,y,u,noise\n0,0,1,0\n", "line 2: noise must be"),
        ("x,y,u,noise\n0,3,1,1\n", "line 2: y = 3 is outside"),
    ],
)
def test_readings_messages(space, file, text, message):
    with pytest.raises(InputError, match=message):
        snapshots(file(text), space, None)


def test_unknown_units_are_pointed_out(space, file):
    with pytest.warns(TrustWarning, match="'raw'.*'K'"):
        snapshots(file("x,y,u (raw)\n0,0,1\n"), space, 1)


@pytest.mark.parametrize(("times", "a", "b"), [([0.1, 0.2, 0.3], "0.3", "0.1"), (DAYS, "2001-01-03", "2001-01-01")])
def test_a_series_is_a_long_table(file, times, a, b):
    space = make_space(["u"], {"time": times, "x": [0.0, 1.0]}, series_dim="time")
    readings = snapshots(file(f"x,time,u\n1,{a},5\n0,{a},6\n1,{b},7\n1,{a},8\n"), space, 1)[None]
    assert_array_equal(readings.positions[:, 0], [1, 0, 1])
    assert_array_equal(readings.values, [[7, NAN, 5], [NAN, NAN, 6], [NAN, NAN, 8]])
    with pytest.raises(InputError, match=r"line 2: time is .* but the runs have"):
        snapshots(file("x,time,u\n1,77,5\n"), space, 1)


def test_dates_and_longitudes(file):
    space = make_space(["u"], {"time": DAYS, "longitude": [225.0, 315.0]})
    positions = read_positions(path := file("time,longitude\n2001-01-02 12:00,-100\n"), space)
    assert_array_equal(space.domain.to_unit(positions), [[0.75, 35 / 90]])
    write_sites(path, Sites.from_arrays(space, positions, 1), space)
    assert path.read_text() == "time,longitude\n2001-01-02T12:00,260.0\n"


def test_sites(space, file):
    path = file("name,x,y,cost,variables\n007,0,0,2,U\nfar,5,0,1,\nb,1,1,0,u v\n")
    with pytest.raises(InputError, match="line 3"):
        read_sites(path, space, 1)
    with pytest.warns(TrustWarning, match="line 3"):
        sites = read_sites(path, space, 1, outside="drop")
    assert_array_equal(sites.noise, [[1, INF], [1, 1]])
    joined = sites.select([0]).join(Sites.from_arrays(space, [1, 0], 1))
    assert joined.extra["name"].tolist() == ["007", ""] and joined.cost.tolist() == [2, 1]
    with pytest.raises(InputError, match="line 2: variables has 'w'"):
        read_sites(file("x,y,variables\n0,0,w\n"), space, 1)


@pytest.mark.parametrize(
    ("noise", "columns"),
    [
        ([[1, 1]] * 3, ""),
        ([[1, 1], [2, 2], [3, 3]], ",noise"),
        ([[1, INF], [INF, 1], [INF, INF]], ",variables"),
        ([[1, 2], [3, INF], [1, 4]], ",noise_u,noise_v,variables"),
    ],
)
def test_sites_round_trip(space, tmp_path, noise, columns):
    names = np.array(["=1+1", '\'@a, "b"', "-3.5"], object)
    sites = Sites(
        np.random.default_rng(0).random((3, 2)),
        Observation.plain(np.array(noise, float), 2),
        np.arange(3.0),
        {"+name": names},
    )
    write_sites(path := tmp_path / "a.csv", sites, space)
    assert path.read_text().startswith(f"x,y,'+name,cost{columns}\n") and ",'=1+1," in path.read_text()
    back = read_sites(path, space, 1)
    for name in ("positions", "noise", "cost"):
        assert_array_equal(getattr(back, name), getattr(sites, name))
    assert_array_equal(back.extra["+name"], names)
