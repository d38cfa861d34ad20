"""Layouts, forecasts and campaigns for sensors that are read in several windows."""

import numpy as np
import pandas as pd
import pytest
from toys import drift, drifts, slope_shapes

import fnc_lightning as fnc


@pytest.mark.parametrize("kind", ["gaussian", "field"])
def test_the_forecast_falls_with_the_windows_as_the_closed_form_does(slope_models, kind):
    level, _, own = slope_shapes([0.0, 1.0])
    information = level @ np.linalg.solve(np.outer(own, own) + 0.3**2 * np.eye(2), level)
    for windows in (1, 10):
        layout = slope_models(kind).place(2, 0.3, windows=windows, candidates=[0.0, 1.0])
        # The field allows for its own error, which a short training leaves large.
        assert 0.85 < layout.expected_error[-1] * (1 + windows * information) < (1.4 if kind == "field" else 1.15)


def test_sensors_follow_the_wind_to_expect_and_leave_what_is_forecast(drift_model):
    east, west = (drift_model.place(2, 0.3, windows=4, conditions={"wind": [wind]}) for wind in (0.9, -0.9))
    assert east.positions.min() > 0.5 > west.positions.max()
    layout = drift_model.place(2, 0.3, windows=4)
    scores = drift_model.evaluate(drifts(60, 1, windows=4), 0.3, layout=layout)
    assert scores["windows"] == 4
    assert 1 / 1.5 < layout.expected_error[-1] / scores["parameter"]["unexplained_variance"] < 1.5


def test_a_sensor_that_no_plume_reaches_is_worth_nothing(drift_model):
    worth = drift_model.worth([0.0, 0.7], 0.3, windows=4, conditions=pd.DataFrame({"wind": [0.8, 1.0]}))
    assert worth.error_without[0] == pytest.approx(worth.attrs["error"], rel=0.1) and worth.error_alone[0] > 0.85


def test_a_campaign_gathers_windows_and_keeps_them_on_disk(drift_model, tmp_path):
    campaign = drift_model.campaign(0.1, windows=3)
    winds = np.array([-0.8, 0.0, 0.8])
    for _ in range(2):
        position = campaign.ask()
        campaign.tell(position, drift(0.42, 1.5, winds, position[:, 0])[..., None], conditions={"wind": winds})
    campaign.save(tmp_path / "campaign")
    result = fnc.Campaign.load(tmp_path / "campaign").posterior.to_xarray()
    assert result.sizes["window"] == 6 and result.source_mean.item() == pytest.approx(0.42, abs=0.02)


def test_the_report_shows_the_error_by_windows(drift_model, tmp_path):
    fnc.write_report(drift_model, tmp_path / "report.html", 0.3, layout=[0.4, 0.6], runs=drifts(3, 1, windows=2))
    page = (tmp_path / "report.html").read_text()
    assert "more windows" in page and "2 windows are pooled" in page


@pytest.mark.parametrize("windows", [0, 10_001, 2.5])
def test_an_impossible_number_of_windows_is_refused(drift_model, windows):
    with pytest.raises(fnc.InputError, match="number of windows"):
        drift_model.place(1, 0.3, windows=windows)
