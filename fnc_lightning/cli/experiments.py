"""Commands that repeat the paper's experiments."""

from argparse import ArgumentParser, Namespace
from typing import Any

from fnc_lightning.cli.options import add_command, add_training, count
from fnc_lightning.cli.printing import print_table

__all__ = ["register"]

_METHODS = ("coupling", "mixture", "fno", "oracle")


def register(commands: Any) -> None:
    parser = _add_problem(add_command(commands, "benchmark", _benchmark))
    parser.add_argument(
        "--methods", nargs="+", choices=_METHODS, default=_METHODS, help="beside kriging (default: all)"
    )

    summary = "Repeat one of the paper's studies."
    studies = commands.add_parser("study", help=summary, description=summary).add_subparsers(
        metavar="STUDY", required=True
    )
    parser = _add_problem(add_command(studies, "latent-size", _latent_size))
    parser.add_argument("--sizes", nargs="+", type=count, default=(8, 16, 32, 48, 64), metavar="N")
    parser.add_argument("--threshold", type=float, default=0.01, help="on the relative error (default %(default)s)")
    parser = _add_problem(add_command(studies, "data-share", _data_share))
    parser.add_argument("--shares", nargs="+", type=float, default=(0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0), metavar="S")
    parser.add_argument(
        "--tolerance", type=float, default=0.05, help="the least gain that counts (default %(default)s)"
    )
    parser = _add_problem(add_command(studies, "sensors", _sensors))
    parser.add_argument("--cases", type=count, default=50, metavar="N")


def _add_problem(parser: ArgumentParser) -> ArgumentParser:
    parser.add_argument("problem", metavar="PROBLEM", help="a shipped problem, or a folder of configs")
    parser.add_argument("--out", metavar="DIR", help="default lightning_logs/PROBLEM-PRESET")
    add_training(parser, "full")
    return parser


def _recipe(options: Namespace) -> Any:
    from fnc_lightning.pipeline.configs import problem_folder

    configs = problem_folder(options.problem)
    from fnc_lightning.pipeline.recipe import Recipe

    out = options.out or f"lightning_logs/{configs.name}-{options.preset}"
    return Recipe.for_problem(
        configs, out, options.preset, options.settings, options.devices, options.seed, options.accelerator
    )


def _benchmark(options: Namespace) -> None:
    """Compare the coupling, the mixture, neural operators and kriging under every design."""
    recipe = _recipe(options)
    from fnc_lightning.pipeline.benchmark import benchmark

    benchmark(recipe, options.methods, lambda text: print(text, flush=True))
    print(f"\n{(recipe.logs / 'benchmark.md').read_text(encoding='utf-8')}\nWrote {recipe.logs}")


def _latent_size(options: Namespace) -> None:
    """INR error against latent size, and the smallest size under a threshold."""
    _study(options, "latent_size", options.sizes, options.threshold)


def _data_share(options: Namespace) -> None:
    """INR error on growing shares of the runs, until it settles."""
    _study(options, "data_share", options.shares, options.tolerance)


def _sensors(options: Namespace) -> None:
    """Posterior error against the number of sensors."""
    _study(options, "sensor_count", options.cases)


def _study(options: Namespace, name: str, *arguments: Any) -> None:
    recipe = _recipe(options)
    from fnc_lightning.pipeline import studies

    rows = getattr(studies, name)(recipe, *arguments)
    print_table(
        f"Wrote {recipe.logs}", [key.replace("_", " ") for key in rows[0]], [list(row.values()) for row in rows]
    )
