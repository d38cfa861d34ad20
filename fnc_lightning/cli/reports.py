"""The command that writes the HTML report."""

from argparse import Namespace
from typing import Any

from fnc_lightning.cli.options import add_command, add_design, add_out, add_sensor, count, design_options, noise_of

__all__ = ["register"]


def register(commands: Any) -> None:
    parser = add_command(commands, "report", _report)
    parser.add_argument("model", metavar="MODEL")
    add_sensor(parser)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--layout", metavar="FILE", help="fixed sensors (default: the readings' positions)")
    which.add_argument("--sensors", type=count, metavar="K", help="how many to place")
    parser.add_argument("--readings", metavar="FILE", help="whose posterior to show")
    parser.add_argument("--runs", metavar="FILE", help="runs that the model was not trained on, to score the layout")
    parser.add_argument("--cases", type=count, default=50, metavar="N", help="use at most N of them (default 50)")
    add_out(parser, "report.html")
    add_design(parser)


def _report(options: Namespace) -> None:
    """Write one HTML page on a layout, a posterior and their scores."""
    noise = noise_of(options)
    from fnc_lightning.io.layout_files import check_output
    from fnc_lightning.pipeline.model import load
    from fnc_lightning.pipeline.reporting import write_report

    settings = {name: getattr(options, name) for name in ("layout", "sensors", "readings", "runs", "cases")}
    check_output(options.out)
    write_report(load(options.model, options.accelerator), options.out, noise, **settings, **design_options(options))
    print(f"Wrote {options.out}")
