"""``fnc fit``, ``validate``, ``test`` and ``predict``: LightningCLI itself."""

import argparse
import json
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
    from fnc_lightning.pipeline.configs import located, stage_config

    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("-c", "--config", action="append", default=[], type=Path)
    parser.add_argument("--preset", default="full")
    own, rest = parser.parse_known_args(arguments[1:])
    configs = [f"--config={json.dumps(stage_config(located(path), own.preset), default=str)}" for path in own.config]

    from fnc_lightning.tasks.ranks import ending_with_parent
    from fnc_lightning.tasks.stage import Stage

    try:
        with ending_with_parent():
            Stage([arguments[0], *configs, *rest])
    except InputError as error:
        if own.config and str(error).startswith("Settings"):
            raise InputError(f"{', '.join(map(str, own.config))}: {error}") from error
        raise
