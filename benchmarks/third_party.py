"""Default flags on third-party simulators' runs, scored on their test files.

python benchmarks/third_party.py FOLDER [TASK...] [--seeds 0 1 2] [--validate] [--ablate]

FOLDER holds NAME.nc and NAME_test.nc for each task, which the scripts in benchmarks/tasks make. Finished models are
kept in --out, so a stopped job resumes.
"""

import argparse
import json
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import xarray as xr

import fnc_lightning as fnc
from fnc_lightning.pipeline.arguments import make_planner
from fnc_lightning.surrogates.amortised.refinement import Refined


@dataclass(frozen=True)
class Task:
    file: str
    read: str
    hidden: tuple[str, ...]
    sensors: int
    noise: float
    options: dict = field(default_factory=dict)
    windows: tuple[int, ...] = (1,)
    runs: int | None = None

    @property
    def roles(self):
        return {"solution": self.read, "parameter": self.hidden} | self.options


SERIES = {"series_dim": "time"}
WIND = {"condition": ("wind_direction", "wind_speed")}
LOAD = {"condition": ("demand_level", "solar_level")}
LEAK = ("source_x", "source_y", "rate")
TASKS = {
    "chama_plume": Task("chama_plume", "c", LEAK, 8, 1e-6),
    "ltown_leak": Task("ltown_leak", "pressure", ("leak_x", "leak_y", "leak_flow"), 10, 0.02),
    "net3_contaminant": Task("net3_contaminant", "c", ("source_x", "source_y"), 5, 0.1, SERIES),
    "net3_node": Task("net3_contaminant", "c", ("source_node",), 5, 0.1, SERIES | {"categorical": "source_node"}),
    "freyberg": Task("freyberg", "head", ("log10_k", "river_gain"), 13, 0.05),
    "chama_windy": Task("chama_windy", "c", LEAK, 8, 0.2, WIND, (1, 8)),
    "grid_load": Task("grid_load", "voltage", ("load_x", "load_y", "load_size"), 8, 0.001, LOAD, (1, 8)),
}
TASKS["chama_windy_300"] = replace(TASKS["chama_windy"], runs=300)
TASKS["chama_plume_told"] = replace(TASKS["chama_plume"], options=WIND)
TASKS["ltown_leak_told"] = replace(TASKS["ltown_leak"], options={"condition": ("tank_level", "pump_on")})
VALIDATION_RUNS = 500


def runs_of(name, options):
    """For training and for scoring."""
    task = TASKS[name]
    runs, test = (options.folder / f"{task.file}{suffix}.nc" for suffix in ("", "_test"))
    if task.runs:
        return xr.load_dataset(runs).isel(run=slice(task.runs)), test
    if not options.validate:
        return runs, test
    whole = xr.load_dataset(runs)
    return whole.isel(run=slice(VALIDATION_RUNS, None)), whole.isel(run=slice(VALIDATION_RUNS))


def trained(name, seed, options):
    out = options.out / f"{name}-{options.surrogate}-{seed}{'-validate' * options.validate}"
    return fnc.train(runs_of(name, options)[0], out=out, surrogate=options.surrogate, seed=seed, **TASKS[name].roles)


def measure(name, seed, windows, options):
    task = TASKS[name]
    test = runs_of(name, options)[1]
    times = [time.perf_counter()]
    model = trained(name, seed, options)
    times.append(time.perf_counter())
    layout = model.place(task.sensors, task.noise, windows=windows)
    times.append(time.perf_counter())
    layout.to_csv(model.folder / ("layout.csv" if windows == 1 else f"layout_{windows}.csv"))
    scores = model.evaluate(test, task.noise, layout=layout, windows=windows)
    times.append(time.perf_counter())
    figures = ("unexplained_variance", "coverage", "coverage_weak", "coverage_strong", "accuracy")
    return {
        "task": name,
        "seed": seed,
        "windows": windows,
        "model": model.description,
        "error": scores["parameter"]["unexplained_variance"],
        "error_se": scores["parameter"]["unexplained_variance_se"],
        "forecast": float(layout.expected_error[-1]),
        "warned": scores["warned"],
        "cases": scores["cases"],
        "seconds": dict(zip(("train", "place", "evaluate"), np.diff(times))),
        "variables": {
            name: {key: own[key] for key in figures if own.get(key)} for name, own in scores["variables"].items()
        },
    } | (without_each_route(model, task, test, layout) if options.ablate else {})


def by_network_alone(conditional, refinement, evidence):
    whole = SimpleNamespace(network=refinement.network, weights=1 + 0 * refinement.weights)
    return Refined(conditional, whole, evidence)


def without_each_route(model, task, test, layout):
    """The error, or the forecast, with one special route taken away."""

    def error(sensors):
        return model.evaluate(test, task.noise, layout=sensors)["parameter"]["unexplained_variance"]

    planner = make_planner(model._surrogate, task.noise)
    figures = {"forecast_without_exponent": planner.error(layout.sites)}
    with mock.patch("fnc_lightning.design.planner._OVERCONFIDENT", np.inf):
        plain = planner.describe(planner.optimise(task.sensors))
    same = sorted(plain.positions.tolist()) == sorted(layout.positions.tolist())
    figures["without_cross_fitting"] = "the same layout" if same else error(plain)
    with mock.patch("fnc_lightning.surrogates.amortised.cache.Refined", by_network_alone):
        figures["without_blend"] = error(layout)
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "tasks", nargs="*", default=[name for name in TASKS if name != "freyberg"], help=", ".join(TASKS)
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--surrogate", default="auto")
    parser.add_argument("--validate", action="store_true", help="Score on training runs set aside, as for tuning.")
    parser.add_argument("--ablate", action="store_true", help="Also score with each special route taken away.")
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/third_party"))
    options = parser.parse_args()
    for seed in options.seeds:
        for name in options.tasks:
            for windows in TASKS[name].windows:
                result = json.dumps(measure(name, seed, windows, options))
                print(json.dumps(json.loads(result, parse_float=lambda text: round(float(text), 4))), flush=True)
