"""``fnc fit``, ``validate``, ``test`` and ``predict``: LightningCLI itself."""

import argparse
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from fnc_lightning.errors import InputError

__all__ = ["SUBCOMMANDS", "register", "run"]

SUBCOMMANDS = {
    "fit": "Train one stage from its config, with LightningCLI.",
    "validate": "Score a trained stage on held-out runs.",
    "test": "Score a trained stage on test cases, or run placement trials.",
    "predict": "Give a trained stage's codes or energies of all runs.",
}


def register(commands: Any) -> None:
    """For the help alone: LightningCLI parses their arguments."""
    for name, summary in SUBCOMMANDS.items():
        commands.add_parser(name, help=summary)


def run(arguments: list[str]) -> None:
    """Configs are read as people save them, are found among the shipped ones, and take ``--preset``."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-c", "--config", action="append", default=[], type=Path)
    parser.add_argument("--preset", default="full")
    parser.add_argument("--accelerator")
    try:
        own, rest = parser.parse_known_args(arguments[1:])
        configs = _configs(own.config, own.preset, _kind_of_energy(rest))
    except argparse.ArgumentError as error:
        raise InputError(f"{error}. See `fnc {arguments[0]} --help`.") from error
    options = [f"--config={json.dumps(config, default=str)}" for config in configs]
    options += [f"--trainer.accelerator={own.accelerator}"] * bool(own.accelerator)

    from fnc_lightning.tasks.optimisers import with_torch_optimiser
    from fnc_lightning.tasks.ranks import ending_with_parent
    from fnc_lightning.tasks.stage import Stage

    try:
        with ending_with_parent():
            Stage([arguments[0], *options, *with_torch_optimiser(rest)])
    except InputError as error:
        if own.config and str(error).startswith("Settings"):
            raise InputError(f"{', '.join(map(str, own.config))}: {error}") from error
        raise


def _configs(paths: list[Path], preset: str, flags: dict[str, Any]) -> list[dict[str, Any]]:
    """One for each file, and a last that states the energy's rate and steps."""
    from fnc_lightning.pipeline.configs import located, stage_config, stage_layers
    from fnc_lightning.tasks.energy_settings import as_used, flattened

    configs = [stage_config(located(path), preset) for path in paths]
    layers = [layer for path in paths for layer in stage_layers(located(path), preset)]
    settings = {name: value for config in (*configs, flags) for name, value in flattened(config).items()}
    return [*configs, as_used(settings, layers)]


def _kind_of_energy(arguments: list[str]) -> dict[str, Any]:
    """The flags on which its default rate and steps depend."""
    import yaml

    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    for name in ("energy", "objective", "perturbation", "whiten"):
        parser.add_argument(f"--model.{name}", f"--model.init_args.{name}", default=argparse.SUPPRESS)
    flags = {}
    for name, text in vars(parser.parse_known_args(arguments)[0]).items():
        with suppress(yaml.YAMLError):  # LightningCLI reports it.
            flags[name] = yaml.safe_load(text)
    return flags
