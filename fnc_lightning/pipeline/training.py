"""From runs to a model folder."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.evaluation.choice import held_out_scores, loses_to_kriging
from fnc_lightning.pipeline.arguments import checked_seed
from fnc_lightning.pipeline.configs import FILE_CONFIGS, read_settings
from fnc_lightning.pipeline.model import KRIGING, Model, load
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.storage import MANIFEST, load_surrogate, save_surrogate
from fnc_lightning.surrogates.surrogate import GaussianSurrogate, Surrogate
from fnc_lightning.tasks.datamodules import digest
from fnc_lightning.tasks.task import made_with

__all__ = ["train", "train_recipe"]

_SURROGATES = ("coupling", "gaussian", "fno")
_TRIALS = {"quick": 32}
_LEAST_RUNS, _LEAST_FOR_NETWORKS = 4, 30


def train(
    runs: str | Path | Sequence[str | Path] | xr.Dataset,
    *,
    solution: str | Sequence[str],
    parameter: str | Sequence[str] | None = None,
    out: str | Path | None = None,
    surrogate: str = "coupling",
    preset: str = "full",
    devices: int = 1,
    seed: int = 0,
    overwrite: bool = False,
    run_dim: str | None = None,
    coordinates: str | Sequence[str] | None = None,
    periodic: str | Sequence[str] | None = None,
    series_dim: str | None = None,
    settings: str | Path | Mapping[str, Any] | None = None,
) -> Model:
    """Learn a model of a simulator from its runs. The same call resumes after a crash, and repeats nothing.

    Args:
        runs: A file, a pattern, several files, or a dataset.
        solution: The variables that sensors read.
        parameter: The hidden variables, if any are wanted.
        out: The model's folder; by default a new one under ``lightning_logs``.
        surrogate: ``coupling``, ``gaussian`` (kriging) or ``fno``.
        preset: ``quick``, ``full`` or ``paper``.
        devices: GPUs, or else CPU processes, to train on.
        seed: Of all random numbers.
        overwrite: Whether to replace another model in ``out``.
        run_dim: The dimension that counts runs, if not the first.
        coordinates: Variables that hold the points' positions.
        periodic: Axes that wrap around, as ``NAME`` or ``NAME=PERIOD``.
        series_dim: A dimension all along which each sensor reads.
        settings: Changes to the stages' configs, by stage, or a YAML file of them.
    """
    dataset = runs if isinstance(runs, xr.Dataset) else None
    names = {"solution": solution, "parameter": parameter, "coordinates": coordinates, "periodic": periodic}
    data: dict[str, Any] = {key: _as_list(value) for key, value in names.items()}
    data |= {
        "path": ["dataset"] if dataset is not None else _as_list(runs),
        "run_dim": run_dim,
        "series_dim": series_dim,
    }
    recipe = Recipe(FILE_CONFIGS, Path(), preset, data, read_settings(settings), devices, checked_seed(seed), dataset)
    if out is None:
        out = (
            Path("lightning_logs")
            / f"{Path(data['path'][0]).stem.strip('*?_') or 'runs'}-{_key(recipe, surrogate)}"
            / "model"
        )
    recipe.logs = Path(out).resolve().with_name(f"{Path(out).resolve().name}_logs")
    return train_recipe(recipe, surrogate, Path(out), overwrite)


def train_recipe(recipe: Recipe, surrogate: str, out: Path, overwrite: bool = False) -> Model:
    """Run the stages, score the result beside kriging, and save both."""
    key = _key(recipe, surrogate)
    if not overwrite and made_with(out) == key:
        return load(out)
    if out.is_file() or (not overwrite and (out / MANIFEST).exists()):
        raise InputError(
            f"{out} {'is a file' if out.is_file() else 'holds another model'}. Choose another folder"
            + ("." if out.is_file() else ", or allow it with --overwrite.")
        )
    data = recipe.runs
    runs = data.ensemble
    if len(runs) < _LEAST_RUNS:
        raise InputError(f"{runs.source} has {len(runs)} usable runs, and training needs at least {_LEAST_RUNS}.")
    contenders: list[Surrogate] = [GaussianSurrogate.fit(runs, data.training)]
    if not contenders[0].scalings[SOLUTION].variance.any():
        raise InputError(
            f"{runs.source}: {', '.join(runs.spaces[SOLUTION].slices)} is the same in all runs, "
            "so sensors have nothing to read."
        )

    fallback = None
    if surrogate == "coupling" and len(runs) < _LEAST_FOR_NETWORKS:
        fallback = f"{len(runs)} runs are too few for a coupling"
    elif surrogate != "gaussian":
        results = [recipe.fit(stage) for stage in _stages(recipe, surrogate)]
        contenders.insert(0, load_surrogate(results[-1]))
    scores = held_out_scores(contenders, runs.select(data.held_out), _TRIALS.get(recipe.preset, 64))
    if "coupling" in scores and recipe.preset != "paper" and loses_to_kriging(scores, len(data.held_out)):
        fallback = "The coupling did not beat kriging on held-out runs"
    if fallback:
        warnings.warn(f"{runs.source}: {fallback}, so the model is kriging.", TrustWarning, stacklevel=3)

    kriging = GaussianSurrogate.fit(runs)
    notes = {
        "key": key,
        "runs": len(runs),
        "preset": recipe.preset,
        "request": data.request,
        "held_out": scores,
        "fallback": fallback,
    }
    if fallback or surrogate == "gaussian":
        save_surrogate(kriging, out, notes)
    else:
        save_surrogate(kriging, out / KRIGING, {"key": key, "request": data.request})
        save_surrogate(contenders[0], out, notes)
    return load(out)


def _stages(recipe: Recipe, surrogate: str) -> list[str]:
    return recipe.coupling_stages() if surrogate == "coupling" else ["fno"] * (surrogate == "fno")


def _key(recipe: Recipe, surrogate: str) -> str:
    if surrogate not in _SURROGATES:
        raise InputError(f"The surrogate is {surrogate!r}, but must be one of {', '.join(_SURROGATES)}.")
    configs = [recipe.config(stage) for stage in _stages(recipe, surrogate)]
    for config in configs:
        config["data"]["init_args"] = {
            key: value for key, value in config["data"]["init_args"].items() if key not in ("path", "folder")
        }
    return digest(surrogate, recipe.runs.identity, configs)


def _as_list(names: Any) -> list[str]:
    return [str(names)] if isinstance(names, str | Path) else [str(name) for name in names or ()]
