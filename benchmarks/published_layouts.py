"""Our layouts beside published ones and an integer program's, on the same test runs.

python benchmarks/published_layouts.py FOLDER [battledim] [pyemu] [detection]

It uses the models of third_party.py, and trains those that are missing.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.optimize import LinearConstraint, milp
from third_party import TASKS, trained

from fnc_lightning.wording import with_error

PUBLISHED = {
    "battledim": ("ltown_leak", "ltown_battledim_layout.csv", 33, "parameter"),
    "pyemu": ("freyberg", "freyberg_pyemu_layout.csv", 13, "river_gain"),
}
THRESHOLDS = {"chama_plume": 1e-4, "net3_contaminant": 1.0}
DETECTORS = 5
PROGRAM_RUNS = 600


def published(options, name, file, sensors, goal):
    model = trained(name, options.seed, options)
    task = TASKS[name]
    for whose, layout in {file: options.folder / file, "ours": model.place(sensors, task.noise, goal=goal)}.items():
        scores = model.evaluate(options.folder / f"{name}_test.nc", task.noise, layout=layout, cases=options.cases)
        figures = scores["variables"].get(goal) or scores[goal]
        print(f"{name}, {whose}: {with_error(figures, 'unexplained_variance')} in {goal}", flush=True)


def reached(path, threshold):
    """``(runs, points)``."""
    values = xr.load_dataset(path).c
    return (values.max("time") if "time" in values.dims else values).values.reshape(len(values), -1) >= threshold


def maximum_coverage(covers):
    """Choose sites s and count events e, with e <= the sum of the s that cover it."""
    events, sites = covers.shape
    counted = LinearConstraint(sparse.hstack([sparse.csr_array(covers * 1.0), -sparse.eye_array(events)]), lb=0)
    is_site = np.r_[np.ones(sites), np.zeros(events)]
    constraints = [counted, LinearConstraint(is_site, ub=DETECTORS)]
    return milp(is_site - 1, integrality=is_site, bounds=(0, 1), constraints=constraints).x[:sites] > 0.5


def detection(options):
    for name, threshold in THRESHOLDS.items():
        test = options.folder / f"{name}_test.nc"
        chosen = maximum_coverage(reached(options.folder / f"{name}.nc", threshold)[:PROGRAM_RUNS])
        ours = trained(name, options.seed, options).evaluate(
            test, sensors=DETECTORS, goal="detection", threshold=threshold
        )
        theirs = reached(test, threshold)[:, chosen].any(1).mean()
        print(f"{name}: ours {ours['detection']}, the integer program's share {theirs:.3f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("comparisons", nargs="*", default=[*PUBLISHED, "detection"])
    parser.add_argument("--cases", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/third_party"))
    parser.set_defaults(surrogate="auto", validate=False)
    options = parser.parse_args()
    for each in options.comparisons:
        if each == "detection":
            detection(options)
        else:
            published(options, *PUBLISHED[each])
