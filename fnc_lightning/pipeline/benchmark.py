"""Every surrogate under every design, on the same cases and noise draws."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from fnc_lightning.core.transform_choice import with_transforms
from fnc_lightning.io.atomic import write_json, write_text
from fnc_lightning.io.text import read_yaml
from fnc_lightning.pipeline.benchmark_table import markdown, relative_to
from fnc_lightning.pipeline.contest import Contest
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.pipeline.reporting import true_run
from fnc_lightning.pipeline.trials import experiment, run_trials
from fnc_lightning.progress import part
from fnc_lightning.report.posteriors import plot_posterior
from fnc_lightning.report.scores import plot_calibration, plot_comparison
from fnc_lightning.report.studies import save_figure
from fnc_lightning.surrogates.keys import code_version, digest, made_with
from fnc_lightning.surrogates.kriging.model import GaussianSurrogate
from fnc_lightning.surrogates.storage import save_surrogate

__all__ = ["benchmark"]

_DESIGNS = ("adaptive", "batch", "qmc")


@part()
def benchmark(recipe: Recipe, methods: Sequence[str], say: Callable[[str], None] = print) -> dict[str, Any]:
    """Train, fill the cells that are missing, and write ``benchmark.json``, ``benchmark.md`` and the plots.

    Args:
        recipe: Of a problem. Everything goes into its folder of logs.
        methods: Among ``coupling``, ``mixture``, ``fno`` and ``oracle``. Kriging and no sensors are always there.
        say: Is told each step as it starts.
    """
    out = recipe.logs
    own = recipe.configs / "benchmark.yaml"
    settings = read_yaml(own) if own.is_file() else {}
    models = {"kriging": _kriging(recipe)}
    contest = Contest(recipe)
    for method in methods:
        if method == "oracle" and not (recipe.configs / "fno_oracle.yaml").is_file():
            say("There is no oracle, since the problem has no fno_oracle.yaml")
            continue
        say(f"Training the {method}")
        models[method] = _as_users_get(contest, method)

    cases = recipe.config("bed")["data"]["init_args"]["test_cases"]
    cells = {}
    for method, model in models.items():
        for design in _DESIGNS:
            # Slow cells take the first of the cases.
            limits = settings.get("most_cases", {})
            count = min(cases, limits.get(design, cases), limits.get(method, cases))
            say(f"Scoring {method}, {design} design, on {count} cases")
            cells[method, design] = run_trials(recipe, model, design, count, out / "cells" / f"{method}_{design}")
    unread = run_trials(recipe, models["kriging"], "none", cases, out / "cells" / "none")
    cells |= {("no sensors", design): unread for design in _DESIGNS}

    rows = [
        {**scores, "method": method, "design": design}
        | {"over_kriging": relative_to(scores, cells["kriging", "batch"])}
        | {"over_batch": relative_to(scores, cells[method, "batch"])}
        | {"paper": settings.get("paper", {}).get(method, {}).get(design)}
        for (method, design), scores in cells.items()
    ]
    result = {
        "format_version": 1,
        "problem": recipe.configs.name,
        "preset": recipe.preset,
        "seed": recipe.seed,
        "cells": rows,
    }
    write_json(out / "benchmark.json", result)
    write_text(out / "benchmark.md", markdown(result))
    for design in _DESIGNS:
        figure = plot_comparison({method: cells[method, design] for method in models})
        save_figure(figure, out / f"comparison_{design}.png")
    if "coupling" in models:
        say("Drawing the first case")
        save_figure(plot_calibration(cells["coupling", "batch"]), out / "calibration.png")
        for design in _DESIGNS:
            trial = experiment(recipe, models["coupling"], design)
            truth = true_run(trial.planner.surrogate.spaces, trial.cases, 0)
            save_figure(plot_posterior(trial.posterior(0), truth), out / f"posterior_{design}.png")
    return result


def _as_users_get(contest: Contest, method: str) -> Path:
    """With the bank of runs that `train` gives every model. The oracle, which no user has, is scored as trained."""
    recipe = contest.recipe
    if method == "oracle":
        return recipe.fit("fno_oracle")
    stage = None if method == "mixture" else recipe.fit_coupling() if method == "coupling" else recipe.fit(method)
    key = digest(recipe.runs.identity, code_version(), stage and made_with(stage))
    folder = recipe.logs / "models" / method
    if made_with(folder) != key:
        save_surrogate(contest.fit(method), folder, {"key": key})
    return folder


def _kriging(recipe: Recipe) -> Path:
    """Plain, with no transform and no bounds."""
    folder = recipe.logs / "kriging"
    key = digest(recipe.runs.identity, code_version())
    if made_with(folder) != key:
        names = [name for space in recipe.runs.ensemble.spaces.values() for name in space.slices]
        plain = with_transforms(recipe.runs.ensemble, dict.fromkeys(names, "none"), dict.fromkeys(names, (None, None)))
        save_surrogate(GaussianSurrogate.of_runs(plain), folder, {"key": key})
    return folder
