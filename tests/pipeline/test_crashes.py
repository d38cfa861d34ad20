import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from toys import TINY, bumps

import fnc_lightning as fnc
from fnc_lightning.pipeline.configs import FILE_CONFIGS, merge
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.storage import read_manifest

# What these tests interrupt needs neither pictures nor a good fit.
NO_PICTURES = {"trainer": {"callbacks": []}}
ROUGH = merge(
    TINY,
    {"inr": NO_PICTURES, "ebm": NO_PICTURES},
    {"inr": {"data": {"init_args": {"steps_per_epoch": 5}}}},
    {"ebm": {"model": {"init_args": {"shear_steps": 5, "most_components": 2, "residual": False}}}},
)
SETTINGS = merge(
    ROUGH,
    {"inr": {"trainer": {"max_epochs": 6}, "data": {"init_args": {"steps_per_epoch": 30}}}},
    {"ebm": {"trainer": {"max_epochs": 6}, "model": {"init_args": {"patience": None}}}},
)


@pytest.fixture
def runs(tmp_path):
    bumps(300).to_netcdf(tmp_path / "runs.nc")
    return tmp_path / "runs.nc"


def train(runs, out="model", settings=SETTINGS, **options):
    options = {"surrogate": "coupling"} | options
    return fnc.train(
        runs, solution="u", parameter="shift", out=runs.parent / out, preset="quick", settings=settings, **options
    )


def start(runs, *options, settings=SETTINGS, environment=()):
    (runs.parent / "settings.yaml").write_text(json.dumps(settings))
    arguments = "train runs.nc --solution u --parameter shift --preset quick --settings settings.yaml --out model"
    command = [sys.executable, "-m", "fnc_lightning", *arguments.split(), "--surrogate", "coupling", *options]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"} | dict(environment)
    return subprocess.Popen(
        command, cwd=runs.parent, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def wait_for_checkpoint(process, runs, stage):
    deadline = time.monotonic() + 200
    while not list(runs.parent.glob(f"model_logs/{stage}/last-*.ckpt")):
        assert process.poll() is None and time.monotonic() < deadline, process.communicate()[1]
        time.sleep(0.01)


def test_a_killed_and_then_interrupted_training_resumes_to_the_same_model(runs):
    for stage, how in {"inr_solution": signal.SIGKILL, "ebm": signal.SIGINT}.items():
        process = start(runs)
        wait_for_checkpoint(process, runs, stage)
        process.send_signal(how)
        errors = process.communicate(timeout=60)[1]
        assert (
            process.returncode
            and "Traceback" not in errors
            and not (runs.parent / "model_logs" / stage / "result").exists()
        )
    finished = runs.parent / "model_logs/inr_solution/result/manifest.json"
    written = finished.stat().st_mtime_ns
    resumed, whole = (read_manifest(train(runs, out).folder) for out in ("model", "uninterrupted"))
    assert resumed["kind"] == "coupling" and resumed["sha256"] == whole["sha256"]
    assert finished.stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("victim", "how", "status"),
    [
        ("rank 1", signal.SIGKILL, 2),
        ("rank 0", signal.SIGKILL, 2),
        ("command", signal.SIGKILL, -9),
        ("command", signal.SIGTERM, 143),
    ],
)
def test_no_rank_outlives_a_job_that_is_ended(runs, victim, how, status):
    endless = {"trainer": {"max_epochs": 10_000}, "model": {"init_args": {"patience": None}}}
    process = start(runs, "--devices", "2", settings=merge(SETTINGS, {"inr": endless}))
    wait_for_checkpoint(process, runs, "inr_solution")
    ranks = psutil.Process(process.pid).children(recursive=True)
    assert all(any("model_logs" in each.path for each in rank.memory_maps()) for rank in ranks)  # One copy of the runs.
    dict(zip(("command", "rank 0", "rank 1"), (process, *ranks), strict=True))[victim].send_signal(how)
    errors = process.communicate(timeout=90)[1]  # Which also waits for the ranks, since they hold the same pipes.
    assert process.returncode == status and ("resumes" in errors or status < 0)
    assert ("A checkpoint is in" in errors) == (how == signal.SIGTERM) and not (runs.parent / "model").exists()


def test_changed_runs_never_reuse_a_stage_and_never_silently_replace_a_model(runs):
    def encoder():
        return read_manifest(runs.parent / "model_logs/inr_solution/result")["sha256"]

    train(runs, settings=ROUGH)
    first = encoder()
    bumps(300, seed=1).to_netcdf(runs)
    with pytest.raises(fnc.InputError, match="holds another model"):
        train(runs, settings=ROUGH)
    train(runs, settings=ROUGH, overwrite=True)
    assert encoder() != first


def test_a_diverged_loss_gets_a_message(runs):
    wild = {"trainer": {"gradient_clip_val": None}, "model": {"init_args": {"learning_rate": 1e30}}}
    with pytest.raises(fnc.InputError, match="diverged"):
        train(runs, settings=merge(TINY, {"inr": wild}))


def test_sigterm_saves_a_checkpoint_and_does_not_look_like_success(runs):
    process = start(runs)
    wait_for_checkpoint(process, runs, "inr_solution")
    process.terminate()
    assert "A checkpoint is in" in process.communicate(timeout=60)[1] and process.returncode == 143
    (leftover := runs.parent / "model_logs/inr_solution/hpc_ckpt_1.ckpt").write_text("of other settings")
    assert train(runs).kind == "coupling" and not leftover.exists()


def test_two_devices_in_a_slurm_job_of_one_task_end_with_a_model_that_places_sensors(runs):
    (runs.parent / "datamodules.py").write_text("raise SystemExit('a module of the user')")
    slurm = {
        "SLURM_NTASKS": "1",
        "SLURM_JOB_NAME": "fnc",
        "SLURM_PROCID": "0",
        "SLURM_LOCALID": "0",
        "SLURM_NODEID": "0",
    }
    process = start(runs, "--devices", "2", "--surrogate", "auto", settings=TINY, environment=slurm)
    printed, errors = process.communicate(timeout=300)
    assert process.returncode == 0 and printed.count("2 cpu devices, 2 ranks") == 1, errors
    assert fnc.load(runs.parent / "model").place(3, 0.02, goal="solution").expected_error[-1] < 0.1


def test_other_code_redoes_a_stage_and_keeps_a_finished_model(runs, monkeypatch):
    def written(name):
        return (runs.parent / name / "manifest.json").stat().st_mtime_ns

    train(runs, settings=ROUGH)
    before = written("model"), written("model_logs/ebm/result")
    monkeypatch.setattr("fnc_lightning.tasks.stage_keys.code_version", lambda: "mended")
    train(runs, settings=ROUGH)
    assert written("model") == before[0]
    train(runs, settings=ROUGH, overwrite=True)
    assert written("model_logs/ebm/result") != before[1]


def test_an_inr_trains_in_mixed_precision(runs):
    changes = merge(TINY, {"inr": {"trainer": {"precision": "bf16-mixed"}}})
    recipe = Recipe(FILE_CONFIGS, runs.parent, data={"path": str(runs), "solution": "u"}, changes=changes)
    assert read_manifest(recipe.fit("inr_solution"))["notes"]["score"] < 0.3
