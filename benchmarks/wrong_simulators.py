"""Calibration on simulated readings from a simulator that is wrong in a known way.

python benchmarks/wrong_simulators.py [FAULT...] [--cases 100] [--truth]

The simulator is in examples/monitoring.py. A model is calibrated on 20 cases of 8 windows, and tried on more.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import fnc_lightning as fnc

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
sys.path.insert(0, str(EXAMPLES))
from monitoring import AXIS, NOISE, draw_leak, draw_wind, plume  # noqa: E402

FAULTS = ("none", "gain", "offset", "turned_wind", "missing_source", "dead_sensor", "shelter")
SENSORS = AXIS[[[3, 3], [3, 8], [4, 13], [8, 13], [13, 13], [13, 8], [12, 3], [8, 3]]]
X, Y = np.meshgrid(AXIS, AXIS, indexing="ij")
HIDDEN = ["leak_x", "leak_y", "rate"]
WINDOWS = 8
PAST_CASES = 20


def real_window(fault, leak, wind, shelter, generator):
    if fault == "turned_wind":
        wind = wind | {"wind_direction": wind["wind_direction"] + 12}
    gas = plume(X, Y, leak, wind, generator)
    if fault == "missing_source":
        gas = gas + plume(X, Y, {"leak_x": 25, "leak_y": 70, "rate": 0.3}, wind, generator)
    is_first = (SENSORS[5, 0] == X) & (SENSORS[5, 1] == Y)
    factors = {"gain": 1.6, "dead_sensor": ~is_first, "shelter": shelter}
    return gas * factors.get(fault, 1) + 0.3 * (fault == "offset")


def real_cases(fault, count, seed):
    generator = np.random.default_rng(seed)
    cases = []
    for _ in range(count):
        leak = draw_leak(generator)
        shelter = generator.lognormal(0, 0.4, X.shape)
        winds = pd.DataFrame([draw_wind(generator) for _ in range(WINDOWS)]).rename_axis("window")
        gas = [real_window(fault, leak, wind, shelter, generator) for wind in winds.to_dict("records")]
        cases.append(winds.to_xarray().assign(gas=(("window", "x", "y"), gas), **leak))
    return xr.concat(cases, "case", data_vars="all").assign_coords(x=AXIS, y=AXIS)


def calibrated(model, fault, options):
    past = real_cases(fault, PAST_CASES, 1)
    read = past.drop_vars(HIDDEN).sel(x=xr.DataArray(SENSORS[:, 0]), y=xr.DataArray(SENSORS[:, 1]))
    read["gas"] = read.gas + np.random.default_rng(2).normal(0, NOISE, read.gas.shape)
    path = options.out / f"{fault}.csv"
    read.to_dataframe().reset_index().drop(columns="dim_0").to_csv(path, index=False)
    truth = past[HIDDEN].to_dataframe().reset_index() if options.truth else None
    return model.calibrate(path, NOISE, truth, options.out / f"{fault}{'-truth' * options.truth}", overwrite=True)


def figures(model, cases):
    scores = model.evaluate(cases, NOISE, layout=SENSORS)
    coverage = np.mean([scores["variables"][name]["coverage"] for name in HIDDEN])
    error = scores["parameter"]["unexplained_variance"]
    return f"error {error:.4f}, coverage {coverage:.0%}, warned of {scores['warned'] / scores['cases']:.0%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("faults", nargs="*", default=FAULTS, help=", ".join(FAULTS))
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--truth", action="store_true", help="Calibrate with the past cases' truth.")
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/wrong_simulators"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", fnc.TrustWarning)
    fnc.simulate(f"{EXAMPLES}/monitoring.py:simulate", 2000, options.out / "runs.nc")
    roles = {"solution": "gas", "parameter": HIDDEN, "condition": ["wind_direction", "wind_speed"]}
    model = fnc.train(options.out / "runs.nc", **roles, surrogate="field", out=options.out / "model")
    for fault in options.faults:
        cases = real_cases(fault, options.cases, 3)
        after = calibrated(model, fault, options)
        print(f"{fault}: before, {figures(model, cases)}; after, {figures(after, cases)}", flush=True)
        print(*(f"  {each['sensor']} {each['finding']}" for each in after.calibration["sensors"]), sep="\n")
