"""Options that several commands share."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

from fnc_lightning.devices import ACCELERATORS
from fnc_lightning.errors import InputError

__all__ = [
    "add_command",
    "add_design",
    "add_goal",
    "add_out",
    "add_sensor",
    "add_training",
    "count",
    "design_options",
    "noise_of",
]

_BY_VARIABLE = ("detection_limit", "bias")
_GOAL = ("goal", "region", "existing", "failure", "windows", "conditions")
_SITE = ("candidates", "exclude", "min_spacing", "budget", "bound", "route_length", "start")
_DESIGN = (*_GOAL, *_SITE, "footprint", "discount", "seed")


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


def add_command(commands: Any, name: str, run: Callable[[Namespace], None], computes: bool = True) -> ArgumentParser:
    """A command whose help is the docstring of the function that runs it."""
    parser = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
    parser.add_argument("--seed", type=_seed, default=0, help="of all random numbers (default 0)")
    if computes:
        parser.add_argument(
            "--accelerator", choices=ACCELERATORS, default="auto", help="auto, the default, is a GPU if any"
        )
    parser.set_defaults(run=run)
    return parser


def add_out(parser: ArgumentParser, name: str) -> None:
    parser.add_argument("--out", default=f"lightning_logs/{name}", help="where to write (default %(default)s)")


def add_training(parser: ArgumentParser, preset: str) -> None:
    parser.add_argument("--preset", choices=("quick", "full", "paper"), default=preset, help="default %(default)s")
    parser.add_argument("--devices", type=count, default=1, metavar="N", help="GPUs, or else CPU processes")
    parser.add_argument("--settings", metavar="FILE", help="YAML changes to the stages' configs")


def add_sensor(parser: ArgumentParser, discounts: bool = True) -> None:
    group = parser.add_argument_group("the sensors", "VAR=...,VAR=... gives each variable its own.")
    group.add_argument("--noise", action="append", metavar="SIGMA", help="standard deviation: 0.1, 5%% or 0.1+5%%")
    group.add_argument("--detection-limit", action="append", metavar="L", help="below which they read only <L")
    group.add_argument("--bias", action="append", metavar="SIGMA", help="an error that all readings of a sensor share")
    group.add_argument("--footprint", metavar="RADIUS", help="of a disc whose mean they read")
    if discounts:
        group.add_argument("--no-discount", dest="discount", action="store_false", help="use implausible readings too")


def add_goal(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the goal")
    kinds = "variables, or parameter (the default, if any), solution, joint or detection"
    group.add_argument("--goal", nargs="+", metavar="VAR", help=kinds)
    group.add_argument(
        "--threshold", action="append", metavar="T", help='for detection: the value to reach, or "<46" for a drop'
    )
    group.add_argument("--windows", type=count, metavar="N", help="how often the sensors will be read for one cause")
    group.add_argument("--conditions", metavar="FILE", help="a table of those to expect (default: the runs')")
    group.add_argument("--region", action="append", metavar="FILE|BOX", help="where the goal matters")
    group.add_argument("--existing", metavar="FILE", help="sensors that are installed already")
    group.add_argument("--failure", type=float, metavar="P", help="chance that a sensor fails")


def add_design(parser: ArgumentParser) -> None:
    add_goal(parser)
    group = parser.add_argument_group("where sensors may stand", "Lengths are in the data's units, or such as 500km.")
    group.add_argument("--candidates", metavar="FILE", help="the only sites allowed, with any cost and noise")
    group.add_argument("--exclude", action="append", metavar="FILE", help="GeoJSON polygons where no sensor may stand")
    group.add_argument("--exclude-box", dest="exclude", action="append", metavar="BOX", help="such as x=0:0.5,y=0.2:")
    group.add_argument("--min-spacing", metavar="D", help="least distance between sensors")
    group.add_argument("--budget", type=float, help="most that the new sensors may cost")
    group.add_argument("--route-length", metavar="L", help="most that one instrument may travel between the sites")
    group.add_argument(
        "--start",
        nargs="+",
        metavar="X",
        help="of that route: coordinates in the layout's order, x=1 y=2, or a station",
    )
    group.add_argument("--bound", choices=("pce", "ace", "nmc"), help="refine positions with one of the paper's bounds")


def design_options(options: Namespace) -> Any:
    """Those of them that the command has."""
    given = {name: each for name, each in vars(options).items() if name in _DESIGN}
    if (start := given.get("start")) and all("=" in each for each in start):
        given["start"] = dict(each.split("=", 1) for each in start)
    if "threshold" in vars(options):
        from fnc_lightning.sensors.threshold import split_thresholds

        given["threshold"] = split_thresholds(options.threshold)
    return given | {
        name: _by_variable(name, each, float) for name, each in vars(options).items() if name in _BY_VARIABLE
    }


def noise_of(options: Namespace) -> Any:
    noise = _by_variable("noise", options.noise, lambda text: text if "%" in text else float(text))
    if isinstance(noise, float) and not 0 < noise < math.inf:
        raise InputError(f"--noise is {noise:g}, but must be a standard deviation above zero, in the data's units.")
    return noise


def _by_variable(name: str, items: list[str] | None, parse: Callable[[str], Any]) -> Any:
    if items is None:
        return None
    text = ",".join(items)
    try:
        if "=" not in text:
            return parse(text)
        return {variable.strip(): parse(value) for variable, value in (item.split("=") for item in text.split(","))}
    except ValueError:
        raise InputError(
            f"--{name.replace('_', '-')} is {text!r}, but must be one number such as 0.01, or such as u=0.01,v=0.1."
        ) from None


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**32 - 1}")
    return int(text)
