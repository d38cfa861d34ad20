from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from fnc_lightning.design.detection import Alarm
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.threshold import Threshold, split_thresholds

VALUES = np.random.default_rng(0).random((4, 2, 3))
RUNS = xr.Dataset(dict.fromkeys("pc", (("run", "x", "time"), VALUES)), {"x": [0.0, 1], "time": [0.0, 1, 2]})
SPACE = read_runs(RUNS, solution=["p", "c"], series_dim="time").spaces["solution"]
SENSOR = Observation.plain(np.ones((1, 6)), 1)
LEAK = np.array([[50.0, 47, 46, 50, 60, 70]])


@pytest.mark.parametrize(
    ("items", "step"),
    [(["<46"], 2), (["<=47"], 1), (["<45"], 3), (["55"], 1), (["p<46"], 2), (["p=<46", "c=>60"], 1), (["c=<46"], 3)],
)
def test_the_first_step_of_an_alarm(items, step):
    alarm = Alarm(SPACE, Threshold.parse(split_thresholds(items), SPACE))
    assert alarm.first_steps(SENSOR, LEAK).item() == step


def test_a_drop_below_the_detection_limit_is_not_seen():
    sensor = replace(SENSOR, limit=np.full((1, 6), 48.0))
    assert not Threshold.parse("<46", SPACE).reached(sensor, LEAK).any()


@pytest.mark.parametrize("items", [["low"], ["<"], ["p<46,3"], ["w<46"], ["<nan"]])
def test_bad_thresholds(items):
    with pytest.raises(InputError, match="threshold"):
        Threshold.parse(split_thresholds(items), SPACE)
