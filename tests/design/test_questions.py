"""Named goals, detection, routes and the worth of sensors, against brute force and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toys import kernel, on_line, smooth, trained

import fnc_lightning as fnc
from fnc_lightning.cli import main

X, LENGTH = np.linspace(0, 1, 21), 0.2


@pytest.fixture(scope="module")
def ends(tmp_path_factory):
    """A Gaussian field, whose hidden numbers are its values near both ends."""
    u = smooth(X, 4000, LENGTH)
    runs = on_line(u, left=u[:, 2], right=u[:, 18])
    return trained(runs, tmp_path_factory.mktemp("ends"), parameter=["left", "right"])


@pytest.fixture(scope="module")
def spills(tmp_path_factory):
    """Events of many widths, which spread with time."""
    generator, time = np.random.default_rng(0), np.arange(1.0, 5)
    centre, width = generator.beta(2, 4, (400, 1, 1)), generator.uniform(0.005, 0.04, (400, 1, 1))
    u = (np.abs(X - centre) < width * time[:, None]) * 2.0
    runs = xr.Dataset({"u": (("run", "time", "x"), u)}, {"time": time, "x": X})
    return runs, trained(runs, tmp_path_factory.mktemp("spills"), series_dim="time")


def left_over(targets, sensors, noise):
    cross = kernel(targets, sensors, LENGTH)
    gains = np.linalg.solve(kernel(sensors, sensors, LENGTH) + noise**2 * np.eye(len(sensors)), cross.T)
    return 1 - (cross * gains.T).sum(1).mean()


@pytest.mark.parametrize(("goal", "place"), [("left", 0.1), (["right"], 0.9)])
def test_a_named_goal_has_its_own_sensor_and_information(ends, goal, place):
    layout = ends.place(1, 0.5, goal=goal)
    assert layout.positions[0, 0] == pytest.approx(place, abs=0.03)
    assert layout.information_gain == pytest.approx(np.log(1 + 1 / 0.5**2) / 2, rel=0.1)


def test_information_is_about_the_region(ends):
    far, near = (ends.place(1, 0.5, goal="solution", candidates=[0.95], region={"x": x}) for x in ((0, 0.1), (0.9, 1)))
    assert far.information_gain < 0.15 and near.information_gain == pytest.approx(np.log(5) / 2, rel=0.1)
    assert ends.place(1, 0.5, goal="joint", region={"x": (0.4, 0.5)}).information_gain > 0.6


def test_the_worth_of_sensors_is_the_closed_form(ends, tmp_path):
    sensors = [0.1, 0.15, 0.7]
    pd.DataFrame({"x": sensors, "name": ["=a", "b", "c"]}).to_csv(tmp_path / "layout.csv", index=False)
    arguments = f"--layout {tmp_path}/layout.csv --noise 0.2 --goal u --out {tmp_path}/worth.csv"
    assert main(["worth", str(ends.folder), *arguments.split()]) == 0
    worth = pd.read_csv(tmp_path / "worth.csv")
    assert worth.x.tolist() == sensors and worth.name[0] == "'=a"
    without = [left_over(X, np.delete(sensors, each), 0.2) for each in range(3)]
    np.testing.assert_allclose(worth.error_without, without, atol=0.03)
    np.testing.assert_allclose(worth.error_alone, [left_over(X, [each], 0.2) for each in sensors], atol=0.03)


@pytest.mark.parametrize(("failure", "spacing"), [(0, 0), (0.4, 0), (0, 0.29)])
def test_detection_is_within_a_point_of_brute_force(spills, failure, spacing):
    runs, model = spills
    reached = (runs.u >= 1).any("time").values

    def share(sites):
        return 1 - (float(failure) ** reached[:, list(sites)].sum(1)).mean()

    allowed = [each for each in itertools.combinations(range(21), 3) if np.diff(X[list(each)]).min() >= spacing]
    layout = model.place(3, goal="detection", threshold=1, failure=failure, min_spacing=spacing, candidates=X)
    ours = share(np.rint(layout.positions[:, 0] * 20).astype(int))
    assert ours > max(map(share, allowed)) - 0.01 and 1 - layout.expected_error[-1] == pytest.approx(ours)


def test_the_share_detected_and_the_mean_time(spills):
    runs, model = spills
    alarms = (runs.u.isel(x=[4, 9]) >= 1).any("x").values
    scores = model.evaluate(runs, layout=X[[4, 9]], goal="detection", threshold=1)["detection"]
    assert scores["share"] == pytest.approx(alarms.any(1).mean())
    assert scores["mean_time"] == pytest.approx(1 + alarms.argmax(1)[alarms.any(1)].mean())


def test_a_route_keeps_its_length_and_is_as_good_as_brute_force(ends):
    def length(stops):
        return np.abs(np.diff([0.3, *stops])).sum()

    stops = ends.place(3, 0.1, goal="u", route_length=0.6, start=[0.3]).positions[:, 0]
    best = min(left_over(X, each, 0.1) for each in itertools.permutations(X, 3) if length(each) <= 0.6 + 1e-9)
    assert length(stops) <= 0.6 + 1e-9 and left_over(X, stops, 0.1) < 1.1 * best


def test_a_campaign_goes_on_from_where_it_is_after_being_stored(ends, tmp_path):
    campaign, stops = ends.campaign("0.1+5%", sensors=3, goal="u", route_length=0.5, start=[0.0], bias=0.1), [0.0]
    for value in (0.3, "<0", 1.0):
        asked = campaign.ask()
        campaign.tell(asked, [[value]])
        campaign.save(tmp_path)
        campaign, stops = fnc.Campaign.load(tmp_path), [*stops, asked[0, 0]]
        assert campaign.route_length == pytest.approx(0.5 - np.abs(np.diff(stops)).sum()) and campaign.route_length >= 0
    assert campaign.posterior.to_xarray(at=[stops[2]]).u_mean.item() < 0.2


def test_the_report_shows_detection_a_route_and_real_sensors(spills, ends, tmp_path):
    runs, model = spills
    fnc.write_report(model, tmp_path / "a.html", 0.05, sensors=2, goal="detection", threshold=1, runs=runs, cases=5)
    fnc.write_report(ends, tmp_path / "b.html", "0.1+5%", sensors=2, route_length=1, start=[0], detection_limit=-1)
    assert "detected" in (tmp_path / "a.html").read_text() and "best guess of left" in (tmp_path / "b.html").read_text()
