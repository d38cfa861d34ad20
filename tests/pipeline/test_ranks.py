import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from toys import TINY, bumps

from fnc_lightning.pipeline.configs import FILE_CONFIGS, merge
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.storage import load_folder
from fnc_lightning.tasks.datamodules import FileDataModule
from fnc_lightning.tasks.inr import INRModule

TESTS = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": f"{TESTS}{os.pathsep}{TESTS.parent}"}
TRAINED = ("inr_solution", "ebm", "fno", "field")
RUNS, CASES = 67, 3  # Neither divides evenly, and with 8 ranks some have no case and no held-out run in a last batch.


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """The folder in which every stage ran on 1 and 2 ranks, and encoding and trials on 8 too."""
    folder = tmp_path_factory.mktemp("ranks")
    bumps(RUNS).to_netcdf(folder / "runs.nc")
    recipe = Recipe(
        FILE_CONFIGS,
        folder,
        data={"path": str(folder / "runs.nc"), "solution": "u", "parameter": "shift"},
        changes=TINY,
    )
    short = {"trainer": {"max_epochs": 1}, "data": {"init_args": {"steps_per_epoch": 3, "batch_size": 8}}}
    trials = {"model": str(folder / "1/ebm/result"), "sensors": 2, "noise": 0.05, "design": "adaptive", "chains": 64}

    def job(subcommand, stage, ranks, changes):
        trainer = {"default_root_dir": str(folder / str(ranks) / stage), "devices": ranks, "accelerator": "cpu"}
        trainer |= {"strategy": "ddp_fork" if ranks > 1 else "auto"}
        trainer["callbacks"] = [{"class_path": f"ranks.{name}"} for name in ("KeepGradients", "OnlyRankZeroWrites")]
        return {subcommand: merge(recipe.config(stage, changes), {"trainer": trainer})}

    jobs = [job("fit", stage, ranks, short) for ranks in (1, 2) for stage in TRAINED] + [
        job("fit", "inr_solution", 8, short)
    ]
    jobs += [job("predict", "inr_solution", 8, short)]
    changes = {"model": {"init_args": trials}, "data": {"init_args": {"test_cases": CASES}}}
    jobs += [job("test", "bed", ranks, changes) for ranks in (1, 2, 8)]
    (folder / "jobs.json").write_text(json.dumps(jobs))
    subprocess.run([sys.executable, TESTS / "ranks.py", folder / "jobs.json"], check=True, env=ENVIRONMENT, timeout=400)
    return folder


def disagreement(one, two):
    """The worst relative difference, with real and imaginary parts of each tensor taken apart."""
    parts = [
        (part(one[name]), part(two[name]))
        for name in one
        for part in (torch.real, torch.imag)[: 1 + one[name].is_complex()]
    ]
    floor = 1e-3 * max(first.norm() for first, _ in parts)  # The gradient of an energy's level is only rounding.
    return max(float((first - second).norm() / (first.norm() + floor)) for first, second in parts)


@pytest.mark.parametrize("stage", TRAINED)
def test_two_ranks_give_the_gradients_of_one(results, stage):
    one, two = (torch.load(results / ranks / stage / "gradients.pt") for ranks in "12")
    assert disagreement(one, two) < 0.01
    # A planted fault: the imaginary parts are lost, as in DDP before torch 2.10.
    real = {name: each.real.to(each.dtype) for name, each in two.items()}
    assert (disagreement(one, real) > 0.5) == (stage == "fno")


def test_codes_are_the_same_on_any_number_of_ranks(results):
    one, *others = (load_folder(results / ranks / "inr_solution/result")[1]["codes"] for ranks in "128")
    assert len(one) == RUNS
    for codes in (*others, load_folder(results / "8/inr_solution/predictions")[1]["predictions"]):
        torch.testing.assert_close(codes, one, rtol=0, atol=1e-3 * float(one.std()))


def test_trial_scores_are_the_same_on_any_number_of_ranks(results):
    one, *others = (json.loads((results / ranks / "bed/scores.json").read_text()) for ranks in "128")
    assert one["cases"] == CASES
    for scores in others:
        np.testing.assert_allclose(scores["solution"]["error_by_case"], one["solution"]["error_by_case"], rtol=1e-6)
        assert scores["variables"]["u"]["rank_histogram"] == one["variables"]["u"]["rank_histogram"]


def test_an_error_on_one_rank_ends_the_job_where_a_normal_exit_would_hang(tmp_path):
    bumps(RUNS, points=9).to_netcdf(tmp_path / "runs.nc")
    line = "fit --config configs/file/inr_solution.yaml --model.latent_size 2 --model.bandwidth 1 --trainer.devices 2"
    command = [sys.executable, "-m", "fnc_lightning", *line.split(), "--trainer.callbacks=ranks.FailsAsUnderNCCL"]
    done = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=200)
    assert done.returncode and "out of memory" in done.stderr
    assert done.stderr.count("2 devices are processes on the CPU") == (not torch.cuda.is_available())


def test_rank_zero_has_all_threads_while_it_works_alone(tmp_path, monkeypatch):
    threads = [8]
    seen = {}
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads[-1])
    monkeypatch.setattr(torch, "set_num_threads", threads.append)

    def noting(name):
        method = getattr(INRModule, name)
        return lambda *arguments: seen.update({name: threads[-1]}) or method(*arguments)

    for name in ("start", "loss", "export"):
        monkeypatch.setattr(INRModule, name, noting(name))
    module = INRModule(latent_size=2, bandwidth=1, width=8)
    threads.append(1)  # As Lightning's launcher does.
    monkeypatch.setattr(Trainer, "world_size", 8)
    monkeypatch.setattr(INRModule, "predict_all", lambda *_: torch.zeros(RUNS, 2))
    bumps(RUNS, points=9).to_netcdf(tmp_path / "runs.nc")
    Trainer(fast_dev_run=True, default_root_dir=tmp_path).fit(module, FileDataModule(str(tmp_path / "runs.nc"), "u"))
    assert seen == {"start": 8, "loss": 1, "export": 8} and threads[-1] == 1
