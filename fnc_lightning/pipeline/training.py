"""From runs to a model folder."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from fnc_lightning.errors import InputError, recording_doubts
from fnc_lightning.io.runs.prepared import TRANSFORM_OPTIONS
from fnc_lightning.pipeline.arguments import checked_seed
from fnc_lightning.pipeline.configs import FILE_CONFIGS, read_settings
from fnc_lightning.pipeline.contest import Contest
from fnc_lightning.pipeline.inspection import describe_runs, reading_options
from fnc_lightning.pipeline.model import KRIGING, Model, load
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.keys import digest, made_with
from fnc_lightning.surrogates.kinds import surrogate_class
from fnc_lightning.surrogates.storage import MANIFEST, read_manifest, save_surrogate

__all__ = ["train", "train_recipe"]


def train(
    runs: str | Path | Sequence[str | Path] | xr.Dataset,
    *,
    solution: str | Sequence[str],
    parameter: str | Sequence[str] | None = None,
    out: str | Path | None = None,
    surrogate: str = "auto",
    preset: str = "full",
    devices: int = 1,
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
        out: The model's folder; by default a new one under ``lightning_logs``.
        surrogate: ``gaussian`` (kriging), ``mixture``, ``coupling``, ``fno``, or ``auto``: the best but for fno.
        preset: ``quick``, ``full`` or ``paper``.
        devices: GPUs, or else CPU processes, to train on.
        seed: Of all random numbers.
        overwrite: Whether to replace another model in ``out``.
        run_dim: The dimensions that count runs, where that is not evident.
        coordinates: Variables that hold the points' positions.
        periodic: Axes that wrap around, as ``NAME`` or ``NAME=PERIOD``.
        series_dim: A dimension all along which each sensor reads.
        settings: Changes to the stages' configs, by stage, or a YAML file of them.
        transform: By variable: ``auto``, ``none``, ``log`` or ``asinh``.
        bounds: By variable, the least and the greatest value that a result may have; None for an open end.
        categorical: Hidden variables whose numbers stand for classes.
        circular: Variables that are directions, each with its period if that is not 360 or given by its units.
        weights: A variable that says how much each point counts, in place of the cells' areas.
        say: Is told what was read, before training starts.
    """
    data = reading_options(
        solution,
        parameter,
        run_dim,
        coordinates,
        periodic,
        series_dim,
        transform,
        bounds,
        categorical,
        circular,
        weights,
    )
    paths = (
        ["dataset"]
        if isinstance(runs, xr.Dataset)
        else [str(runs)]
        if isinstance(runs, str | Path)
        else list(map(str, runs))
    )
    source = runs if isinstance(runs, xr.Dataset) else paths
    recipe = Recipe(
        FILE_CONFIGS,
        Path(),
        preset,
        data | {"path": paths},
        read_settings(settings),
        devices,
        checked_seed(seed),
        source,
    )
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
    # Release 1.0's default was the coupling, and its finished models still answer the call that made them.
    former = (
        surrogate == "auto" and made_with(out) == _key(recipe, "coupling") and read_manifest(out)["format_version"] == 1
    )
    if not overwrite and (made_with(out) == key or former):
        return load(out)
    if out.is_file() or (not overwrite and (out / MANIFEST).exists()):
        raise InputError(
            f"{out} {'is a file' if out.is_file() else 'holds another model'}. Choose another folder"
            + ("." if out.is_file() else ", or allow it with --overwrite.")
        )
    outcome = Contest(recipe).run(surrogate)
    request = {name: each for name, each in recipe.request.items() if name not in TRANSFORM_OPTIONS}
    notes = {"key": key, "runs": len(recipe.prepared[0]), "preset": recipe.preset, "request": request}
    if outcome.kept is not outcome.kriging:
        save_surrogate(outcome.kriging, out / KRIGING, {"key": key, "request": request})
    save_surrogate(outcome.kept, out, notes | {"held_out": outcome.scores, "warnings": [*doubts, *outcome.doubts]})
    return load(out)


def _key(recipe: Recipe, surrogate: str) -> str:
    if surrogate != "auto":
        surrogate_class(surrogate)  # An unknown kind is refused before any work.
    stages = recipe.coupling_stages() if surrogate in ("auto", "coupling") else ["fno"] * (surrogate == "fno")
    configs = [recipe.config(stage) for stage in stages]
    for config in configs:
        config["data"]["init_args"] = {
            key: value for key, value in config["data"]["init_args"].items() if key not in ("path", "folder")
        }
    return digest(surrogate, recipe.prepared[1], configs)
