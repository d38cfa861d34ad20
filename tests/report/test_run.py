"""`fnc run` at a tiny size, and the pictures that its training logs."""

import json

import pandas as pd
import pytest
import xarray as xr
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fnc_lightning as fnc
from fnc_lightning.cli import main
from fnc_lightning.pipeline.configs import merge, problem_folder
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.storage import read_manifest

DATA = {"data": {"init_args": {"count": 60, "steps_per_epoch": 2}}}
SHORT = DATA | {"trainer": {"max_epochs": 2}}
TINY = {
    "inr": SHORT | {"model": {"init_args": {"latent_size": 3, "bandwidth": 1.0, "width": 8}}},
    "ebm": SHORT | {"model": {"init_args": {"shear_steps": 0, "most_components": 1, "patience": None}}},
    "bed": DATA | {"model": {"init_args": {"sensors": 2, "chains": 32}}},
}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    (out / "tiny.yaml").write_text(json.dumps(TINY))
    assert main(["run", "plume", "--settings", str(out / "tiny.yaml"), "--cases", "2", "--out", str(out)]) == 0
    return out


def test_results_agree_with_each_other(out):
    methods = json.loads((out / "scores.json").read_text())["methods"]
    assert list(methods) == ["kriging, batch", "coupling, batch", "coupling, adaptive"]
    page = (out / "report.html").read_text()
    for scores in methods.values():
        assert scores["cases"] == 2 and f"{scores['variables']['c']['unexplained_variance']:.3g} ±" in page
    assert len(pd.read_csv(out / "sensors.csv")) == 2
    assert (out / "figure.png").read_bytes().startswith(b"\x89PNG")
    again = fnc.load(out / "model").infer_file(out / "readings.csv", 0.02, chains=32)
    xr.testing.assert_allclose(again.c_mean, xr.load_dataset(out / "posterior.nc").c_mean, atol=1e-3)


def test_tensorboard_holds_pictures_of_the_first_and_last_epoch(out):
    for stage, tags, epoch in (("inr_solution", ["reconstructions"], 2), ("ebm", ["prior_samples", "placement"], 6)):
        events = EventAccumulator(str(next((out / stage / "tensorboard").iterdir()))).Reload()
        for tag in tags:
            assert [image.step for image in events.Images(tag)] == [epoch, 2 * epoch]
    assert all(0 < each.value < 10 for each in events.Scalars("placement/unexplained_variance"))


def test_pictures_leave_the_training_as_it_is(out, tmp_path):
    changes = {kind: merge(each, {"trainer": {"logger": False}}) for kind, each in TINY.items()}
    recipe = Recipe(problem_folder("plume"), tmp_path, "quick", {"folder": str(out / "runs")}, changes)
    for stage in ("inr_solution", "ebm"):
        assert read_manifest(recipe.fit(stage))["sha256"] == read_manifest(out / stage / "result")["sha256"]
