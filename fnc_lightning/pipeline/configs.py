"""The shipped LightningCLI configs, and the presets on top of them."""

import importlib
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fnc_lightning.errors import InputError
from fnc_lightning.io.text import read_yaml
from fnc_lightning.tasks.energy_settings import VERSION, without_defaults

__all__ = [
    "CONFIGS",
    "FILE_CONFIGS",
    "located",
    "make_datamodule",
    "merge",
    "problem_folder",
    "problem_names",
    "read_settings",
    "stage_config",
    "stage_layers",
]

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds them inside the package, and a checkout beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
FILE_CONFIGS = CONFIGS / "file"
_STAGES = ("inr", "inr_solution", "inr_parameter", "ebm", "field", "fno", "fno_oracle", "bed")


def problem_names() -> list[str]:
    return sorted(path.parent.name for path in CONFIGS.glob("*/data.yaml") if path.parent != FILE_CONFIGS)


def problem_folder(problem: str) -> Path:
    """A shipped problem's configs, or a user's own folder of them."""
    if problem in problem_names():
        return CONFIGS / problem
    if (Path(problem) / "ebm.yaml").is_file():
        return Path(problem).resolve()
    raise InputError(
        f"There is no problem {problem!r}. Choose from {', '.join(problem_names())}, or name a folder of configs."
    )


def located(path: str | Path) -> Path:
    """A path under ``configs/`` that does not exist stands for the shipped file."""
    path = Path(path)
    shipped = CONFIGS.joinpath(*path.parts[1:])
    if path.exists() or path.parts[:1] != ("configs",):
        return path
    if not shipped.is_file() and (others := sorted(each.name for each in shipped.parent.glob("*.yaml"))):
        raise InputError(f"{path} does not exist. The shipped configs in {path.parent} are {', '.join(others)}.")
    return shipped if shipped.is_file() else path


def stage_config(path: Path, preset: str) -> dict[str, Any]:
    """A stage's config file with a preset applied. The file's name says which stage it is."""
    return merge(*stage_layers(path, preset))


def stage_layers(path: Path, preset: str) -> list[dict[str, Any]]:
    """What `stage_config` merges: the file's bases, the file, and the preset's entries."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # A config may name the user's own classes.
    presets = read_yaml(CONFIGS / "presets.yaml")
    layers = _with_bases(path)
    config = merge(*layers)
    if preset not in presets:
        raise InputError(f"The preset is {preset!r}, but must be one of {', '.join(presets)}.")
    own = path.with_name(f"{preset}.yaml")
    simulated = "class_path" in str(config.get("data")) and "FileDataModule" not in str(config["data"])
    entries = dict.fromkeys(["problem"] * simulated + [path.stem.split("_")[0], path.stem])
    for changes in (presets[preset], read_yaml(own) if own.is_file() else {}):
        layers += [_by_stage(changes).get(entry, {}) for entry in entries]
    return layers


def _with_bases(path: Path) -> list[dict[str, Any]]:
    """A config after the files under its ``base``, with a folder of logs named after its own."""
    config = _read_config(path)
    if not (bases := config.pop("base", None)):
        return [config]
    files = [path.parent / name if (path.parent / name).is_file() else located(name) for name in np.atleast_1d(bases)]
    logs = {"trainer": {"default_root_dir": f"lightning_logs/{path.resolve().parent.name}/{path.stem}"}}
    return [logs, *map(_read_config, files), config]


def _read_config(path: Path) -> dict[str, Any]:
    config = read_yaml(path)
    return without_defaults(config) if path.resolve() == CONFIGS / "stages/ebm.yaml" else config


def _by_stage(changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """A version at the top of a preset or of settings holds for every stage in them."""
    if VERSION not in changes:
        return changes
    stages = {stage: own for stage, own in changes.items() if stage != VERSION}
    version = {VERSION: changes[VERSION]}
    return {stage: merge(version, own) if isinstance(own, Mapping) else own for stage, own in stages.items()}


def read_settings(settings: str | Path | Mapping[str, Any] | None) -> Mapping[str, Any]:
    """A user's changes to the configs, by stage, perhaps from a file."""
    source = settings if isinstance(settings, str | Path) else "settings"
    changes = _by_stage(read_yaml(located(settings)) if isinstance(settings, str | Path) else settings or {})
    for stage, own in changes.items():
        if not re.fullmatch(rf"{'|'.join(_STAGES)}|inr_parameter_\d+", str(stage)) or not isinstance(own, Mapping):
            raise InputError(
                f"{source}: {stage!r} is not a stage with settings under it. Stages are {', '.join(_STAGES)}."
            )
    return changes


def make_datamodule(config: Mapping[str, Any]) -> Any:
    class_path = config["data"]["class_path"]
    module, name = class_path.rsplit(".", 1)
    try:
        return getattr(importlib.import_module(module), name)(**config["data"].get("init_args", {}))
    except (ImportError, AttributeError, TypeError) as error:
        raise InputError(f"Cannot make the DataModule {class_path}: {error}.") from error


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings, where later layers win."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
            merged[key] = merge(merged[key], value) if nested else value
    return merged
