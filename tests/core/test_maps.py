"""Heights beside degrees, projections, and results that a GIS can place."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

from fnc_lightning.core.domain import KM_PER_DEGREE
from fnc_lightning.core.space import Space
from fnc_lightning.design.layout import Layout
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.layout_files import check_output
from fnc_lightning.io.regions import read_region
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.sensors.sites import Sites

pytestmark = pytest.mark.filterwarnings("error::fnc_lightning.TrustWarning")
UTM = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 9.0, "false_easting": 5e5}
UTM |= {"latitude_of_projection_origin": 0.0, "scale_factor_at_central_meridian": 0.9996, "false_northing": 0.0}
ROTATED = {"grid_mapping_name": "rotated_latitude_longitude"}
ROTATED |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
STEPS = np.array([-1.0, 0.0, 1.0])
DEGREES = {"lat": 50 + STEPS, "lon": 9 + STEPS}
# 50° north on the central meridian is 5,538,630.7 m from the equator in UTM.
METRES = {"y": ("y", 5538630.7 + 1000 * STEPS, {"units": "m"}), "x": ("x", 5e5 + 1000 * STEPS, {"units": "m"})}
KILOMETRES = {name: (name, values / 1000, {"units": "km"}) for name, (_, values, _) in METRES.items()}


def runs_on(coords, crs=None):
    sizes = xr.Dataset(coords=coords).sizes
    values = np.random.default_rng(0).random((4, *sizes.values()))
    runs = xr.Dataset({"u": (("run", *sizes), values, {"grid_mapping": "projected"} if crs else {})}, coords)
    return runs.assign(projected=((), 0, crs)) if crs else runs


def space_on(coords, crs=None):
    """As a stored model has it."""
    meta, arrays = read_runs(runs_on(coords, crs), solution="u").spaces["solution"].to_state()
    return Space.from_state(json.loads(json.dumps(meta)), arrays)


def middle_feature(space, path):
    middle = space.domain.nodes[[len(space.domain.nodes) // 2]]
    Layout(space, Sites.from_arrays(space, middle, 1), "solution", np.ones(2), 0.0).save(path)
    return json.loads(path.read_text())["features"][0]


@pytest.mark.parametrize(
    ("units", "km"), [("m", 1), ("km", 1000), ("ft", 0.3048), ("", 1), ("m a.s.l.", 1), ("hPa", 0)]
)
def test_heights_beside_degrees_are_lengths(units, km):
    domain = space_on({"height": ("height", [0.0, 1000.0], {"units": units})} | DEGREES).domain
    low = np.array([[0.0, 50, 9]])
    high = np.array([[1000.0, 50, 9]])
    assert_allclose(domain.distance(low, high) * KM_PER_DEGREE, km)
    assert not domain.coincide(low, low + np.array([0.01, 0, 0])).item()


def test_heights_beside_kilometres():
    domain = space_on({"z": ("z", [0.0, 3000.0], {"units": "m"})} | KILOMETRES).domain
    assert_allclose(domain.distance(np.zeros((1, 3)), np.array([[3000.0, 4, 0]])), 5)


def test_the_grid_mapping_reaches_results_and_not_the_fingerprint(tmp_path):
    space = space_on(METRES, UTM)
    for own in (space, space.at(space.domain.nodes[:2])):
        own.to_xarray(np.ones((len(own.cells), 1)), "_mean").to_netcdf(tmp_path / "result.nc")
        result = xr.load_dataset(tmp_path / "result.nc")
        assert result[result.u_mean.grid_mapping].attrs == UTM and result.Conventions.startswith("CF-")
    assert len({read_runs(runs_on(METRES, crs), solution="u").fingerprint() for crs in (None, UTM)}) == 1


def test_files_in_two_projections_are_refused(tmp_path):
    for number, crs in enumerate([UTM, {"epsg_code": "EPSG:32632"}, {"epsg_code": "EPSG:32633"}]):
        runs_on(METRES, crs).to_netcdf(tmp_path / f"{number}.nc")
    with pytest.raises(InputError, match=r"2\.nc: its grid mapping differs"):
        read_runs(tmp_path / "*.nc", solution="u")


@pytest.mark.parametrize(
    ("coords", "crs"),
    [
        (METRES, UTM),
        (KILOMETRES, UTM),
        (METRES, {"epsg_code": "EPSG:32632"}),
        ({"rlat": STEPS, "rlon": STEPS}, ROTATED | {"grid_north_pole_longitude": -171.0}),
        (METRES | {"lat": (("y", "x"), 50 + np.outer(STEPS, STEPS**0) / 111), "lon": ("x", 9 + STEPS / 72)}, None),
        ({"lat": 50 + STEPS, "lon": 369 + STEPS}, None),
    ],
    ids=["metres", "kilometres", "code", "rotated", "stored degrees", "degrees"],
)
def test_geojson_is_in_wgs84(tmp_path, coords, crs):
    feature = middle_feature(space_on(coords, crs), tmp_path / "a.geojson")
    assert_allclose(feature["geometry"]["coordinates"], [9, 50], atol=1e-5)


@pytest.mark.parametrize(
    ("coords", "message"), [(METRES, "holds x and y"), ({"rlat": STEPS, "rlon": STEPS}, "rotated")]
)
def test_geojson_that_cannot_be_placed_says_so(tmp_path, coords, message):
    with pytest.warns(TrustWarning, match=message):
        middle_feature(space_on(coords), tmp_path / "a.geojson")


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_in_geojson(tmp_path, calendar):
    time = xr.date_range("2024-03-01", periods=3, calendar=calendar)
    feature = middle_feature(space_on({"time": time} | DEGREES), tmp_path / "a.geojson")
    assert feature["properties"]["time"].startswith("2024-03-02")


@pytest.mark.parametrize("box", [(8.99, 49.995, 9.01, 50.005), (499500, 5538000, 500500, 5539000)])
def test_regions_in_degrees_or_in_the_projection(box):
    space = space_on(METRES, UTM)
    assert np.flatnonzero(read_region(space, shapely.box(*box)).contains(space.domain.nodes)).tolist() == [4]


def test_outputs_are_checked_without_writing(tmp_path):
    check_output(tmp_path / "new" / "a.geojson", space_on(DEGREES))
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    line = space_on({"time": pd.date_range("2024", periods=2), "x": STEPS})
    for name, message in [("", "folder"), ("file/a.csv", "directory"), ("a.xlsx", "text"), ("a.geojson", "only x")]:
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name, line)
