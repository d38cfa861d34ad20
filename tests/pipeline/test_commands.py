import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toys import bumps, kriging, waves

from fnc_lightning.cli import main
from fnc_lightning.surrogates.storage import save_surrogate


@pytest.fixture
def fnc(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with runs, their kriging model and readings; gives its status and its errors."""
    monkeypatch.chdir(tmp_path)
    runs = waves(60).isel(y=slice(None, None, -1))
    runs.assign_coords(x=100 * runs.x).to_netcdf("runs.nc")
    (tmp_path / "readings.csv").write_text("case,x,y,u,v\n7,10,0.5,1.0,3\n7,80,0.2,-1.0,\n9,10,0.5,0.2,1\n")
    (tmp_path / "outside.csv").write_text("x,y,u\n120,0.5,1.0\n")

    def run(line):
        return main(line.split()), capsys.readouterr().err

    assert run("train runs.nc --solution u v --parameter level --surrogate gaussian --preset quick --out model") == (
        0,
        "",
    )
    return run


def test_from_runs_to_sensors_posterior_and_scores(fnc):
    assert fnc("place model --sensors 4 --noise u=0.1,v=1 --exclude-box x=0:30 --min-spacing 5 --out sensors.csv") == (
        0,
        "",
    )
    sensors = pd.read_csv("sensors.csv")
    assert list(sensors) == ["x", "y"] and len(sensors) == 4 and sensors.x.min() > 30

    assert fnc("infer model readings.csv --noise 0.01 --samples 3 --out posterior.nc") == (0, "")
    posterior, runs = xr.load_dataset("posterior.nc"), xr.load_dataset("runs.nc")
    assert posterior.u_q05.dims == ("case", "x", "y") and posterior.case.values.tolist() == [7, 9]
    assert posterior.x.equals(runs.x) and posterior.y.equals(runs.y) and posterior.level_samples.shape == (2, 3)
    assert fnc("infer model readings.csv --noise 0.01 --at readings.csv --out at.nc") == (0, "")
    np.testing.assert_allclose(xr.load_dataset("at.nc").u_mean.sel(case=7)[:2], [1, -1], atol=0.02)

    finer = waves(20, seed=1, side=19).transpose("run", "y", "x")
    finer.assign_coords(x=100 * finer.x).to_netcdf("finer.nc")
    assert fnc("evaluate model finer.nc --noise 0.1 --layout sensors.csv --out scores.json") == (0, "")
    scores = json.loads(Path("scores.json").read_text())["variables"]["u"]
    assert scores["unexplained_variance"] < 0.7 and sum(scores["rank_histogram"]) == 20 * 19**2

    assert fnc("sample model --given level=0.5 --count 200 --out samples.nc") == (0, "")
    assert abs(xr.load_dataset("samples.nc").u.mean(("x", "y")) - 0.5).mean() < 0.2 * runs.level.std()
    assert fnc("density model runs.nc --out density.csv") == (0, "")
    assert np.isfinite(pd.read_csv("density.csv").log_density).sum() == 60


def test_the_terminal_shows_the_answer_and_the_file_keeps_the_doubts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runs = waves(60)
    runs.u.attrs["units"] = "mm"
    runs = runs.assign_coords(y=4_170_000 + 900 * runs.y).assign(level=runs.level + 1e6)
    save_surrogate(kriging(runs, solution="u", parameter="level"), "model")
    Path("readings.csv").write_text("x,y,u (cm)\n0.5,4170123,1\n")
    assert main(["place", "model", "--sensors", "1", "--noise", "1", "--candidates", "readings.csv"]) == 0
    assert main(["infer", "model", "readings.csv", "--noise", "0.1", "--out", "posterior.nc"]) == 0
    printed, posterior = capsys.readouterr().out, xr.load_dataset("posterior.nc")
    assert "4170123" in printed and "(u = 10) is implausible" in posterior.warnings
    assert abs(float(re.search(r"level +(\S+)", printed)[1]) - posterior.level_mean) < 0.01 * posterior.level_std


def test_bad_input_gets_one_line(fnc):
    bumps(5).to_netcdf("other.nc")
    for line, cause in {
        "train runs.nc --solution w": "'w'",
        "train absent.nc --solution u": "absent.nc",
        "train runs.nc --solution u --out model": "holds another model",
        "place absent --sensors 2 --noise 1": "absent is not a model",
        "place model --sensors 2 --noise 0": "above zero",
        "place model --sensors 2 --noise -1": "above zero",
        "place model --sensors 2": "noise is missing",
        "place model --sensors 2 --noise 1 --readings readings.csv": "2 cases",
        "place model --sensors 2 --noise 1 --existing readings.csv --out readings.csv": "both an input and",
        "infer model outside.csv --noise 1": "outside.csv, line 2",
        "evaluate model other.nc --noise 1 --sensors 2": "other.nc",
        "sample model --given height=1": "'height' is not a parameter",
        "simulate plum --count 2": "no problem 'plum'",
        "fit --config absent.yaml": "absent.yaml",
        "fit --config configs/plume/inr.yaml": "inr_solution.yaml",
        "fit --config configs/plume/ebm.yaml --data.runs 5": "Option 'runs' is not accepted. `fnc fit",
        "fit --config configs/plume/ebm.yaml --model.energy banana": "banana",
    }.items():
        status, errors = fnc(line)
        assert status == 2 and cause in errors and errors.count("\n") == 1, (line, errors)


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fnc_lightning", "--help"], capture_output=True, text=True
    )
    assert "place" in result.stdout and "numpy" not in result.stderr


def test_only_a_model_with_a_sampler_reports_on_it(fnc, bump_model, capsys):
    Path("one.csv").write_text("x,u\n0.5,0.3\n")
    for model, readings, sampled in [("model", "readings.csv", False), (str(bump_model.folder), "one.csv", True)]:
        assert main(["infer", model, readings, "--noise", "0.1"]) == 0
        assert ("The sampler converged" in capsys.readouterr().out) == sampled
