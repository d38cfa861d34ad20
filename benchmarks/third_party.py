"""Default flags on third-party simulators' runs, scored on their test files.

python benchmarks/third_party.py FOLDER [TASK...] [--seeds 0 1 2] [--validate]

FOLDER holds NAME.nc and NAME_test.nc for each task. Finished models are kept in --out, so a stopped job resumes.
"""

import argparse
import json
import time
from dataclasses import dataclass, field
from pathlib import Path

import xarray as xr

import fnc_lightning as fnc


@dataclass(frozen=True)
class Task:
    file: str
    read: str
    hidden: tuple[str, ...]
    sensors: int
    noise: float
    options: dict = field(default_factory=dict)


SERIES = {"series_dim": "time"}
TASKS = {
    "chama_plume": Task("chama_plume", "c", ("source_x", "source_y", "rate"), 8, 1e-6),
    "ltown_leak": Task("ltown_leak", "pressure", ("leak_x", "leak_y", "leak_flow"), 10, 0.02),
    "net3_contaminant": Task("net3_contaminant", "c", ("source_x", "source_y"), 5, 0.1, SERIES),
    "net3_node": Task("net3_contaminant", "c", ("source_node",), 5, 0.1, SERIES | {"categorical": "source_node"}),
    "freyberg": Task("freyberg", "head", ("log10_k", "river_gain"), 13, 0.05),
}
VALIDATION_RUNS = 500


def runs_of(name, options):
    """For training and for scoring."""
    runs, test = (options.folder / f"{TASKS[name].file}{suffix}.nc" for suffix in ("", "_test"))
    if not options.validate:
        return runs, test
    whole = xr.load_dataset(runs)
    return whole.isel(run=slice(VALIDATION_RUNS, None)), whole.isel(run=slice(VALIDATION_RUNS))


def trained(name, seed, options):
    task, out = TASKS[name], options.out / f"{name}-{options.surrogate}-{seed}{'-validate' * options.validate}"
    roles = {"solution": task.read, "parameter": task.hidden} | task.options
    return fnc.train(runs_of(name, options)[0], out=out, surrogate=options.surrogate, seed=seed, **roles)


def measure(name, seed, options):
    task, test, began = TASKS[name], runs_of(name, options)[1], time.perf_counter()
    model = trained(name, seed, options)
    ready = time.perf_counter()
    layout = model.place(task.sensors, task.noise)
    placed = time.perf_counter()
    layout.to_csv(model.folder / "layout.csv")
    scores = model.evaluate(test, task.noise, layout=layout)
    seconds = {"train": ready - began, "place": placed - ready, "evaluate": time.perf_counter() - placed}
    return {
        "task": name,
        "seed": seed,
        "model": model.description,
        "error": scores["parameter"]["unexplained_variance"],
        "forecast": float(layout.expected_error[-1]),
        "warned": scores["warned"],
        "cases": scores["cases"],
        "seconds": seconds,
        "variables": scores["variables"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--surrogate", default="auto")
    parser.add_argument("--validate", action="store_true", help="Score on training runs set aside, as for tuning.")
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/third_party"))
    options = parser.parse_args()
    for seed in options.seeds:
        for name in options.tasks:
            rounded = json.loads(json.dumps(measure(name, seed, options)), parse_float=lambda x: round(float(x), 4))
            print(json.dumps(rounded), flush=True)
