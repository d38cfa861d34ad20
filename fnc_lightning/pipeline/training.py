"""From runs to a model folder."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from fnc_lightning.errors import InputError, TrustWarning, recording_doubts
from fnc_lightning.io.runs.options import RunOptions
from fnc_lightning.io.runs.prepared import TRANSFORM_OPTIONS
from fnc_lightning.pipeline.arguments import checked_seed
from fnc_lightning.pipeline.configs import FILE_CONFIGS, read_settings
from fnc_lightning.pipeline.contest import Contest, network_kind
from fnc_lightning.pipeline.inspection import describe_runs
from fnc_lightning.pipeline.model import KRIGING, Model, load
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.progress import part
from fnc_lightning.surrogates.keys import digest, made_with
from fnc_lightning.surrogates.kinds import surrogate_class
from fnc_lightning.surrogates.storage import MANIFEST, read_manifest, save_surrogate

__all__ = ["train", "train_recipe"]


def train(
    runs: str | Path | Sequence[str | Path] | xr.Dataset,
    *,
    solution: str | Sequence[str],
    parameter: str | Sequence[str] | None = None,
    condition: str | Sequence[str] | None = None,
    out: str | Path | None = None,
    surrogate: str = "auto",
    preset: str = "full",
    devices: int = 1,
    accelerator: str = "auto",
    seed: int = 0,
    overwrite: bool = False,
    run_dim: str | Sequence[str] | None = None,
    coordinates: str | Sequence[str] | None = None,
    periodic: str | Sequence[str] | None = None,
    series_dim: str | None = None,
    settings: str | Path | Mapping[str, Any] | None = None,
    transform: Mapping[str, str] | None = None,
    bounds: Mapping[str, Any] | None = None,
    categorical: str | Sequence[str] | None = None,
    circular: str | Sequence[str] | Mapping[str, float | None] | None = None,
    weights: str | None = None,
    say: Callable[[str], None] | None = None,
) -> Model:
    """Learn a model of a simulator from its runs. The same call resumes after a crash, and repeats nothing.

    Args:
        runs: A file, a pattern, several files, or a dataset.
        solution: The variables that sensors read.
        parameter: The hidden variables, if any are wanted.
        condition: The simulator's inputs that are measured when sensors are read, such as the wind.
        out: The model's folder; by default a new one under ``lightning_logs``.
        surrogate: ``gaussian`` (kriging), ``mixture``, ``field``, ``coupling``, ``fno``, or ``auto``: the best.
        preset: ``quick``, ``full`` or ``paper``.
        devices: GPUs, or else CPU processes, to train on.
        accelerator: ``auto``, ``cpu`` or ``gpu``.
        seed: Of all random numbers.
        overwrite: Whether to replace another model in ``out``.
        run_dim: The dimensions that count runs, where that is not evident.
        coordinates: Variables that hold the points' positions.
        periodic: Axes that wrap around, as ``NAME`` or ``NAME=PERIOD``.
        series_dim: A dimension all along which each sensor reads.
        settings: Changes to the stages' configs, by stage, or a YAML file of them.
        transform: By variable: ``auto``, ``none``, ``log`` or ``asinh``.
        bounds: By variable, the least and the greatest value that a result may have; None for an open end.
        categorical: Hidden variables and conditions whose numbers stand for classes.
        circular: Variables that are directions, each with its period if that is not 360 or given by its units.
        weights: A variable that says how much each point counts, in place of the cells' areas.
        say: Is told what was read, before training starts.
    """
    options = RunOptions.from_dict(
        {
            "solution": solution,
            "parameter": parameter,
            "condition": condition,
            "run_dim": run_dim,
            "coordinates": coordinates,
            "periodic": periodic,
            "series_dim": series_dim,
            "transform": transform,
            "bounds": bounds,
            "categorical": categorical,
            "circular": circular,
            "weights": weights,
        }
    )
    paths = _paths(runs)
    source = runs if isinstance(runs, xr.Dataset) else paths
    data = options.to_dict() | {"path": paths}
    changes = read_settings(settings)
    recipe = Recipe(FILE_CONFIGS, Path(), preset, data, changes, devices, checked_seed(seed), source, accelerator)
    with recording_doubts() as doubts:
        key = _key(recipe, surrogate)
    if say:
        say(describe_runs(recipe.prepared[0]))
    folder = Path(out or Path("lightning_logs", f"{Path(paths[0]).stem.strip('*?_') or 'runs'}-{key}", "model"))
    recipe.logs = folder.resolve().with_name(f"{folder.resolve().name}_logs")
    return train_recipe(recipe, surrogate, folder, overwrite, doubts)


def train_recipe(
    recipe: Recipe, surrogate: str, out: Path, overwrite: bool = False, doubts: Sequence[str] = ()
) -> Model:
    """Fit the contenders, score them, and save the one that is kept beside kriging. ``doubts`` concern the runs."""
    key = _key(recipe, surrogate)
    if not overwrite and made_with(out) in (key, _former_key(recipe, surrogate, out)):
        return load(out, recipe.accelerator)
    if out.is_file() or (not overwrite and (out / MANIFEST).exists()):
        raise InputError(
            f"{out} {'is a file' if out.is_file() else 'holds another model'}. Choose another folder"
            + ("." if out.is_file() else ", or allow it with --overwrite.")
        )
    with part(0.6):
        outcome = Contest(recipe).run(surrogate)
    if recipe.devices > 1 and surrogate in ("gaussian", "mixture"):
        message = (
            f"The model is {outcome.kept.description}, which is fitted on one device, and not on {recipe.devices}."
        )
        warnings.warn(message, TrustWarning, stacklevel=3)
    request = {name: each for name, each in recipe.request.items() if name not in TRANSFORM_OPTIONS}
    notes = {"key": key, "runs": len(recipe.prepared[0]), "preset": recipe.preset, "request": request}
    notes |= {"unused": recipe.prepared[0].unused, "more_runs_help": outcome.more_runs_help}
    if outcome.kept is not outcome.kriging:
        save_surrogate(outcome.kriging, out / KRIGING, {"key": key, "request": request})
    save_surrogate(outcome.kept, out, notes | {"held_out": outcome.scores, "warnings": [*doubts, *outcome.doubts]})
    return load(out, recipe.accelerator)


def _paths(runs: Any) -> list[str]:
    if isinstance(runs, xr.Dataset):
        return ["dataset"]
    return [str(runs)] if isinstance(runs, str | Path) else list(map(str, runs))


def _key(recipe: Recipe, surrogate: str, trained: str | None = None) -> str:
    """Of the call. ``trained`` is the kind whose stages it runs, if that is not the one that it runs today."""
    if surrogate != "auto":
        surrogate_class(surrogate)  # An unknown kind is refused before any work.
    trained = trained or (network_kind(recipe.prepared[0]) or "coupling" if surrogate == "auto" else surrogate)
    stages = recipe.coupling_stages() if trained == "coupling" else [trained] * (trained in ("field", "fno"))
    configs = [recipe.config(stage) for stage in stages]
    for config in configs:
        arguments = config["data"]["init_args"]
        config["data"]["init_args"] = {key: value for key, value in arguments.items() if key not in ("path", "folder")}
    return digest(surrogate, recipe.prepared[1], configs)


def _former_key(recipe: Recipe, surrogate: str, out: Path) -> str:
    """Finished models of earlier releases still answer the call that made them, whose default trained a coupling."""
    version = read_manifest(out)["format_version"] if surrogate == "auto" and made_with(out) else None
    return _key(recipe, "coupling" if version == 1 else "auto", "coupling") if version in (1, 2) else ""
