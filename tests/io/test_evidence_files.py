"""Files of windows, of conditions and of truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.io.sensor_files import read_conditions, read_evidence, read_truth

pytestmark = pytest.mark.filterwarnings("error::fnc_lightning.TrustWarning")
NAN = np.nan


@pytest.fixture(scope="module")
def spaces():
    generator = np.random.default_rng(0)
    variables = {
        "u": (("run", "station"), generator.random((6, 3)), {"units": "ppm"}),
        "rate": ("run", generator.random(6), {"units": "kg/h"}),
        "source": ("run", ["tank", "well"] * 3),
        "wind": ("run", generator.random(6), {"units": "m s-1"}),
        "sky": ("run", ["clear", "cloudy", "None"] * 2),
    }
    runs = xr.Dataset(variables, {"station": ["N", "J-3", "mast 2"], "x": ("station", [0.0, 1.0, 2.0])})
    return read_runs(runs, solution="u", parameter=["rate", "source"], condition=["wind", "sky"]).spaces


def values(evidence):
    return [window.values.ravel().tolist() for window in evidence.windows]


def test_windows_of_cases(spaces, file):
    text = (
        "case,window,station,u,wind,sky\nb,9,N,1,2,clear\na,9,N,2,,None\nb,1,J-3,3,4,\nb,9,J-3,4,,clear\nb,1,N,5,4,\n"
    )
    cases = read_evidence(file(text), spaces, 0.1)
    assert list(cases) == ["b", "a"] and cases["b"].names == ("9", "1")
    assert values(cases["b"]) == [[1, 4], [5, 3]] and values(cases["a"]) == [[2]]
    assert_array_equal(cases["b"].conditions, [[2, 1], [4, NAN]])
    assert_array_equal(cases["a"].conditions, [[NAN, 0]])
    assert cases["b"].windows[0].sites.key == cases["b"].windows[1].sites.key
    assert cases["b"].windows[1].labels[0].endswith("line 6")


@pytest.mark.parametrize(
    "text",
    [
        "window,station,u,wind,sky\n{0},N,1,2,clear\n{0},J-3,<3,2,clear\n{1},N,4,5,cloudy\n{1},J-3,6,5,cloudy\n",
        "time,station,u,wind,sky\n{0},N,1,2,clear\n{0},J-3,<3,2,clear\n{1},N,4,5,cloudy\n{1},J-3,6,5,cloudy\n",
        "timestamp,N,J-3,wind,sky\n{0},1,<3,2,clear\n{1},4,6,5,Cloudy\n",
        "window;u_N;J-3 u;wind (km/h);sky\n{0};1,0;<3;7,2;clear\n{1};4;6;18;cloudy\n",
        "time,N (ppb),J-3,J-3_flag,wind,sky\n{0},1000,3,<,2,clear\n{1},4000,6,,5,cloudy\n",
        "TOA5,mast\nTIMESTAMP,RECORD,N_Avg,J-3_Avg,wind,sky\nTS,RN,ppm,ppb,m/s,\n,,Avg,Avg,Avg,Smp\n"
        "{0},7,1,<3000,2,clear\n{1},8,4,6000,5,cloudy\n",
    ],
    ids=["long", "timed", "wide", "semicolons", "qualified", "TOA5"],
)
def test_ways_to_write_two_windows(spaces, file, text):
    times = ("2024-03-01 00:00", "2024-03-01 00:10")
    evidence = read_evidence(file(text.format(*times)), spaces, 0.1)[None]
    assert evidence.names == times
    assert_allclose(values(evidence), [[1, 3], [4, 6]])
    assert_allclose(evidence.conditions, [[2, 1], [5, 2]])
    assert_array_equal(evidence.windows[0].positions, [[0], [1]])
    censored = [each.sites.observation.is_censored(each.values).ravel().tolist() for each in evidence.windows]
    assert censored == [[False, True], [False, False]]


def test_a_wide_table_of_numbered_stations_and_no_times(file):
    runs = xr.Dataset({"u": (("run", "bus"), np.random.default_rng(0).random((6, 2)))}, {"bus": [140, 160]})
    evidence = read_evidence(file("160,140\n1,2\n3,\n"), read_runs(runs, solution="u").spaces, 0.1)[None]
    assert_array_equal(values(evidence), [[1, 2], [3, NAN]])
    assert evidence.windows[1].positions.tolist() == [[160], [140]]


def test_the_hour_that_comes_twice_is_two_windows(spaces, file):
    text = "time,tz,N,wind,sky\n2024-10-27 02:30,CEST,1,2,\n2024-10-27 02:30,CET,3,4,\n"
    assert values(read_evidence(file(text), spaces, 0.1)[None]) == [[1], [3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("window,station,u,wind,sky\n1,N,1,2,\n1,J-3,1,3,\n", "line 3: wind differs .* same window"),
        ("window,station,u,wind,sky\n1,N,1,2,\n,J-3,1,2,\n", "line 3: window is empty"),
        ("station,u,wind,sky\nN,1,2,fog\n", "line 2: sky is 'fog', but its classes"),
        ("station,u,wind (kg),sky\nN,1,2,\n", "kg cannot be converted"),
        ("time,N,J-3,wind,sky\n1,1,2,3,\n2,1,broken,3,\n", "line 3: J-3 is 'broken'"),
        ("time,S,W\n1,1,2\n", "no column 'u'"),
    ],
)
def test_refusals(spaces, file, text, message):
    with pytest.raises(InputError, match=message):
        read_evidence(file(text), spaces, 0.1)


@pytest.mark.parametrize(
    ("text", "message", "windows"),
    [
        ("station,u,wind\nN,1,2\n", "no column 'sky', so that condition", 1),
        ("station,u,wind,sky,rate\nN,1,2,,3\n", "cannot use the column 'rate', since rate is hidden", 1),
        ("station,u,wind,sky,Gust (m/s)\nN,1,2,,3\n", "train with --condition gust", 1),
        ("station,u,wind,sky\nN,1,2,\nJ-3,1,2,\nN,1,3,\n", "line 4: the conditions change here", 2),
        ("window,station,u,wind,sky\nMay,N,1,2,\nmay.,N,1,2,\n", "'may.' is not the same window as 'May'", 2),
        ("time,N,wind,sky\n1,1,3,\n2,1,3,\nTotal,2,,\n", "row of totals", 2),
        ("time,N,J-33,wind,sky\n1,1,2,3,\n", "the column 'J-33' is not used", 1),
        ("time,N,wind,sky\n1,1,3,\n1,2,3,\n", "line 3: an earlier line has the same window", 1),
    ],
)
def test_one_warning(spaces, file, text, message, windows):
    with pytest.warns(TrustWarning, match=message) as caught:
        assert len(read_evidence(file(text), spaces, 0.1, ["gust"])[None]) == windows
    assert len(caught) == 1


def test_repeated_readings_stay_one_snapshot_without_conditions(spaces, file):
    with pytest.warns(TrustWarning, match="line 3: this sensor is read again at another date.*'window'"):
        cases = read_evidence(file("date,station,u\n2024-03-01,N,1\n2024-03-02,N,2\n"), {SOLUTION: spaces[SOLUTION]}, 1)
    assert values(cases[None]) == [[1, 2]] and cases[None].conditions.shape == (1, 0)


def test_numbers_that_name_windows_are_not_lookalikes(spaces, file):
    text = "window,station,u,wind,sky\n1.1,N,1,2,\n11,N,1,2,\n"
    assert read_evidence(file(text), spaces, 0.1)[None].names == ("1.1", "11")


def test_conditions_from_a_file_a_frame_and_a_mapping(spaces, file):
    frame = pd.DataFrame({"time": [1, 2], "Wind (km/h)": [36, None], "sky": [None, "cloudy"], "humidity": [3, 4]})
    for source in (frame, file(frame.to_csv(index=False)), {"wind": [10, NAN], "sky": ["", "cloudy"]}):
        assert_allclose(read_conditions(source, spaces[CONDITIONS]), [[10, NAN], [NAN, 2]])
    with pytest.warns(TrustWarning, match="no column 'sky'"):
        assert_array_equal(read_conditions({"wind": 3}, spaces[CONDITIONS]), [[3, NAN]])
    with pytest.warns(TrustWarning, match="'frequency' is not used. All rows"):
        read_conditions(file("wind,sky,frequency\n1,clear,0.9\n"), spaces[CONDITIONS])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"rain": [1]}, "no column 'wind' or 'sky'"),
        ({"wind": [1, "calm"]}, "row 2: wind is 'calm'"),
        ({"wind": [1, 2], "sky": ["clear"] * 3}, "lists of one length"),
        ({"wind": [NAN]}, "no value of wind or sky"),
    ],
)
def test_bad_conditions(spaces, source, message):
    with pytest.raises(InputError, match=message):
        read_conditions(source, spaces[CONDITIONS])


def test_truth(spaces, file):
    text = "case,rate,unit,source,crew\n01,1,g/s,well,A\nB,,,tank,B\nB,2,kg/h,,B\n"
    truth = read_truth(file(text), spaces[VECTOR])
    assert list(truth) == ["01", "B"]
    assert_allclose(list(truth.values()), [[3.6, 1], [2, 0]])
    frame = pd.DataFrame({"case": [7], "rate": [1.5]}).set_index("case")
    assert_array_equal(read_truth(frame, spaces[VECTOR])["7"], [1.5, NAN])
    with pytest.warns(TrustWarning, match="'sorce' is not used"):
        read_truth(file("case,rate,sorce\na,1,well\n"), spaces[VECTOR])
    with pytest.raises(InputError, match="line 3: rate differs"):
        read_truth(file("case,rate\na,1\na,2\n"), spaces[VECTOR])


def test_rows_of_truth_that_are_no_cases(spaces, file):
    text = "```\ncase,rate,source,Remarks\n-,-,-,\na,1,well,checked\nb,,tank,\nc,2,well,\nTotal,3,,\n```\n"
    with pytest.warns(TrustWarning, match="line 7: this row of totals") as caught:
        assert list(read_truth(file(text), spaces[VECTOR])) == ["a", "b", "c"]
    assert len(caught) == 1


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 3.5"])
def test_a_spoilt_first_value_is_neither_a_comment_nor_a_unit(spaces, file, cell):
    with pytest.raises(InputError, match=r"line 2: wind is .* not a number"):
        read_conditions(file(f"wind,sky\n{cell},clear\n2,clear\n"), spaces[CONDITIONS])
