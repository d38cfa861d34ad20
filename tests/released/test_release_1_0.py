"""A program written against release 1.0. Nothing here may be adapted to a later release."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml
from toys import bumps

import fnc_lightning as fnc
from fnc_lightning.cli import main

CONFIGS = Path(__file__).parent / "configs_1_0"
BRIEF = "--trainer.max_epochs 1 --data.steps_per_epoch 2"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore::fnc_lightning.TrustWarning")
def test_every_name_of_the_reference():
    assert fnc.simulate("plume", 120, "runs.nc", seed=0, jobs=1, time_limit=60, overwrite=False) == 120
    roles = {"solution": "c", "parameter": ["source_x", "source_y"]}
    reading = {"run_dim": "run", "coordinates": None, "periodic": None, "series_dim": None}
    training = {"surrogate": "gaussian", "preset": "quick", "devices": 1, "seed": 0, "overwrite": False}
    fnc.train("runs.nc", **roles, **reading, **training, settings={}, out="first").save("model", overwrite=False)
    model = fnc.load("model")
    assert isinstance(model, fnc.Model) and model.kind == model.kriging.kind == "gaussian"
    assert (model.coordinates, model.solution, model.parameter) == (("x", "y"), ("c",), ("source_x", "source_y"))
    assert model.folder == Path("model") and model.held_out["gaussian"]["variables"]["c"]["coverage"] > 0.5

    site = {"exclude": {"x": (0, 0.1)}, "min_spacing": 0.2, "existing": [[1, 1]], "failure": 0.1, "seed": 1}
    layout = model.place(3, noise=0.02, goal="solution", region="y=0:0.8", design="batch", **site)
    assert isinstance(layout, fnc.Layout) and np.asarray(layout).shape == layout.positions.shape == (3, 2)
    assert (layout.goal, layout.cost, len(layout.expected_error)) == ("solution", 3, 4) and layout.information_gain > 0
    layout.to_csv("sensors.csv")
    assert Path("sensors.csv").read_text().startswith("x,y\n")
    assert model.place(noise=0.02, candidates=layout.positions, cost=[1, 2, 3], budget=3).cost <= 3
    assert model.place(noise=0.02, target_error=0.9).expected_error[-1] <= 0.9
    assert len(model.place(1, 0.02, goal="joint", bound="pce", readings=([[0.5, 0.5]], [[0.3]]))) == 1

    values = model.forward({"source_x": 0.3, "source_y": 0.6}, 1, at=layout, seed=0).c.values.T
    posterior = model.infer(layout, values, noise=0.02, sampler="smc", chains=64, step_size=None, seed=0)
    assert isinstance(posterior, fnc.Posterior) and posterior.diagnostics.converged and posterior.warnings == []
    assert posterior.diagnostics.effective_samples > 1
    assert {"c_mean", "c_std", "c_q05", "c_q95", "c_samples"} <= set(posterior.to_xarray(at=layout, samples=2))
    assert posterior.sample(3).source_x.shape == model.sample(3).source_y.shape == (3,)
    Path("readings.csv").write_text("x,y,c\n0.5,0.5,0.3\n")
    assert model.infer_file("readings.csv", 0.02, sampler="langevin").c_mean.shape == (16, 16)
    assert model.log_density(xr.load_dataset("runs.nc").isel(run=[0, 1])).shape == (2,)
    scores = model.evaluate("runs.nc", 0.02, sensors=2, design="adaptive", round_size=1, cases=3)
    assert scores["cases"] == 3 and scores["parameter"]["unexplained_variance"] > 0

    campaign = model.campaign(noise=0.02, sensors=3, budget=5)
    campaign.tell(campaign.ask(1), np.array([[0.4]]))
    campaign.save("campaign")
    campaign = fnc.Campaign.load("campaign")
    assert (campaign.positions.shape, campaign.values.tolist(), campaign.budget) == ((1, 2), [[0.4]], 4)
    assert 0 < campaign.expected_error < 1 and isinstance(campaign.posterior, fnc.Posterior)

    figures = [fnc.plot_layout(layout), fnc.plot_expected_error(layout, layout), fnc.plot_calibration(scores)]
    assert all(figure.axes for figure in (*figures, fnc.plot_posterior(posterior)))
    fnc.write_report(model, "report.html", 0.02, layout=layout, runs="runs.nc", cases=2)
    assert "<h1>" in Path("report.html").read_text(encoding="utf-8")
    assert issubclass(fnc.InputError, ValueError) and issubclass(fnc.TrustWarning, UserWarning)


def test_simulate_external_from_the_path_that_the_manual_showed():
    from fnc_lightning.data.simulation.simulate import simulate_external

    summary = simulate_external(lambda seed: {"x": [0.0, 1.0], "u": [seed, 1.0]}, count=2, seed=0, out="runs.nc")
    assert (summary.finished, summary.failed, summary.reasons) == (2, 0, ())


def test_a_problem_can_be_written_as_the_shipped_ones_were():
    from datamodules.plume import PlumeDataModule
    from fnc_lightning.data.problem import DRIVING_NOISE, Problem, Simulation
    from fnc_lightning.tasks.datamodules import SimulatedDataModule

    simulation = PlumeDataModule.problem.simulate([np.random.default_rng(0)])
    assert isinstance(simulation, Simulation) and DRIVING_NOISE in simulation.runs
    assert issubclass(PlumeDataModule, SimulatedDataModule) and isinstance(PlumeDataModule.problem, Problem)


def test_the_configs_for_files_run_in_a_chain():
    runs = bumps(60)
    runs.assign(source=runs.u.cumsum("x")).to_netcdf("runs.nc")
    small = "--model.latent_size 3 --model.bandwidth 1"
    stages = {"inr_solution": small, "inr_parameter": small, "ebm": "--model.shear_steps 5", "fno": ""}
    for stage, options in stages.items():
        config = ["--config", str(CONFIGS / "file" / f"{stage}.yaml"), "--data.parameter", "source"]
        assert main(["fit", *config, *f"{BRIEF} {options}".split()]) == 0
    trials = "--data.parameter source --model.sensors 2 --data.test_cases 2"
    assert main(["test", "--config", str(CONFIGS / "file/bed.yaml"), *trials.split()]) == 0
    assert json.loads(Path("lightning_logs/file/bed/scores.json").read_text())["cases"] == 2


def test_every_class_path_and_key_of_the_configs_is_accepted():
    def build(node):
        module, name = node["class_path"].rsplit(".", 1)
        return getattr(importlib.import_module(module), name)(**node.get("init_args", {}))

    configs = [yaml.safe_load(path.read_text()) for path in CONFIGS.glob("*/*.yaml")]
    stages = [config for config in configs if "model" in config]
    assert len(stages) == 32
    for config in stages:
        for node in (config["model"], config["data"], *config["trainer"].get("callbacks", [])):
            assert type(build(node)).__name__ == node["class_path"].rsplit(".", 1)[1]
