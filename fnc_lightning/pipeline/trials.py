"""Placement trials of a trained model on a problem's fresh cases, through the ``bed`` stage."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.io.text import read_json
from fnc_lightning.pipeline.configs import merge
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.storage import read_manifest
from fnc_lightning.tasks.bed import SCORES
from fnc_lightning.tasks.stage import Stage

__all__ = ["experiment", "run_trials", "trials_ahead"]


def run_trials(recipe: Recipe, model: Path, design: str, cases: int, folder: Path, **arguments: Any) -> dict[str, Any]:
    """The scores, which are kept in ``folder`` and not computed twice. ``arguments`` are `BEDModule`'s."""
    return read_json(recipe.run("test", "bed", _changes(model, design, cases, arguments), folder) / SCORES)


def trials_ahead(recipe: Recipe, model: Path, design: str, cases: int, folder: Path) -> AbstractContextManager[None]:
    """During the block, a spare core does the work of a later `run_trials`."""
    return recipe.ahead("test", "bed", _changes(model, design, cases, {}), folder)


def experiment(recipe: Recipe, model: Path, design: str) -> Experiment:
    """The very trial that `run_trials` makes, on its first case."""
    changes = merge(_changes(model, design, 1, {}), {"trainer": {"logger": False}})
    stage = Stage(recipe.config_in(recipe.logs, "bed", changes), run=False, runs=recipe.runs)
    return stage.model.make_experiment(stage.datamodule)


def _changes(model: Path, design: str, cases: int, arguments: dict[str, Any]) -> dict[str, Any]:
    arguments = {"model": str(model), "design": design, **arguments}
    if read_manifest(model)["kind"] in ("gaussian", "mixture"):
        # Baselines in closed form under every preset: they take neither the paper's bound nor its sampler.
        arguments |= {"contrastive": None, "langevin": None, "goal": None}
    return {"model": {"init_args": arguments}, "data": {"init_args": {"test_cases": cases}}}
