"""Calibration on readings from a simulator that is wrong in known ways."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.stats import multivariate_normal
from toys import drifts, slopes, smooth, trained, write_readings

import fnc_lightning as fnc
from fnc_lightning.cli import main
from fnc_lightning.inference.window_likelihood import Compared, log_likelihood
from fnc_lightning.networks.low_rank import Prediction
from fnc_lightning.sensors.calibration import Calibration
from fnc_lightning.surrogates.response import Expected

SENSORS = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
NOISE = 0.03
pytestmark = pytest.mark.filterwarnings("ignore::fnc_lightning.TrustWarning")


def real(count, seed):
    """Each sensor has an error that lasts through a case, and the one at 0.4 always reads too high."""
    cases = drifts(count, seed, windows=6)
    generator = np.random.default_rng(seed)
    lasting = 0.2 * generator.standard_normal((count, 1, 21))
    return cases.assign(u=cases.u + lasting + 0.1 * generator.standard_normal(cases.u.shape) + 0.6 * (cases.x == 0.4))


def coverage(scores):
    return np.mean([scores["variables"][name]["coverage"] for name in ("source", "size")])


@pytest.fixture(scope="module")
def calibrated(drift_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    before = (drift_model.folder / "manifest.json").read_text()
    write_readings(folder / "past.csv", real(24, 1), SENSORS, NOISE)
    assert main(f"calibrate {drift_model.folder} {folder}/past.csv --noise {NOISE} --out {folder}/model".split()) == 0
    assert (drift_model.folder / "manifest.json").read_text() == before and drift_model.calibration is None
    return fnc.load(folder / "model")


def test_the_likelihood_with_lasting_errors_is_the_dense_gaussian():
    torch.manual_seed(0)
    shape = (2, 4, 1, 3)  # Particles, windows, components, sensors.
    prediction = Prediction(torch.zeros(2, 4, 1), torch.randn(shape), torch.randn(*shape, 2), 0.2 + torch.rand(shape))
    bias = torch.rand(shape)
    read = torch.randn(1, 4, 3)
    effects = torch.arange(1, 4).expand(1, 4, 3)
    compared = Compared(Expected(prediction, *[0 * bias] * 3, bias), read, 0 * effects, effects, 0 * effects[0, 0])
    dense = []
    for particle in range(2):
        factors = torch.block_diag(*prediction.factors[particle, :, 0])
        lasting = torch.cat([each.diag() for each in bias[particle, :, 0]])
        covariance = factors @ factors.T + lasting @ lasting.T + prediction.variance[particle].flatten().diag()
        dense.append(multivariate_normal(prediction.mean[particle].flatten(), covariance).logpdf(read.flatten()))
    assert float(log_likelihood([compared], None).diff()) == pytest.approx(dense[1] - dense[0], abs=1e-3)


def test_scatter_does_not_vouch_for_a_loud_prediction():
    """Two predictions miss a loud sensor's mean alike. How widely it scatters must then favour neither."""
    calibration = Calibration(1, 1, 1, 1, 0).requires_grad_(False)
    calibration.log_sizes.copy_(torch.tensor([[0.05], [0.2]]).log())
    calibration.terms["persistent"].log_shares.copy_(torch.tensor([20.0, 5.0]).log())
    signal = torch.tensor([0.5, 2.5]).view(2, 1, 1, 1).expand(2, 40, 1, 1)
    zero = torch.zeros_like(signal)
    expected = Expected(Prediction(zero[..., 0], signal, zero[..., None], zero + 1e-4), signal, zero + 1, zero, zero)
    effects = torch.ones(1, 40, 1, dtype=torch.long)

    def preference(scatter):
        read = 1.5 + scatter * torch.tensor([1.0, -1.0]).repeat(20).view(1, 40, 1)
        return float(
            log_likelihood([Compared(expected, read, 0 * effects, effects, 0 * effects[0, 0])], calibration).diff()
        )

    assert abs(preference(0.3) - preference(0.05)) < 0.1 * 40  # Nats in a window.


def test_under_a_transform_a_background_adds_in_plain_units():
    calibration = Calibration(1, 1, 1, 1, 0).requires_grad_(False)
    calibration.warps.fill_(True)
    calibration.gain_knee.fill_(0.5)
    calibration.terms["shared"].offsets[0] = 0.5 * np.arcsinh(3.0)
    plain = torch.tensor([0.0, 0.5, 3.0, 100.0])
    signal = 0.5 * plain.asinh()
    offset = calibration(signal, torch.zeros(4, dtype=torch.long), torch.zeros(4, dtype=torch.long)).offset
    torch.testing.assert_close(((signal + offset) / 0.5).sinh(), plain + 3)


def test_sensors_go_where_past_cases_were_and_others_are_still_found(drift_model, tmp_path):
    cases = drifts(160, 1, windows=2)
    past = write_readings(tmp_path / "past.csv", cases.isel(case=(cases.source > 0.62).values), SENSORS, 0.1)
    model = drift_model.calibrate(past, 0.1, out=tmp_path / "model")
    low, high = model.calibration["population"]["ranges"]["source"]
    assert low > 0.33 and high > 0.68
    before, after = (each.place(3, 0.1, windows=4).positions.mean() for each in (drift_model, model))
    assert after > before + 0.04
    others = cases.isel(case=(cases.source < 0.35).values)
    result = model.infer_file(write_readings(tmp_path / "others.csv", others, SENSORS, 0.1), 0.1)
    np.testing.assert_allclose(result.source_mean, others.source, atol=0.04)


def test_a_wrong_simulator_is_noticed_and_the_intervals_become_honest(drift_model, calibrated):
    before, after = (each.evaluate(real(40, 2), NOISE, layout=SENSORS) for each in (drift_model, calibrated))
    assert before["warned"] > 30 and coverage(before) < 0.6
    assert after["warned"] <= 2 and 0.82 < coverage(after) < 0.99
    assert after["parameter"]["unexplained_variance"] < 0.7 * before["parameter"]["unexplained_variance"]


def test_it_says_how_far_off_the_simulator_is_and_names_the_shifted_sensor(calibrated, tmp_path):
    found = calibrated.calibration
    assert [each["sensor"] for each in found["sensors"]] == ["at x = 0.4"] and "high" in found["sensors"][0]["finding"]
    assert found["variables"]["u"]["quiet"] == pytest.approx(np.hypot(0.2, 0.1), rel=0.3)
    assert found["lasting"] == pytest.approx(0.8, abs=0.2) and (calibrated.folder / "calibration.png").is_file()
    fnc.write_report(calibrated, tmp_path / "report.html", NOISE, layout=[0.4, 0.6], goal="u")
    assert "Without truth" in (tmp_path / "report.html").read_text()


def test_with_lasting_errors_sensors_are_worth_more_than_windows(drift_model, calibrated):
    def error(model, sensors, windows):
        return model.worth(sensors, NOISE, windows=windows, conditions={"wind": [0.0]}).attrs["error"]

    few_for_long = error(calibrated, [0.4, 0.6], 70)
    assert error(calibrated, SENSORS, 2) < 0.8 * few_for_long and error(drift_model, [0.4, 0.6], 70) < few_for_long / 3


def test_calibrating_a_right_simulator_costs_little(drift_model, tmp_path):
    readings = write_readings(tmp_path / "past.csv", drifts(24, 1, windows=4), SENSORS, 0.1)
    models = drift_model, drift_model.calibrate(readings, 0.1, out=tmp_path / "model")
    before, after = (each.evaluate(drifts(40, 2, windows=4), 0.1, layout=SENSORS)["parameter"] for each in models)
    assert after["unexplained_variance"] < 1.1 * before["unexplained_variance"] and not models[1].calibration["sensors"]


@pytest.mark.parametrize("kind", ["gaussian", "field"])
def test_truth_shows_an_offset_that_all_sensors_share(slope_models, tmp_path, kind):
    def shifted(seed):
        cases = slopes(24, seed, windows=6)
        return cases.assign(u=cases.u + 1.0 * (0.5 + 0.5 * cases.x))  # Just what a higher level would do.

    model = slope_models(kind)
    readings = write_readings(tmp_path / "past.csv", shifted(1), [0, 0.3, 0.6, 1], 0.2)
    truth = pd.DataFrame({"case": range(24), "level": shifted(1).level})
    told = model.calibrate(readings, 0.2, truth, tmp_path / "model")
    before, after = (each.evaluate(shifted(2), 0.2, layout=[0, 0.3, 0.6, 1])["variables"] for each in (model, told))
    assert (
        after["level"]["squared_error"] < 0.3 * before["level"]["squared_error"] and after["level"]["coverage"] > 0.75
    )
    assert told.calibration["check"]["cases"] == 24 and told.calibration["check"]["widened"] > 0.8


def test_without_truth_only_what_no_hidden_number_mimics_is_learned(drift_model, tmp_path):
    cases = drifts(16, 1, windows=4)
    readings = write_readings(tmp_path / "past.csv", cases.assign(u=cases.u + 0.3), SENSORS, NOISE)
    model = drift_model.calibrate(readings, NOISE, out=tmp_path / "model")
    assert model._surrogate.calibration.terms["shared"].seen.tolist() == [1, 0]
    assert float(re.search(r"too high by ([\d.]+) m", model.calibration["shared"][0])[1]) == pytest.approx(
        0.3, abs=0.05
    )


def test_a_model_of_a_field_alone_gets_wider_intervals(tmp_path):
    x = np.linspace(0, 1, 21)
    model = trained(xr.Dataset({"u": (("run", "x"), smooth(x, 400, 0.4))}, {"x": x}), tmp_path)
    rough = smooth(x, 120, 0.4, seed=1) + 0.3 * np.random.default_rng(2).standard_normal((120, 21))
    cases = xr.Dataset({"u": (("case", "window", "x"), rough[:, None])}, {"x": x})
    readings = write_readings(tmp_path / "past.csv", cases.isel(case=slice(60)), x[::2], NOISE)
    models = model, model.calibrate(readings, NOISE, out=tmp_path / "model")
    before, after = (each.evaluate(cases.isel(case=slice(60, None)), NOISE, layout=x[::2]) for each in models)
    assert before["variables"]["u"]["coverage"] < 0.5 and 0.85 < after["variables"]["u"]["coverage"] < 0.99
    assert models[1].place(3, NOISE).expected_error[-1] > model.place(3, NOISE).expected_error[-1]


def test_few_readings_leave_it_cautious_and_bad_requests_are_refused(drift_model, tmp_path):
    readings = write_readings(tmp_path / "past.csv", drifts(1, 1, windows=2), SENSORS, NOISE)
    with pytest.warns(fnc.TrustWarning, match="too few"):
        cautious = drift_model.calibrate(readings, NOISE, out=tmp_path / "model")
    assert cautious.infer_file(readings, NOISE).size_std > 1.3 * drift_model.infer_file(readings, NOISE).size_std
    with pytest.raises(fnc.InputError, match="stays as it is"):
        drift_model.calibrate(readings, NOISE, out=drift_model.folder)
    with pytest.raises(fnc.InputError, match="knows nothing"):
        drift_model.calibrate(readings, NOISE, pd.DataFrame({"case": ["other"], "size": [1.5]}), tmp_path / "other")


def test_a_single_case_with_its_truth_can_be_left_out(drift_model, tmp_path):
    case = drifts(1, 1, windows=2)
    readings = write_readings(tmp_path / "past.csv", case, SENSORS, NOISE)
    truth = pd.DataFrame({"case": [0], "source": case.source, "size": case["size"]})
    assert drift_model.calibrate(readings, NOISE, truth, tmp_path / "model").calibration["check"]["cases"] == 1
