"""Domains that are not boxes, the round Earth, and stations with names."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toys import infer_text, kernel, smooth, trained

import fnc_lightning as fnc


def unit_vectors(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def earth(lat, lon, count=600, seed=0):
    cells = unit_vectors(*np.meshgrid(lat, lon, indexing="ij")).reshape(-1, 3)
    u = smooth(cells, count, 0.6, seed).reshape(count, len(lat), len(lon))
    return xr.Dataset({"u": (("run", "lat", "lon"), u)}, {"lat": lat, "lon": lon})


def stations(names, seed=0):
    points = np.random.default_rng(seed).uniform(0, 100, (len(names), 2))
    coords = {"well": list(names), "x": ("well", points[:, 0]), "y": ("well", points[:, 1])}
    return xr.Dataset({"u": (("run", "well"), smooth(points, 300, 30.0, seed))}, coords)


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    return trained(earth(np.arange(-90.0, 91, 15), np.arange(0.0, 360, 15)), tmp_path_factory.mktemp("globe"))


def test_the_forecast_weighs_cells_by_area(globe):
    lat, lon = (each.ravel() for each in np.meshgrid(np.arange(-88.0, 90, 4), np.arange(0.0, 360, 4)))
    layout = globe.place(6, 0.1)
    sensors = unit_vectors(*layout.positions.T)
    cross = kernel(unit_vectors(lat, lon), sensors, 0.6)
    explained = (cross @ np.linalg.inv(kernel(sensors, sensors, 0.6) + 0.01 * np.eye(6)) * cross).sum(1)
    exact = 1 - np.average(explained, weights=np.cos(np.radians(lat)))
    assert layout.expected_error[-1] == pytest.approx(exact, rel=0.08)


def test_spacing_is_along_great_circles(globe, tmp_path):
    layout = globe.place(4, 2.0, min_spacing="3000km", region={"lat": (75, 90)})
    vectors = unit_vectors(*layout.positions.T)
    assert 6371 * np.arccos((vectors @ vectors.T)[np.triu_indices(4, 1)].max()) > 2995
    layout.to_geojson(tmp_path / "sensors.geojson")
    points = [
        each["geometry"]["coordinates"] for each in json.loads((tmp_path / "sensors.geojson").read_text())["features"]
    ]
    np.testing.assert_allclose(unit_vectors(*np.transpose(points)[::-1]), vectors, atol=1e-9)


def test_a_full_circle_wraps_and_columns_go_by_either_name(globe):
    result = infer_text(globe, "Latitude,longitude,u\n0,-7.5,1\n", 0.01).u_mean.sel(lat=0)
    np.testing.assert_allclose(result.sel(lon=[345, 0]), np.exp(-(np.radians(7.5) ** 2) / 0.72), atol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_shifted_longitudes_and_reordered_dimensions_leave_the_answer(tmp_path, seed):
    generator = np.random.default_rng(seed)
    lon = np.arange(0.0, 360, 30) if seed == 0 else np.arange(140.0, 230, 10)  # Whole, or across the date line.
    runs = earth(np.arange(-40.0, 41, 20), lon, 200, seed)
    other = runs.assign_coords(lon=(runs.lon + 180) % 360 - 180).sortby("lon").transpose("run", "lon", "lat")
    rows = np.c_[generator.uniform(-40, 40, 4), generator.uniform(150, 210, 4), generator.normal(0, 0.2, 4)]
    text = pd.DataFrame(rows, columns=["lat", "lon", "u"]).to_csv(index=False)
    one, two = (infer_text(trained(each, tmp_path), text, 0.3) for each in (runs, other))
    two = two.assign_coords(lon=two.lon % 360).sortby("lon").transpose("lat", "lon")
    xr.testing.assert_allclose(one[["u_mean", "u_std"]], two[["u_mean", "u_std"]], atol=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_renamed_stations_leave_the_answer(tmp_path, seed):
    answers = []
    for names in ([f"W{each}" for each in range(20)], [f"{each:03}" for each in range(20, 0, -1)]):
        model = trained(stations(names, seed), tmp_path)
        chosen = [names.index(each) for each in model.place(3, 0.1).to_dataframe().well]
        answers.append([*chosen, *infer_text(model, f"well,u\n{names[4]},1\n", 0.1).u_mean.values])
    np.testing.assert_allclose(*answers, atol=1e-5)


def test_stations_may_share_a_position_or_have_none(tmp_path):
    runs = stations([*"ABCDEFGH", "Total"])
    runs = runs.assign_coords(x=runs.x.where(runs.well != "B", runs.x[0]), y=runs.y.where(runs.well != "B", runs.y[0]))
    for each in (runs, runs.drop_vars(["x", "y"])):
        model = trained(each, tmp_path)
        result = infer_text(model, "well,u\nA,1\nB,0.5\nTotal,1.5\n", 0.001).u_mean
        np.testing.assert_allclose(result.sel(well=["A", "B", "Total"]), [1, 0.5, 1.5], atol=0.02)
        with pytest.raises(fnc.InputError, match="line 2: the runs have no well 'Z'"):
            infer_text(model, "well,u\nZ,1\n", 0.1)


def test_nothing_stands_in_the_empty_corner_of_an_l(tmp_path):
    points = np.random.default_rng(0).random((500, 2))
    points = points[points.min(1) < 0.3]
    coords = {"x": ("node", points[:, 0]), "y": ("node", points[:, 1])}
    model = trained(xr.Dataset({"u": (("run", "node"), smooth(points, 200, 0.3))}, coords), tmp_path)
    for design in ("batch", "qmc", "random"):
        assert model.place(6, 0.1, design=design).positions.min(1).max() < 0.35
    assert model.infer([[0.15, 0.6]], [1.0], 0.05).to_xarray(at=[[0.15, 0.6]]).u_mean.item() > 0.9
    with pytest.raises(fnc.InputError, match="outside the domain"):
        model.infer([[0.8, 0.8]], [1.0], 0.1)


def test_given_weights_move_the_sensors(tmp_path):
    x = np.linspace(0, 1, 21)
    runs = xr.Dataset({"u": (("run", "x"), smooth(x, 300, 0.1)), "people": ("x", 1.0 * (x > 0.75))}, {"x": x})
    assert trained(runs, tmp_path, weights="people").place(2, 0.1).positions.min() > 0.7
