"""The command that takes a problem from start to end."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from fnc_lightning.cli.options import add_command, add_training, count
from fnc_lightning.cli.printing import print_table
from fnc_lightning.wording import with_error

__all__ = ["register"]

_RESULTS = {
    "report.html": "all results on one page",
    "figure.png": "one case under the adaptive design",
    "readings.csv": "that case's sensors and readings",
    "posterior.nc": "its posterior",
    "sensors.csv": "the batch layout",
    "scores.json": "the scores in full",
    "model": "for fnc place, infer and report",
}


def register(commands: Any) -> None:
    parser = add_command(commands, "run", _run)
    parser.add_argument("problem", metavar="PROBLEM", help="such as plume, or a folder of configs")
    add_training(parser, "quick")
    parser.add_argument(
        "--cases", type=count, metavar="N", help="to score on (default 50; fewer if adaptive with over 6 sensors)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a model of other settings in the folder")
    parser.add_argument("--out", metavar="DIR", help="where to write (default lightning_logs/PROBLEM)")


def _run(options: Namespace) -> None:
    """Simulate, train, place, infer and report on one problem. Start here: fnc run plume"""
    from fnc_lightning.pipeline.configs import problem_folder

    name = problem_folder(options.problem).name  # A wrong name is refused before the slow imports.
    out = Path(options.out or Path("lightning_logs", name))
    from fnc_lightning.pipeline.demonstration import demonstrate

    settings = {
        key: getattr(options, key)
        for key in ("preset", "devices", "settings", "cases", "overwrite", "seed", "accelerator")
    }
    scores = demonstrate(options.problem, out, **settings, say=partial(print, flush=True))
    groups = [group for group in ("parameter", "solution") if all(group in each for each in scores.values())]
    rows = [
        (method, each["cases"], *(with_error(each[group]) for group in groups), _coverage(each), each["unconverged"])
        for method, each in scores.items()
    ]
    header = ("method", "cases", *groups, "90% covers", "unconverged")
    print_table("\nUnexplained variance on fresh cases (lower is better):", header, rows)
    for file, meaning in _RESULTS.items():
        print(f"{out / file!s:{len(str(out)) + 15}} {meaning}")


def _coverage(scores: dict[str, Any]) -> str:
    shares = [own["coverage"] for own in scores["variables"].values() if own["coverage"] is not None]
    return f"{sum(shares) / len(shares):.0%}"
