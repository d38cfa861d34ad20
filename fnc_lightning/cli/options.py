"""Options that several commands share."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

from fnc_lightning.errors import InputError

__all__ = ["add_command", "add_design", "add_noise", "add_out", "add_training", "count", "design_options", "noise_of"]

_DESIGN = ("goal", "candidates", "existing", "exclude", "min_spacing", "budget", "failure", "region", "bound", "seed")


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def add_command(commands: Any, name: str, run: Callable[[Namespace], None]) -> ArgumentParser:
    """A command whose help is the docstring of the function that runs it."""
    parser = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
    parser.add_argument("--seed", type=_seed, default=0, help="of all random numbers (default 0)")
    parser.set_defaults(run=run)
    return parser


def add_out(parser: ArgumentParser, name: str) -> None:
    parser.add_argument("--out", default=f"lightning_logs/{name}", help="where to write (default %(default)s)")


def add_training(parser: ArgumentParser, preset: str) -> None:
    parser.add_argument("--preset", choices=("quick", "full", "paper"), default=preset, help="default %(default)s")
    parser.add_argument("--devices", type=count, default=1, metavar="N", help="GPUs, or else CPU processes")
    parser.add_argument("--settings", metavar="FILE", help="YAML changes to the stages' configs")


def add_noise(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--noise",
        action="append",
        metavar="SIGMA",
        help="the sensors' standard deviation, or VAR=SIGMA,VAR=SIGMA for the variables that they read",
    )


def add_design(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("goal and constraints")
    group.add_argument("--goal", choices=("parameter", "solution", "joint"), help="default: the parameter, if any")
    group.add_argument("--candidates", metavar="FILE", help="the only sites allowed, with any cost and noise")
    group.add_argument("--existing", metavar="FILE", help="sensors that are installed already")
    group.add_argument("--exclude", action="append", metavar="FILE", help="GeoJSON polygons where no sensor may stand")
    group.add_argument("--exclude-box", dest="exclude", action="append", metavar="BOX", help="such as x=0:0.5,y=0.2:")
    group.add_argument("--min-spacing", type=float, metavar="D", help="least distance between sensors")
    group.add_argument("--budget", type=float, help="most that the new sensors may cost")
    group.add_argument("--failure", type=float, metavar="P", help="chance that a sensor fails")
    group.add_argument("--region", action="append", metavar="FILE|BOX", help="where the goal matters")
    group.add_argument("--bound", choices=("pce", "ace", "nmc"), help="refine positions with one of the paper's bounds")


def design_options(options: Namespace) -> Any:
    return {name: getattr(options, name) for name in _DESIGN}


def noise_of(options: Namespace) -> float | dict[str, float] | None:
    if options.noise is None:
        return None
    text = ",".join(options.noise)
    try:
        if "=" not in text:
            noise = float(text)
            if not 0 < noise < math.inf:
                raise InputError(
                    f"--noise is {text}, but must be a standard deviation above zero, in the data's units."
                )
            return noise
        return {name.strip(): float(value) for name, value in (item.split("=") for item in text.split(","))}
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"--noise is {text!r}, but must be one number such as 0.01, or such as u=0.01,v=0.1."
        ) from None


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)
