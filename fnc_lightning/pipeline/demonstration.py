"""A problem from start to end: simulate, train, place, infer, report."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fnc_lightning.core.space import Space
from fnc_lightning.design.layout import Layout
from fnc_lightning.errors import warn_all
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.io.atomic import write_json, write_netcdf, write_text
from fnc_lightning.io.layout_files import write_sites
from fnc_lightning.pipeline.configs import problem_folder
from fnc_lightning.pipeline.placing import checked_layout
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.pipeline.reporting import model_warnings, true_run
from fnc_lightning.pipeline.training import train_recipe
from fnc_lightning.pipeline.trials import experiment, run_trials, trials_ahead
from fnc_lightning.progress import part
from fnc_lightning.report.page import Findings, render_page
from fnc_lightning.report.posteriors import plot_overview
from fnc_lightning.report.quantities import plain
from fnc_lightning.report.studies import save_figure
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.tasks.bed import SCORES
from fnc_lightning.wording import method_name

__all__ = ["demonstrate"]

_CASES = 50
_ADAPTIVE_CASES = (10, 30)
_FEW_SENSORS = 6


@part()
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
    accelerator: str = "auto",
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
        accelerator: ``auto``, ``cpu`` or ``gpu``.
        say: Is told each stage as it starts.
    """
    configs = problem_folder(problem)
    recipe = Recipe.for_problem(configs, out, preset, settings, devices, seed, accelerator)
    say(f"[1/5] Simulating {configs.name}")
    say(f"[2/5] Training on {len(recipe.runs.ensemble):,} runs, with the {preset} preset")
    model = train_recipe(recipe, "coupling", out / "model", overwrite)
    kriging = model.kriging or model

    adaptive = experiment(recipe, model.folder, "adaptive")
    say(f"[3/5] Placing {adaptive.sensors} sensors, and scoring on fresh cases")
    cases = cases or recipe.changes.get("bed", {}).get("data", {}).get("init_args", {}).get("test_cases")
    slowest = model.folder, "adaptive", cases or _adaptive_cases(adaptive.sensors)
    folder = out / f"bed_{method_name(model.kind)}_adaptive"
    scores = {}
    with trials_ahead(recipe, *slowest, folder):
        for each in (kriging, model)[model is kriging :]:
            name = method_name(each.kind)
            count = cases or _CASES
            say(f"      {name}, batch design, {count} cases")
            scores[f"{name}, batch"] = run_trials(recipe, each.folder, "batch", count, out / f"bed_{name}_batch")
        layout = _batch_layout(adaptive)
        baseline = None if model is kriging else _batch_layout(experiment(recipe, kriging.folder, "batch"))
        say(f"      {name}, adaptive design, {slowest[2]} cases")
        readings = adaptive.readings(0)
    scores[f"{name}, adaptive"] = run_trials(recipe, *slowest, folder)

    say("[4/5] Inferring the first case, with sensors placed one by one")
    posterior = adaptive.posterior(0, readings)
    planner = adaptive.planner
    truth = true_run(planner.surrogate.spaces, adaptive.cases, 0)
    warn_all(posterior.warnings)

    say("[5/5] Writing the report")
    layout.to_csv(out / "sensors.csv")
    _write_readings(out / "readings.csv", readings, layout.space)
    write_netcdf(out / "posterior.nc", posterior.to_xarray())
    about = {"format_version": 1, "problem": configs.name, "preset": preset, "seed": seed, "sensors": adaptive.sensors}
    write_json(out / SCORES, about | {"methods": scores})
    title = f"{plain(configs.name)}: {adaptive.sensors} noisy sensors, each placed after reading those before it"
    save_figure(plot_overview(posterior, truth, title, len(readings) - adaptive.sensors), out / "figure.png")
    example = "The first fresh case, with sensors placed adaptively for it: not the batch layout above."
    scored_on = "Measured on fresh runs of the simulator; every method starts from the same first case."
    findings = Findings(
        configs.name, layout, planner.constraints, baseline, posterior, truth, example, scores, scored_on
    )
    write_text(
        out / "report.html",
        render_page(replace(findings, warnings=model_warnings(model), value_map=planner.value_map(layout.sites))),
    )
    return scores


def _adaptive_cases(sensors: int) -> int:
    """An adaptive trial takes a round for each sensor, and later rounds take longer."""
    return int(np.clip(_CASES * (_FEW_SENSORS / sensors) ** 2, *_ADAPTIVE_CASES))


def _batch_layout(trial: Experiment) -> Layout:
    return checked_layout(trial.planner, trial.layout)


def _write_readings(path: Path, readings: Readings, space: Space) -> None:
    columns = {
        label: np.array([repr(value) if np.isfinite(value) else "" for value in values.tolist()], object)
        for label, values in zip(space.channel_labels, readings.values.T)
    }
    write_sites(path, replace(readings.sites, extra=columns), space)
