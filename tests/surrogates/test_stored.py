"""What users stored with each format version still opens, and gives the answers recorded with it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from toys import bumps, write_readings

import fnc_lightning as fnc
from fnc_lightning.cli import main
from fnc_lightning.surrogates.storage import load_folder

STORED = Path(__file__).parents[1] / "stored"
WINDOWS = [[[0.5], [0.9], [0.0]], [[0.0], [0.9], [0.5]]]
MODELS = [(1, "coupling"), (1, "gaussian"), (1, "fno"), (2, "coupling"), (2, "mixture")]


def answer(version, name):
    return json.loads((STORED / f"version_{version}/answers.json").read_text())[name]


@pytest.mark.parametrize(("version", "kind"), MODELS)
def test_a_model_gives_its_recorded_answer(version, kind):
    model, recorded = fnc.load(STORED / f"version_{version}" / kind), answer(version, kind)
    assert model.kind == kind
    np.testing.assert_allclose(
        model.log_density(bumps(3, seed=9, points=9)), recorded["log_density"], rtol=1e-3, atol=0.01
    )
    # Another sampler may draw other numbers, so the posterior is held to its Monte Carlo error.
    result = model.infer([0.3, 0.5], [0.4, 0.8], 0.1, chains=4096).to_xarray()
    for name in recorded.keys() - {"log_density"}:
        np.testing.assert_allclose(result[name], recorded[name], atol=0.02)


def test_a_campaign_keeps_its_readings_and_constraints():
    campaign = fnc.Campaign.load(STORED / "version_1/campaign")
    assert (campaign.positions.tolist(), campaign.values.tolist(), campaign.budget) == ([[0.25]], [[0.7]], 3)
    assert campaign.ask().tolist() == answer(1, "campaign")


def test_a_campaign_keeps_its_route_and_its_kind_of_sensor():
    campaign = fnc.Campaign.load(STORED / "version_2/campaign")
    assert (campaign.positions.tolist(), campaign.values.tolist(), campaign.route_length) == ([[0.25]], [[0.7]], 0.5)
    assert 0 < abs(campaign.ask().item() - 0.25) <= 0.5
    np.testing.assert_allclose(campaign.posterior.to_xarray().u_std, answer(2, "campaign_u_std"), atol=0.01)


@pytest.mark.parametrize("name", ["field", "calibrated", "refined"])
def test_a_model_of_version_3_pools_windows_as_recorded(name):
    model = fnc.load(STORED / "version_3" / name)
    result = model.infer([0.25, 0.5, 0.75], WINDOWS, 0.1, conditions={"wind": [-0.5, 0.5]}, chains=2048).to_xarray()
    for variable, recorded in answer(3, name).items():
        np.testing.assert_allclose(result[variable], recorded, atol=0.02)


def test_a_stored_model_keeps_its_network_for_layouts(tmp_path):
    model = fnc.load(shutil.copytree(STORED / "version_3/refined", tmp_path / "model"))
    result = model.infer([0.25, 0.5, 0.75], WINDOWS[0], 0.1, conditions={"wind": -0.5}).to_xarray()
    assert "layout's network" in model.summary and "under a neural field" in model.summary
    assert result.source_mean.item() == pytest.approx(answer(3, "refined_snapshot"), abs=0.02)
    assert len(list(model.folder.glob("layout_networks/*"))) == 1


def test_a_campaign_keeps_its_windows():
    result = fnc.Campaign.load(STORED / "version_3/campaign").posterior.to_xarray()
    assert result.sizes["window"] == 2 and result.source_mean.item() == pytest.approx(
        answer(3, "field")["source_mean"], abs=0.02
    )


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_model_pools_windows_and_can_be_calibrated(version, tmp_path):
    model = fnc.load(STORED / f"version_{version}/coupling")
    cases = bumps(6, seed=9, points=9).rename(run="case").expand_dims(window=2)
    calibrated = model.calibrate(
        write_readings(tmp_path / "past.csv", cases, [0.25, 0.5, 0.75], 0.1), 0.1, out=tmp_path / "new"
    )
    result = calibrated.infer([0.25, 0.5, 0.75], [[[0.05], [1.0], [0.05]]] * 3, 0.1).sample(200)
    assert abs(result["shift"]).median() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("stage", ["inr_solution", "ebm"])
def test_a_checkpoint_of_release_1_0_opens_and_resumes(stage, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED / "version_1/stages", ".", dirs_exist_ok=True)
    bumps(60, points=9).to_netcdf("runs.nc")
    (checkpoint,) = Path("lightning_logs/file", stage).glob("*.ckpt")
    configs = ["--config", str(STORED.parent / f"released/configs_1_0/file/{stage}.yaml"), "--config", f"{stage}.yaml"]
    assert main(["predict", *configs]) == 0
    predictions = load_folder(checkpoint.with_name("predictions"))[1]["predictions"]
    np.testing.assert_allclose(predictions[:3], answer(1, "predictions")[stage], atol=1e-3)
    assert main(["fit", *configs, "--ckpt_path", str(checkpoint), "--trainer.max_epochs", "2"]) == 0
    assert load_folder(checkpoint.with_name("start"))[0]["format_version"] == 1
    assert load_folder(checkpoint.with_name("result"))[0]["format_version"] == 3
