"""The energy's rate and steps: their defaults, and what they mean in configs without ``config_version: 2``.

Up to release 1.1, a config gave them for perturbed runs. Where negatives come from the mixture, the module then
multiplied both. Now it uses what it is given, and such configs are translated before it sees them.
"""

import copy
import functools
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from fnc_lightning.errors import InputError

__all__ = [
    "RATE",
    "STEPS",
    "VERSION",
    "as_used",
    "as_written_in_1_1",
    "default_rate",
    "draws_from_mixture",
    "flattened",
    "without_defaults",
]

VERSION = "config_version"
RATE = "model.learning_rate"
STEPS = "data.steps_per_epoch"
_FOR_PERTURBED_RUNS = {RATE: 1e-3, STEPS: 100}
# The mixture has the runs' own means and covariances, so the network starts on a plateau, which a low rate does not
# leave before patience ends.
_FACTORS = {"mixture": {RATE: 10, STEPS: 3}, "gated": {RATE: 3, STEPS: 5}}


def draws_from_mixture(arguments: Mapping[str, Any]) -> bool:
    """Whether an `EBMModule` with these arguments takes its negatives from the mixture."""
    by_discrepancy = arguments.get("objective", "energy_discrepancy") == "energy_discrepancy"
    # The gated energy's blur needs whitened latents.
    possible = arguments.get("whiten", True) or arguments.get("energy", "mixture") == "mixture"
    return bool(by_discrepancy and possible and not arguments.get("perturbation"))


def default_rate(arguments: Mapping[str, Any]) -> float:
    return _FOR_PERTURBED_RUNS[RATE] * _factor(arguments, RATE)


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """By names such as `RATE`, whichever of the parser's spellings a config has."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}".replace(".init_args.", ".")] = value
    return flat


def without_defaults(shipped: dict[str, Any]) -> dict[str, Any]:
    """The shipped stage states the defaults of its own energy. Whoever builds on it with another gets that one's."""
    config = copy.deepcopy(shipped)
    for name, default in _FOR_PERTURBED_RUNS.items():
        section, key = name.split(".")
        if config[section]["init_args"].get(key) == default * _factor(config["model"]["init_args"], name):
            del config[section]["init_args"][key]
    if not flattened(config).keys() & {RATE, STEPS}:
        del config[VERSION]
    return config


def as_used(settings: Mapping[str, Any], layers: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A last layer that states the rate and steps of an energy's stage. It says what it translated.

    Args:
        settings: All layers together, `flattened`.
        layers: The configs that they came from, in order.
    """
    if unknown := [layer[VERSION] for layer in layers if layer.get(VERSION, 2) != 2]:
        raise InputError(f"Settings were refused: {VERSION} is {unknown[0]!r}, but this release knows only 2.")
    stated: dict[str, Any] = {VERSION: 2}
    if not _is_energy(settings.get("model.class_path")):
        return stated
    arguments = {name.removeprefix("model."): value for name, value in settings.items()}
    for name, default in _FOR_PERTURBED_RUNS.items():
        setters = [layer for layer in layers if name in flattened(layer)]
        if setters and setters[-1].get(VERSION) == 2:
            continue
        written = settings.get(name, default)
        with suppress(ValueError):  # The parser would take a number in quotes.
            written = float(written) if name == RATE and isinstance(written, str) else written
        if not isinstance(written, int | float):  # The parser deals with it.
            continue
        used = written * _factor(arguments, name)
        section, key = name.split(".")
        if section == "model" or "data.class_path" in settings:
            stated[section] = {"init_args": {key: used}}
        if setters and used != written:
            _say_once(f"The energy's {key} is {used:g}, since settings without `{VERSION}: 2` give {written:g}.")
    return stated


def as_written_in_1_1(model: dict[str, Any], loading: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The module's config and the DataModule's arguments before `as_used`, by which old checkpoints are named."""
    if not _is_energy(model["class_path"]):
        return model, loading
    arguments = model["init_args"]
    rate = arguments.get("learning_rate")
    rate = _FOR_PERTURBED_RUNS[RATE] if rate is None else float(f"{rate / _factor(arguments, RATE):.12g}")
    steps = loading["steps_per_epoch"] and loading["steps_per_epoch"] // _factor(arguments, STEPS)
    return model | {"init_args": arguments | {"learning_rate": rate}}, loading | {"steps_per_epoch": steps}


def _factor(arguments: Mapping[str, Any], name: str) -> int:
    factors = _FACTORS.get(str(arguments.get("energy", "mixture")), {})
    return factors.get(name, 1) if draws_from_mixture(arguments) else 1


@functools.cache
def _say_once(note: str) -> None:
    print(note, file=sys.stderr)


def _is_energy(class_path: Any) -> bool:
    """Also a user's subclass."""
    try:
        return "EBMModule" in [kind.__name__ for kind in pkgutil.resolve_name(class_path).__mro__]
    except (ImportError, AttributeError, TypeError, ValueError):  # The parser reports these.
        return class_path == "EBMModule"
