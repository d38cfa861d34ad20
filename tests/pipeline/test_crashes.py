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
from fnc_lightning.pipeline.configs import merge
from fnc_lightning.surrogates.storage import read_manifest

SETTINGS = merge(
    TINY,
    {"inr": {"trainer": {"max_epochs": 6}, "data": {"init_args": {"steps_per_epoch": 30}}}},
    {
        "ebm": {
            "trainer": {"max_epochs": 4},
            "model": {"init_args": {"patience": None}},
            "data": {"init_args": {"steps_per_epoch": 60}},
        }
    },
)


@pytest.fixture
def runs(tmp_path):
    bumps(300).to_netcdf(tmp_path / "runs.nc")
    return tmp_path / "runs.nc"


def train(runs, out="model", settings=SETTINGS, **options):
    return fnc.train(
        runs, solution="u", parameter="shift", out=runs.parent / out, preset="quick", settings=settings, **options
    )


def start(runs, *options, settings=SETTINGS):
    (runs.parent / "settings.yaml").write_text(json.dumps(settings))
    arguments = "train runs.nc --solution u --parameter shift --preset quick --settings settings.yaml --out model"
    command = [sys.executable, "-m", "fnc_lightning", *arguments.split(), *options]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    return subprocess.Popen(command, cwd=runs.parent, env=environment, stderr=subprocess.PIPE, text=True)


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


def test_a_rank_that_dies_ends_the_job_with_an_error(runs):
    endless = {"trainer": {"max_epochs": 10_000}, "model": {"init_args": {"patience": None}}}
    process = start(runs, "--devices", "2", settings=merge(SETTINGS, {"inr": endless}))
    wait_for_checkpoint(process, runs, "inr_solution")
    rank_zero, rank_one = psutil.Process(process.pid).children(recursive=True)
    rank_one.kill()
    assert "resumes" in process.communicate(timeout=90)[1] and process.returncode == 2
    assert not rank_zero.is_running()


def test_changed_runs_never_reuse_a_stage_and_never_silently_replace_a_model(runs):
    def encoder():
        return read_manifest(runs.parent / "model_logs/inr_solution/result")["sha256"]

    train(runs, settings=TINY)
    first = encoder()
    bumps(300, seed=1).to_netcdf(runs)
    with pytest.raises(fnc.InputError, match="holds another model"):
        train(runs, settings=TINY)
    train(runs, settings=TINY, overwrite=True)
    assert encoder() != first


def test_a_diverged_loss_gets_a_message(runs):
    wild = {"trainer": {"gradient_clip_val": None}, "model": {"init_args": {"learning_rate": 1e30}}}
    with pytest.raises(fnc.InputError, match="diverged"):
        train(runs, settings=merge(TINY, {"inr": wild}))


def test_two_devices_end_with_a_model_that_places_sensors(runs):
    process = start(runs, "--devices", "2", settings=TINY)
    assert process.wait(timeout=300) == 0, process.communicate()[1]
    assert fnc.load(runs.parent / "model").place(3, 0.02, goal="solution").expected_error[-1] < 0.1
