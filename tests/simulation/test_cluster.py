"""Simulation on real Dask workers, on loopback."""

import os
import time
from pathlib import Path

import dask
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import fnc_lightning as fnc
from fnc_lightning.cli import main
from fnc_lightning.simulation import cluster

SIMULATOR = """
import os, pathlib, time
import numpy as np, psutil

def run(seed):
    with open("calls", "a") as calls:
        print(seed, file=calls)
    if pathlib.Path("kill").exists():
        pathlib.Path("kill").unlink()
        psutil.Process().parent().kill()
        time.sleep(60)
    if pathlib.Path("stop").exists() and len(pathlib.Path("calls").read_text().split()) > 3:
        from fnc_lightning import InputError
        raise InputError("the licence server is down")
    if seed % 5 == 0:
        raise ValueError("no convergence")
    return {"x": np.arange(3.0), "u": np.random.normal(size=3)}

def fragile(seed):
    # Each word in the file `deaths` is one more for the first run that is made.
    victim, deaths = pathlib.Path("victim"), pathlib.Path("deaths")
    if not victim.exists():
        victim.write_text(str(seed))
    with open("calls", "a") as calls:
        print(seed, file=calls)
    if victim.read_text() == str(seed) and (left := deaths.read_text().split()):
        deaths.write_text(" ".join(left[1:]))
        psutil.Process().parent().kill() if left[0] == "worker" else psutil.Process().terminate()
        time.sleep(60)
    return {"x": np.arange(3.0), "u": np.random.normal(size=3)}

def slow(seed):
    time.sleep(60)
"""


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),  # So that one death is enough for blame.
        LocalCluster(**options, silence_logs=50) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def simulator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(SIMULATOR)


def test_the_file_is_a_local_jobs_though_the_job_is_cut_short_and_a_worker_is_killed(client, tmp_path):
    (tmp_path / "stop").touch()
    with pytest.raises(fnc.InputError, match="licence server"):
        fnc.simulate_external("model.py:run", 12, 0, "cluster.nc", scheduler=client)
    kept = len(list(tmp_path.glob("cluster.nc.parts/*/*.nc")))
    (tmp_path / "stop").rename("kill")
    (tmp_path / "calls").unlink()
    before = set(client.run(os.getpid).values())
    arguments = f"simulate model.py:run --count 12 --out cluster.nc --scheduler {client.scheduler.address}"
    assert main(arguments.split()) == 0
    assert kept and len(set((tmp_path / "calls").read_text().split())) == 12 - kept
    assert not all(map(psutil.pid_exists, before))

    local = fnc.simulate_external("model.py:run", 12, 0, "local.nc", jobs=1)
    assert local.failed and "no convergence" in local.reasons[0]
    xr.testing.assert_identical(xr.load_dataset("cluster.nc"), xr.load_dataset("local.nc"))

    with pytest.raises(fnc.InputError, match="passed the time limit"):
        fnc.simulate("model.py:slow", 1, "slow.nc", time_limit=0.3, scheduler=client)
    time.sleep(0.5)
    assert not any(psutil.Process(pid).children() for pid in client.run(os.getpid).values())


def test_a_run_that_is_lost_every_time_has_not_failed_and_the_same_call_makes_it(client, monkeypatch):
    monkeypatch.setattr(cluster, "_MOST_ATTEMPTS", 2)
    Path("deaths").write_text("run run")
    with pytest.warns(fnc.TrustWarning, match="1 of 3 runs were lost") as caught:
        assert fnc.simulate("model.py:fragile", 3, "runs.nc", scheduler=client) == 2
    assert not any("failed" in str(each.message) for each in caught)
    assert xr.load_dataset("runs.nc").sizes["run"] == 2
    Path("calls").unlink()
    summary = fnc.simulate_external("model.py:fragile", 3, 0, "runs.nc", scheduler=client)
    assert (summary.finished, summary.failed, summary.lost) == (3, 0, 0)
    assert Path("calls").read_text().split() == [Path("victim").read_text()]
    assert xr.load_dataset("runs.nc").run.values.tolist() == [0, 1, 2]
    assert not Path("runs.nc.parts").exists()


def test_a_job_whose_workers_are_all_gone_says_so_and_ends(client, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "_SECONDS_BETWEEN_LOOKS", 0.05)
    monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 0)  # Shorter than a dead worker's restart.
    Path("deaths").write_text("worker")
    with pytest.raises(fnc.InputError, match=r"no workers left.*resumes"):
        fnc.simulate("model.py:fragile", 2, "runs.nc", scheduler=client)
    assert "no workers left. Waiting" in capsys.readouterr().err


def test_a_bad_address_gets_a_message(tmp_path):
    with pytest.raises(fnc.InputError, match="No Dask scheduler answers"):
        fnc.simulate(abs, 2, tmp_path / "runs.nc", scheduler="nonsense://127.0.0.1:1")
