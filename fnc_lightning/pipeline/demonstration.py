"""A problem from start to end: simulate, train, place, infer, report."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fnc_lightning.data.atomic import atomic_path, write_json, write_netcdf, write_text
from fnc_lightning.data.figures import png
from fnc_lightning.data.quantities import plain
from fnc_lightning.data.readings import Readings
from fnc_lightning.data.sensor_files import write_sites
from fnc_lightning.data.space import Space
from fnc_lightning.data.text import read_json, read_yaml
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.trial import Experiment
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.pipeline.configs import merge, problem_folder
from fnc_lightning.pipeline.model import Model
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.pipeline.reporting import method_name, model_warnings, true_run
from fnc_lightning.pipeline.training import train_recipe
from fnc_lightning.report.page import Findings, render_page
from fnc_lightning.report.posteriors import plot_overview
from fnc_lightning.tasks.bed import SCORES
from fnc_lightning.tasks.stage import Stage

__all__ = ["demonstrate"]

_CASES, _LEAST_ADAPTIVE_CASES, _FEW_SENSORS = 50, 10, 6


def demonstrate(
    problem: str,
    out: Path,
    *,
    preset: str = "quick",
    devices: int = 1,
    settings: str | Path | None = None,
    cases: int | None = None,
    overwrite: bool = False,
    seed: int = 0,
    say: Callable[[str], None] = print,
) -> dict[str, dict[str, Any]]:
    """Run every stage that is not finished, write the results into ``out``, and return the scores by method.

    Args:
        problem: A shipped problem's name, or a folder of configs.
        out: The folder for everything.
        preset: ``quick``, ``full`` or ``paper``.
        devices: GPUs, or else CPU processes.
        settings: A YAML file of changes to the stages' configs.
        cases: How many fresh ones every method is scored on.
        overwrite: Whether to replace a model of other settings in ``out``.
        seed: Of all random numbers.
        say: Is told each stage as it starts.
    """
    configs, changes = problem_folder(problem), {} if settings is None else read_yaml(settings)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Choose a folder.")
    recipe = Recipe(configs, out, preset, {"folder": str(out / "runs")}, changes, devices, seed)
    say(f"[1/5] Simulating {configs.name}")
    say(f"[2/5] Training on {len(recipe.runs.ensemble):,} runs, with the {preset} preset")
    model = train_recipe(recipe, "coupling", out / "model", overwrite)
    kriging = model.kriging or model

    adaptive = _experiment(recipe, model, "adaptive")
    say(f"[3/5] Placing {adaptive.sensors} sensors, and scoring on fresh cases")
    cases = cases or changes.get("bed", {}).get("data", {}).get("init_args", {}).get("test_cases")
    trials = [(kriging, "batch", cases or _CASES), (model, "batch", cases or _CASES)]
    trials.append((model, "adaptive", cases or _adaptive_cases(adaptive.sensors)))
    # Lightning would print a table of its own for each. A Recipe takes a subcommand's options on one device only.
    scores, no_table = {}, {"verbose": False} if devices == 1 else {}
    for each, design, count in trials[model is kriging :]:
        name = method_name(each.kind)
        say(f"      {name}, {design} design, {count} cases")
        folder = recipe.run("test", "bed", merge(_trial(each, design, count), no_table), out / f"bed_{name}_{design}")
        scores[f"{name}, {design}"] = read_json(folder / SCORES)
    layout = _batch_layout(adaptive)
    baseline = None if model is kriging else _batch_layout(_experiment(recipe, kriging, "batch"))

    say("[4/5] Inferring the first case, with sensors placed one by one")
    readings = adaptive.readings(0)
    posterior, planner = adaptive.posterior(0, readings), adaptive.planner
    truth = true_run(planner.surrogate.spaces, adaptive.cases, 0)
    warn_all(posterior.warnings)

    say("[5/5] Writing the report")
    layout.to_csv(out / "sensors.csv")
    _write_readings(out / "readings.csv", readings, layout.space)
    write_netcdf(out / "posterior.nc", posterior.to_xarray())
    about = {"format_version": 1, "problem": configs.name, "preset": preset, "seed": seed, "sensors": adaptive.sensors}
    write_json(out / SCORES, about | {"methods": scores})
    title = f"{plain(configs.name)}: {adaptive.sensors} noisy sensors, each placed after reading those before it"
    with atomic_path(out / "figure.png") as temporary:
        temporary.write_bytes(png(plot_overview(posterior, truth, title, len(readings) - adaptive.sensors), 150))
    example = "The first fresh case, with sensors placed adaptively for it: not the batch layout above."
    scored_on = "Measured on fresh runs of the simulator; every method starts from the same first case."
    findings = Findings(
        configs.name, layout, planner.constraints, baseline, posterior, truth, example, scores, scored_on
    )
    write_text(out / "report.html", render_page(replace(findings, warnings=model_warnings(model))))
    return scores


def _adaptive_cases(sensors: int) -> int:
    """An adaptive trial takes a round for each sensor, and later rounds take longer."""
    return int(np.clip(_CASES * (_FEW_SENSORS / sensors) ** 2, _LEAST_ADAPTIVE_CASES, _CASES))


def _trial(model: Model, design: str, cases: int) -> Mapping[str, Any]:
    """Changes to the problem's ``bed`` config. Kriging is exact, so it needs neither the paper's bound nor sampler."""
    arguments: dict[str, Any] = {"model": str(model.folder), "design": design}
    if model.kind == "gaussian":
        arguments |= {"contrastive": None, "langevin": None}
    return {"model": {"init_args": arguments}, "data": {"init_args": {"test_cases": cases}}}


def _experiment(recipe: Recipe, model: Model, design: str) -> Experiment:
    """The very trial that the ``bed`` stage runs, on its first case."""
    quiet = {"trainer": {"default_root_dir": str(recipe.logs), "devices": 1, "logger": False}}
    stage = Stage(recipe.config("bed", merge(_trial(model, design, 1), quiet)), run=False, runs=recipe.runs)
    stage.trainer.datamodule, stage.model.trainer = stage.datamodule, stage.trainer  # type: ignore[attr-defined]
    stage.model.setup("test")
    return stage.model.experiment


def _batch_layout(experiment: Experiment) -> Layout:
    return experiment.planner.describe(experiment.layout)


def _write_readings(path: Path, readings: Readings, space: Space) -> None:
    columns = {
        label: np.array([repr(value) if np.isfinite(value) else "" for value in values.tolist()], object)
        for label, values in zip(space.channel_labels, readings.values.T)
    }
    write_sites(path, replace(readings.sites(), extra=columns), space)
