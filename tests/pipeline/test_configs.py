"""Every shipped config runs, at a very small size."""

import json
import shutil
from pathlib import Path

import pytest
from toys import TINY, bumps

from fnc_lightning.cli import main
from fnc_lightning.pipeline.benchmark import benchmark
from fnc_lightning.pipeline.configs import CONFIGS, merge, problem_names, read_settings
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.storage import load_folder, read_manifest

BRIEF = {
    "trainer": {"max_epochs": 1},
    "data": {"init_args": {"steps_per_epoch": 2, "batch_size": 4}},
}
SMALL = {
    "inr": merge(TINY["inr"], BRIEF),
    "ebm": merge(BRIEF, {"model": {"init_args": {"shear_steps": 10, "most_components": 2}}}),
    "fno": merge(BRIEF, {"model": {"init_args": {"latent_size": 2, "width": 4}}}),
    "bed": {"model": {"init_args": {"sensors": 1, "chains": 32}}, "data": {"init_args": {"test_cases": 2}}},
}
NO_PICTURES = {"trainer": {"callbacks": []}}
UNWATCHED = merge(SMALL, {"inr": NO_PICTURES, "ebm": NO_PICTURES})


def recipe(problem, folder, preset, changes=SMALL):
    coarse = {"resolution": 32, "step": 0.05} if problem == "navier_stokes" else {}
    return Recipe(CONFIGS / problem, folder, preset, {"count": 48, "folder": str(folder), **coarse}, changes)


@pytest.mark.parametrize("problem", problem_names())
def test_every_stage_of_a_problem_runs(problem, tmp_path):
    stages = recipe(problem, tmp_path, "full")
    trained = [*stages.coupling_stages(), "fno", *["fno_oracle"] * (problem != "location")]
    files = {path.stem for path in stages.configs.glob("*.yaml")}
    assert files - {"quick"} == {*trained, "bed", "data", "paper", "benchmark"}
    assert all(read_manifest(stages.fit(stage))["notes"]["score"] < float("inf") for stage in trained)
    folder = stages.run("test", "bed", {"model": {"init_args": {"model": str(tmp_path / "ebm/result")}}})
    scores = json.loads((folder / "scores.json").read_text())
    assert scores["cases"] == 2 and 0 < scores["solution"]["unexplained_variance"] < 3


@pytest.mark.parametrize("problem", problem_names())
def test_the_paper_preset_builds_the_published_model(problem, tmp_path):
    short = {"model": {"init_args": {"contrastive": {"steps": 2}, "langevin": {"steps": 20}}}}
    brief = merge(BRIEF, NO_PICTURES)
    stages = recipe(problem, tmp_path, "paper", {"inr": brief, "ebm": brief, "bed": merge(SMALL["bed"], short)})
    model = [stages.fit(stage) for stage in stages.coupling_stages()][-1]
    settings = read_manifest(model)["settings"]
    sizes = {"bvp": 13, "darcy": 48, "navier_stokes": 64, "lotka_volterra": 22, "plume": 13, "location": 13}
    assert (settings["energy"]["kind"], settings["energy"]["size"], settings["factors"]) == ("gated", sizes[problem], 0)
    folder = stages.run("test", "bed", {"model": {"init_args": {"model": str(model), "design": "adaptive"}}})
    assert json.loads((folder / "scores.json").read_text())["cases"] == 2


def test_the_paper_preset_learns(tmp_path):
    def lasting(steps):
        data = {"init_args": {"steps_per_epoch": steps, "share": 1.0}}
        return merge(NO_PICTURES, {"trainer": {"max_epochs": 1}, "data": data})

    changes = {"inr": merge(lasting(200), {"model": {"init_args": {"latent_size": 4}}}), "ebm": lasting(60)}
    data = {"path": "dataset", "solution": "u", "parameter": "shift"}
    stages = Recipe(CONFIGS / "file", tmp_path, "paper", data, changes, source=bumps(300))
    inr, energy = (read_manifest(stages.fit(stage))["notes"]["score"] for stage in stages.coupling_stages())
    assert inr < 0.5  # The mean field leaves 1.
    assert energy < -1  # A flat energy has log(1 + w / M), which is above 0.


def test_a_benchmark_fills_every_cell_and_redoes_only_a_lost_one(tmp_path):
    stages = recipe("bvp", tmp_path, "quick", UNWATCHED)
    first = benchmark(stages, ["coupling", "mixture", "fno", "oracle"])["cells"]
    assert len({(cell["method"], cell["design"]) for cell in first}) == 18
    assert read_manifest(tmp_path / "models/coupling")["unseen"]  # It has a bank of runs, as a user's has.
    assert all(cell["cases"] == 2 and cell["solution"]["unexplained_variance_se"] >= 0 for cell in first)
    assert "| 1.441 |" in (tmp_path / "benchmark.md").read_text() and (tmp_path / "posterior_adaptive.png").is_file()
    (tmp_path / "cells/fno_qmc/scores.json").unlink()
    second = benchmark(stages, ["coupling", "mixture", "fno", "oracle"])["cells"]
    assert [(new["method"], new["design"]) for old, new in zip(first, second) if old["seconds"] != new["seconds"]] == [
        ("fno", "qmc")
    ]
    assert [cell["solution"] for cell in first] == [cell["solution"] for cell in second]


def test_the_settings_for_eight_gpus_reach_every_stage(tmp_path):
    server = read_settings("configs/eight_gpus.yaml")
    stages = recipe("bvp", tmp_path, "full", {stage: merge(UNWATCHED[stage], server[stage], BRIEF) for stage in server})
    *_, coupling, operator = (read_manifest(stages.fit(stage))["settings"] for stage in ("inr_solution", "ebm", "fno"))
    assert coupling["encoders"]["solution"]["siren"]["width"] == 128 and operator["network"]["width"] == 32


def test_a_benchmark_runs_on_two_devices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    few = {"data": {"init_args": {"count": 48}}}
    Path("small.json").write_text(json.dumps({name: merge(own, few) for name, own in UNWATCHED.items()}))
    monkeypatch.setattr("fnc_lightning.pipeline.benchmark._DESIGNS", ("batch",))
    line = "benchmark bvp --settings small.json --methods coupling --out out"
    # Each stage and each cell starts its ranks anew, so one device does all but a cell.
    assert main(line.split()) == 0
    shutil.rmtree("out/cells/coupling_batch")
    assert main(f"{line} --devices 2".split()) == 0
    assert Path("out/cells/coupling_batch/request.json").is_file()
    cells = json.loads(Path("out/benchmark.json").read_text())["cells"]
    assert [(cell["method"], cell["cases"]) for cell in cells] == [("kriging", 2), ("coupling", 2), ("no sensors", 2)]


def test_the_studies_choose_and_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("small.yaml").write_text(
        json.dumps({name: merge(own, {"data": {"init_args": {"count": 48}}}) for name, own in UNWATCHED.items()})
    )

    def rows(line, name):
        assert main(f"study {line} --settings small.yaml --out out".split()) == 0
        return json.loads(Path(f"out/{name}.json").read_text())["rows"]

    assert [row["chosen"] for row in rows("latent-size plume --sizes 4 2 --threshold 100", "latent_size")] == [
        True,
        False,
    ]
    assert [row["settled"] for row in rows("data-share plume --shares 0.25 0.5 1 --tolerance 0.99", "share")] == [
        True,
        False,
    ]
    curve = rows("sensors plume --cases 2", "sensors")
    assert [row["sensors"] for row in curve] == [0, 1] * 4 and curve[0]["unexplained_variance"] == curve[4][
        "unexplained_variance"
    ]


def test_lightning_cli_runs_the_file_configs_in_a_chain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = bumps(60)
    runs.assign(source=runs.u.cumsum("x")).to_netcdf("runs.nc")
    brief = "--data.parameter source --trainer.max_epochs 1 --data.steps_per_epoch 2"
    inr = f"{brief} --model.latent_size 3 --model.bandwidth 1"
    ebm = f"{brief} --model.objective score_matching --model.shear_steps 5 --trainer.inference_mode true"
    assert main(f"fit --config configs/file/ebm.yaml {ebm}".split()) == 2  # The INRs come first.
    for stage, options in {"inr_solution": inr, "inr_parameter": inr, "ebm": ebm}.items():
        for subcommand in ("fit", "validate", "test", "predict") if stage != "inr_parameter" else ("fit",):
            assert main(f"{subcommand} --config configs/file/{stage}.yaml {options}".split()) == 0
    rounds = "--model.sensors 2 --model.round_size 2 --model.design adaptive"
    results, predictions = (
        load_folder(f"lightning_logs/file/inr_solution/{name}")[1] for name in ("result", "predictions")
    )
    assert results["codes"].equal(predictions["predictions"])
    assert main(f"test --config configs/file/bed.yaml --data.parameter source {rounds}".split()) == 0
    assert json.loads(Path("lightning_logs/file/bed/scores.json").read_text())["cases"] == 12
