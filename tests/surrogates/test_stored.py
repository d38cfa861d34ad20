"""What users stored with each format version still opens, and gives the answers recorded with it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from toys import bumps

import fnc_lightning as fnc
from fnc_lightning.cli import main
from fnc_lightning.surrogates.storage import load_folder

STORED = Path(__file__).parents[1] / "stored"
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
