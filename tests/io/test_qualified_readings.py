"""Columns that change what a reading means, and names that are not typed alike."""

import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.layout_files import write_sites
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.io.sensor_files import read_evidence, read_sites
from fnc_lightning.sensors.instrument import Instrument
from fnc_lightning.sensors.sites import Sites

pytestmark = pytest.mark.filterwarnings("error::fnc_lightning.TrustWarning")
X = ("x", [0.0, 1000.0], {"units": "m"})


def space_on(coords, units="m", **options):
    sizes = xr.Dataset(coords=coords).sizes
    values = np.random.default_rng(0).random((4, *sizes.values()))
    runs = xr.Dataset({"u": (("run", *sizes), values, {"units": units})}, coords)
    return read_runs(runs, solution="u", **options).spaces["solution"]


LINE = space_on({"x": X})
HOURLY = space_on({"time": pd.date_range("2024-03-01", periods=8, freq="h"), "x": X}, series_dim="time")


def read(path, space=LINE, noise=0.1):
    return read_evidence(path, {"solution": space}, noise)[None].windows[0]


@pytest.mark.parametrize(
    "text",
    [
        "x,u,unit,noise\n500,5,ft,1\n",
        "x (km),u (ft),noise\n0.5,5,1\n",
        "x,u,noise\nkm,cm,mm\n0.5,152.4,304.8\n",
        "x,u (cm),u_units,noise (m)\n500,5,FT,0.3048\n",
    ],
)
def test_units_are_converted(file, text):
    readings = read(file(text))
    assert_allclose(
        [readings.positions.item(), readings.values.item(), readings.sites.noise.item()], [500, 1.524, 0.3048]
    )


def test_a_temperatures_limit_moves_and_its_noise_only_scales(file):
    readings = read(file("x,u (°F),noise,detection_limit\n0,50,1.8,32\n"), space_on({"x": X}, "K"))
    sensor = readings.sites.observation
    assert_allclose([readings.values.item(), sensor.noise.item(), sensor.limit.item()], [283.15, 1, 273.15])


def test_noise_headed_as_a_percentage(file):
    sensor = read(file("x,u,noise (%)\n0,1,5\n")).sites.observation
    assert (sensor.noise.item(), sensor.relative.item()) == (0, 0.05)


@pytest.mark.parametrize(
    ("text", "limit", "saturation"),
    [
        ("x,u,remark\n0,5,<\n", 5, np.inf),
        ("x,u,Qualifier\n0,5,ND\n", 5, np.inf),
        ("x,u,u_flag\n0,5,U\n", 5, np.inf),
        ("x,u,censored\n0,5,TRUE\n", 5, np.inf),
        ("x,u,detected\n0,5,N\n", 5, np.inf),
        ("x,u,notes\n0,5,not detected\n", 5, np.inf),
        ("x,u,remark,detection_limit\n0,2.5,ND,5\n", 5, np.inf),
        ("x,u,remark,detection_limit\n0,,ND,5\n", 5, np.inf),
        ("x,u,detection_limit\n0,BDL,5\n", 5, np.inf),
        ("x,u,remark,unit\n0,500,<,cm\n", 5, np.inf),
        ("x,u,remark_cd\n0,5,>\n", -np.inf, 5),
        ("x,u,detected,notes\n0,5,Y,windy\n", -np.inf, np.inf),
    ],
)
def test_remarks_make_bounds(file, text, limit, saturation):
    readings = read(file(text))
    sensor = readings.sites.observation
    assert (readings.values.item(), sensor.limit.item(), sensor.saturation.item()) == (5, limit, saturation)


def test_what_was_not_detected_takes_the_instruments_limit(file):
    assert read(file("x,u\n0,ND\n1,7\n"), noise=Instrument(0.1, 5)).values.tolist() == [[5], [7]]


@pytest.mark.parametrize(
    "text",
    [
        "time,time_zone,x,u\n2024-03-01 05:00,+02:00,0,1\n",
        "time,tz,x,u\n2024-03-01 04:00,Europe/Berlin,0,1\n",
        "time,UTC offset,x,u\n2024-02-29 22:00,-5,0,1\n",
        "time,tz_cd,x,u\n2024-02-29 22:00,EST,0,1\n",
        "time (UTC+5:30),x,u\n2024-03-01 08:30,0,1\n",
        "time,x,u\nCET,m,m\n2024-03-01 04:00,0,1\n",
        "date,time,x,u\n2024-03-01,03:00,0,1\n",
        "time,end_time,x,u\n2024-03-01 02:30,2024-03-01 03:30,0,1\n",
    ],
)
def test_all_these_are_three_in_the_morning(file, text):
    readings = read(file(text), HOURLY)
    assert np.flatnonzero(np.isfinite(readings.values)).tolist() == [3] and not readings.sites.observation.phase.any()


@pytest.mark.parametrize(
    ("text", "space", "message"),
    [
        ("x,u,unit\n0,1,m\n0,1,kg\n", LINE, "line 3: unit says that u is in kg"),
        ("x,u,unit\n0,1,ft\n0,1,\n", LINE, "line 3: unit is empty"),
        ("x,u (mg/l)\n0,1\n", LINE, "mg/l cannot be converted to m"),
        ("x,u,unit\n0,1,m\n0,1,ft\n", space_on({"x": X}, ""), "line 3: u is in ft here and in m above"),
        ("x,u,remark\n0,0,ND\n", LINE, "line 2: u was not detected, but the limit is not known"),
        ("x,u,remark\n0,>1,<\n", LINE, "opposite bounds"),
        ("time,tz,x,u\n2024-03-01 04:00,IST,0,1\n", HOURLY, "line 2: the time zone is 'IST'"),
        ("time,tz,x,u\n2024-10-27 02:30,Europe/Berlin,0,1\n", HOURLY, "clocks of Europe/Berlin change"),
    ],
)
def test_refusals(file, text, space, message):
    with pytest.raises(InputError, match=message):
        read(file(text), space)


@pytest.mark.parametrize(
    ("text", "space", "message"),
    [
        ("x,u,depth,gain,notes,empty\n0,1,2,3,dry,\n", LINE, "the columns 'depth', 'gain' are not used"),
        ("x,u,flag\n0,1,ok\n0,1,suspect\n", LINE, "line 3: flag has 'suspect'"),
        ("time,time_end,x,u\n2024-03-01 00:00,2024-03-01 06:00,0,1\n", HOURLY, "time_end makes this a mean"),
        ("time,hour,x,u\n2024-03-01,3,0,1\n", HOURLY, "the column 'hour' is not used"),
        ("time (local),x,u\n2024-03-01 03:00,0,1\n", HOURLY, "'local', which is not a known zone"),
        ("shaft,u\n15,1\n", space_on({"shaft": [10, 20]}), "no shaft 15, so it is taken for a position"),
    ],
)
def test_one_warning(file, text, space, message):
    with pytest.warns(TrustWarning, match=message) as caught:
        read(file(text), space)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "coords", [{"bus": [140, 160]}, {"bus": [140.0, 160.0]}, {"meter_id": [140, 160]}, {"node": [140, 160, 10**9]}]
)
def test_whole_numbers_as_names(file, coords):
    space = space_on(coords)
    (name,) = coords
    assert read(file(f"{name},u\n160.0,1\n"), space).positions.item() == 160
    with pytest.raises(InputError, match=f"line 2: the runs have no {name} '150'"):
        read(file(f"{name},u\n150,1\n"), space)
    with pytest.raises(InputError, match="by its name"):
        Sites.from_arrays(space, [150], 1)


@pytest.mark.parametrize(
    "coords", [{"x": [140, 160]}, {"depth": [140, 160]}, {"station": ("station", [140, 160], {"units": "m"})}]
)
def test_whole_numbers_as_positions(file, coords):
    assert read(file(f"{next(iter(coords))},u\n150,1\n"), space_on(coords)).positions.item() == 150


def test_the_counted_nodes_of_a_mesh_are_not_stations():
    assert space_on({"node": [1, 2, 3]}).stations == "node"
    assert space_on({"node": [1, 2, 3], "x": ("node", [0.0, 1, 2])}).stations is None


def test_names_of_stations(file):
    space = space_on({"well": ["W 1", "a;=1+1", "007"], "x": ("well", [0.0, 1, 2])})
    assert read(file("well,u\nW\u00a01,1\n7,2\n"), space).positions.tolist() == [[0], [2]]
    for text, message in [
        ("well,u\nW 1,1\n,2\n", "line 3: well has no value"),
        ("well,u\nW 1,1\nend\n", "line 3.*'end'"),
    ]:
        with pytest.raises(InputError, match=message):
            read(file(text), space)

    write_sites(path := file(""), Sites.from_arrays(space, ["a;=1+1"], 1), space)
    cells = [cell for row in csv.reader(path.read_text().splitlines(), delimiter=";") for cell in row]
    assert not any(cell.startswith("=") for cell in cells)
    assert read_sites(path, space, 1).positions.tolist() == [[1]]
