"""Work that a second process does ahead changes no result."""

import json

import joblib
import psutil
import pytest
import threadpoolctl
import torch
from toys import TINY, bumps, trained

from fnc_lightning import cores
from fnc_lightning.cli import main
from fnc_lightning.errors import InputError
from fnc_lightning.pipeline.configs import CONFIGS, merge
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.pipeline.trials import run_trials, trials_ahead
from fnc_lightning.surrogates.storage import read_manifest
from fnc_lightning.tasks.inr import INRModule

SHORT = {"trainer": {"callbacks": []}, "data": {"init_args": {"steps_per_epoch": 5}}}
ROUGH = {"model": {"init_args": {"shear_steps": 5, "most_components": 2, "residual": False}}}
BRIEF = merge(TINY, {"inr": SHORT, "ebm": merge(SHORT, ROUGH)})


def train(folder, settings=BRIEF):
    runs = bumps(100)
    return trained(runs.assign(source=runs.u.cumsum("x")), folder, "coupling", parameter="source", settings=settings)


@pytest.fixture
def spare_core(monkeypatch):
    monkeypatch.setattr("fnc_lightning.pipeline.recipe.has_spare_core", lambda: True)


def test_a_limit_on_the_threads_leaves_no_spare_core(monkeypatch):
    monkeypatch.setattr(cores, "cpu_count", lambda: 64)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert not cores.has_spare_core()
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert cores.has_spare_core()


@pytest.mark.parametrize("line", ["place missing --sensors 1 --noise 1", "fit --config missing.yaml"])
def test_a_command_leaves_one_of_four_cores_free(line, monkeypatch):
    limits = []
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(joblib, "cpu_count", lambda: 4)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    monkeypatch.setattr(torch, "set_num_threads", limits.append)
    monkeypatch.setattr(threadpoolctl, "threadpool_limits", limits.append)
    main(line.split())
    assert limits == [3, 3]


def test_the_second_inr_is_trained_beside_the_first(tmp_path, request, monkeypatch):
    alone, started, start = train(tmp_path), [], INRModule.start
    request.getfixturevalue("spare_core")
    monkeypatch.setattr(INRModule, "start", lambda self, folder: started.append(self.field) or start(self, folder))
    beside = train(tmp_path)
    assert started == ["solution"]
    assert read_manifest(beside.folder)["sha256"] == read_manifest(alone.folder)["sha256"]


@pytest.mark.parametrize("stage", ["inr_solution", "inr_parameter"])
def test_a_failure_on_either_core_is_reported_and_leaves_no_process(stage, tmp_path, spare_core):
    before = set(psutil.Process().children())
    with pytest.raises(InputError, match=f"{stage} diverged"):
        train(tmp_path, merge(BRIEF, {stage: {"model": {"init_args": {"learning_rate": 1e30}}}}))
    assert set(psutil.Process().children()) <= before


def test_trials_that_were_run_ahead_are_not_run_again(tmp_path, bump_model, spare_core):
    data = {"path": "dataset", "solution": "u", "parameter": "shift"}
    changes = {"bed": {"model": {"init_args": {"sensors": 2, "noise": 0.05}}}}
    recipe = Recipe(CONFIGS / "file", tmp_path, "full", data, changes, source=bumps(60, seed=1))
    trials = recipe, bump_model.folder, "adaptive", 2
    with trials_ahead(*trials, tmp_path / "ahead"):
        here = run_trials(*trials, tmp_path / "here")
    ahead = json.loads((tmp_path / "ahead/scores.json").read_text())
    assert ahead["parameter"] == here["parameter"]
    assert run_trials(*trials, tmp_path / "ahead")["seconds"] == ahead["seconds"]
