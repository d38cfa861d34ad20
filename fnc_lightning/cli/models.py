"""Commands that make runs and models, and draw from models."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from fnc_lightning.cli.options import add_command, add_out, add_sensor, add_training, count, design_options, noise_of
from fnc_lightning.cli.printing import print_held_out
from fnc_lightning.errors import InputError
from fnc_lightning.wording import calibration_sentences

__all__ = ["register"]


def register(commands: Any) -> None:
    parser = add_command(commands, "simulate", _simulate, computes=False)
    parser.add_argument("simulator", metavar="PROBLEM", help="a problem, module:function, or a command in quotes")
    parser.add_argument("--count", type=count, required=True, metavar="N")
    parser.add_argument("--jobs", type=count, default=-1, metavar="N", help="runs at a time (default: one a core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster, on which to make the runs")
    parser.add_argument("--time-limit", type=float, default=3600, metavar="SECONDS", help="for one run (default 3600)")
    parser.add_argument("--overwrite", action="store_true", help="replace other runs in the file")
    add_out(parser, "runs.nc")

    _add_reading(add_command(commands, "inspect", _inspect, computes=False))

    parser = add_command(commands, "train", _train)
    _add_reading(parser)
    kinds = ("auto", "field", "coupling", "mixture", "gaussian", "fno")
    parser.add_argument(
        "--surrogate", choices=kinds, default="auto", help="auto, the default, keeps the best; gaussian is kriging"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace another model in the folder")
    parser.add_argument("--out", metavar="MODEL", help="the model's folder (default: a new one in lightning_logs)")
    add_training(parser, "full")

    parser = add_command(commands, "calibrate", _calibrate)
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("readings", metavar="READINGS", help="past readings, of as many cases as there are")
    add_sensor(parser, discounts=False)
    parser.add_argument("--truth", metavar="FILE", help="a column case, and the hidden values that are known")
    parser.add_argument("--overwrite", action="store_true", help="replace another model in the folder")
    parser.add_argument("--out", metavar="MODEL2", help="the new model's folder (default: one in lightning_logs)")

    parser = add_command(commands, "sample", _sample)
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument(
        "--given", nargs="+", metavar="FILE|VAR=VALUE", help="parameter or conditions: NetCDF, or numbers"
    )
    parser.add_argument("--count", type=count, default=100, metavar="N")
    parser.add_argument("--at", metavar="FILE", help="positions, in place of the training coordinates")
    add_out(parser, "samples.nc")

    parser = add_command(commands, "density", _density)
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("runs", metavar="RUNS")
    add_out(parser, "density.csv")


def _add_reading(parser: ArgumentParser) -> None:
    parser.add_argument(
        "runs", nargs="+", metavar="RUNS", help="NetCDF, Zarr, NPZ, HDF5, mesh, CSV or Parquet files, or a pattern"
    )
    names: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument("--solution", **names, required=True, metavar="VAR", help="what sensors read")
    parser.add_argument("--parameter", **names, metavar="VAR", help="what is hidden")
    parser.add_argument("--condition", **names, metavar="VAR", help="what is known when sensors are read, such as wind")
    parser.add_argument("--run-dim", **names, metavar="DIM", help="the dimensions that count runs, if not evident")
    parser.add_argument("--coordinates", **names, metavar="VAR", help="variables that hold the points' positions")
    parser.add_argument("--periodic", **names, metavar="DIM[=PERIOD]", help="axes that wrap around")
    parser.add_argument("--series-dim", metavar="DIM", help="a dimension all along which each sensor reads")
    parser.add_argument("--transform", **names, metavar="VAR=KIND", help="auto, none, log or asinh")
    parser.add_argument(
        "--bounds", **names, metavar="VAR=LOW:HIGH", help="the range of results; an end may be left open"
    )
    parser.add_argument("--categorical", **names, metavar="VAR", help="variables whose numbers stand for classes")
    parser.add_argument("--circular", **names, metavar="VAR[=PERIOD]", help="variables that are directions")
    parser.add_argument("--weights", metavar="VAR", help="how much each point counts, in place of its area")


def _inspect(options: Namespace) -> None:
    """Say what train would read from runs, and train nothing."""
    from fnc_lightning.io.runs.options import RunOptions
    from fnc_lightning.io.runs.prepared import prepared_runs
    from fnc_lightning.pipeline.inspection import describe_runs

    request = RunOptions.from_dict({name: getattr(options, name) for name in RunOptions.names()})
    print(describe_runs(prepared_runs(options.runs, request)[1]))


def _simulate(options: Namespace) -> None:
    """Run a simulator many times, into one NetCDF file."""
    from fnc_lightning.pipeline.simulation import simulate

    settings = {
        name: getattr(options, name) for name in ("seed", "out", "jobs", "time_limit", "overwrite", "scheduler")
    }
    print(f"Wrote {simulate(options.simulator, options.count, **settings)} runs to {options.out}")


def _train(options: Namespace) -> None:
    """Learn a model from runs, and score it beside kriging."""
    from fnc_lightning.pipeline.training import train

    model = train(
        **{name: value for name, value in vars(options).items() if name != "run"}, say=partial(print, flush=True)
    )
    print_held_out(model.held_out or {})
    print(f"{model.summary}\nIt is in {model.folder}")


def _calibrate(options: Namespace) -> None:
    """Learn how real readings differ from the simulator's, and write a model that allows for it."""
    noise = noise_of(options)
    from fnc_lightning.pipeline.calibrating import PLOT
    from fnc_lightning.pipeline.model import load

    model = load(options.model, options.accelerator)
    settings = design_options(options) | {"overwrite": options.overwrite}
    model = model.calibrate(options.readings, noise, options.truth, options.out, **settings)
    print("The calibration:", *calibration_sentences(model.calibration or {}), sep="\n- ")
    print(f"The calibrated model is in {model.folder}, with readings against predictions in {PLOT}")


def _sample(options: Namespace) -> None:
    """Draw runs from a model: all variables, or the solutions for a given parameter."""
    from fnc_lightning.io.atomic import write_netcdf
    from fnc_lightning.io.layout_files import check_output
    from fnc_lightning.pipeline.model import load

    check_output(options.out)
    model = load(options.model, options.accelerator)
    settings = {"count": options.count, "at": options.at, "seed": options.seed}
    write_netcdf(
        options.out, model.forward(_parameter(options.given), **settings) if options.given else model.sample(**settings)
    )
    print(f"Wrote {options.count} samples to {options.out}")


def _density(options: Namespace) -> None:
    """Give the model's unnormalised log density of each run."""
    from fnc_lightning.io.atomic import write_text
    from fnc_lightning.pipeline.model import load

    densities = load(options.model, options.accelerator).log_density(options.runs)
    write_text(options.out, "run,log_density\n" + "".join(f"{run},{each:.7g}\n" for run, each in enumerate(densities)))
    print(f"Wrote {len(densities)} log densities to {options.out}")


def _parameter(items: list[str]) -> Any:
    import xarray as xr

    try:
        if len(items) == 1 and "=" not in items[0]:
            return xr.load_dataset(items[0], engine="netcdf4")
        return {
            name: [_number_or_class(each) for each in values.split(",")]
            for name, values in (item.split("=") for item in items)
        }
    except (ValueError, OSError) as error:
        raise InputError(f"--given {' '.join(items)}: neither a NetCDF file nor VAR=VALUE pairs ({error}).") from error


def _number_or_class(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return {"true": 1.0, "false": 0.0}.get(text.lower(), text)
