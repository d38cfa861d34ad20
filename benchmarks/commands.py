"""Whole commands with default flags, in units U of a bare ``python -c "import torch"``. Run it on an idle machine.

python benchmarks/commands.py FOLDER [WORK...] [--tasks NAME...]

FOLDER holds the files that the scripts in benchmarks/tasks make. Runs and models are kept in --out.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from third_party import TASKS

import fnc_lightning as fnc

PLUME = "--solution c --parameter source_x source_y"
METEC = "--solution methane --parameter source rate --condition wind_direction wind_speed wind_spread stability"
TIMED_TASKS = ["chama_plume", "ltown_leak", "net3_contaminant", "chama_windy", "grid_load"]
SENSORS = 6
NOISE = 0.02
CASES = 200


def measured(*arguments):
    """Seconds, and gigabytes at the peak."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(arguments)} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 2**20


def command(line):
    return measured("-m", "fnc_lightning", *line.split())


def afresh(line, out):
    for folder in (out, f"{out}_logs"):
        shutil.rmtree(folder, ignore_errors=True)
    return command(f"{line} --out {out}")


@cache
def unit():
    return statistics.median(measured("-c", "import torch")[0] for _ in range(5))


def report(name, seconds, gigabytes=None):
    memory = "" if gigabytes is None else f", {gigabytes:.1f} GB"
    print(f"{name}: {seconds:.1f} s, {seconds / unit():.1f} U{memory}", flush=True)


def tasks(options):
    for name in options.tasks:
        task = TASKS[name]
        out = f"{name}-auto-0"
        flags = [f"--{key.replace('_', '-')} {' '.join(np.ravel(value))}" for key, value in task.roles.items()]
        took = afresh(f"train {options.folder / task.file}.nc {' '.join(flags)}", out)
        report(f"train {name}, {fnc.load(out).description}", *took)
        sensors = f"--sensors {task.sensors} --noise {task.noise} --windows {task.windows[-1]}"
        report(f"place {name}", *command(f"place {out} {sensors}"))


def metec(options):
    readings = options.folder / "metec_readings.csv"
    report("train metec", *afresh(f"train {options.folder}/metec.nc {METEC}", "metec"))
    report("infer metec", *command(f"infer metec {readings} --noise 0.1+60%"))
    report("calibrate metec", *afresh(f"calibrate metec {readings} --noise 0.05", "metec-calibrated"))


def windows(options):
    command(f"train {options.folder}/metec.nc {METEC} --out metec")
    table = pd.read_csv(options.folder / "metec_readings.csv").query("case == case.iloc[0]")
    each = [rows for _, rows in table.groupby("window")]
    for count in (100, 1000):
        pd.concat(each[index % len(each)].assign(window=index) for index in range(count)).to_csv(
            "many.csv", index=False
        )
        report(f"infer {count:,} windows", *command("infer metec many.csv --noise 0.1+60%"))


def plume(options):
    command("simulate plume --count 10000 --out plume.nc")
    command(f"simulate plume --count {CASES} --seed 1 --out plume_test.nc")
    truth = xr.load_dataset("plume_test.nc").c
    for surrogate in options.surrogates:
        command(f"train plume.nc {PLUME} --surrogate {surrogate} --out plume-{surrogate}")
        model = fnc.load(f"plume-{surrogate}")
        print(f"the plume's {surrogate} model is {model.description}")
        sensors = model.place(SENSORS, NOISE, design="qmc").to_dataframe()[["x", "y"]].to_xarray()
        shutil.rmtree(f"plume-{surrogate}/layout_networks", ignore_errors=True)
        true = truth.interp(x=sensors.x, y=sensors.y).rename(run="case")
        table = (true + NOISE * np.random.default_rng(0).standard_normal(true.shape)).to_dataframe().reset_index()
        line = f"infer plume-{surrogate} readings.csv --noise {NOISE}"
        for label, cases in ((f"{CASES} cases on a new layout", CASES), ("one case on it again", 1)):
            table[["case", "x", "y", "c"]].head(SENSORS * cases).to_csv("readings.csv", index=False)
            report(f"  {label}", *command(line))
        rounds(model, truth)


def rounds(model, truth):
    asking = []
    inferring = []
    for case in range(3):
        campaign = model.campaign(NOISE, sensors=SENSORS)
        for _ in range(SENSORS):
            began = time.perf_counter()
            x, y = campaign.ask()[0]
            asking.append(time.perf_counter() - began)
            campaign.tell([[x, y]], [float(truth[case].interp(x=x, y=y))])
            began = time.perf_counter()
            campaign.posterior.to_xarray()
            inferring.append(time.perf_counter() - began)
    report("  a campaign's round", statistics.median(asking))
    report("  its posterior", statistics.median(inferring))


def demo(_):
    report("fnc run plume", *afresh("run plume", "demo"))


if __name__ == "__main__":
    works = {each.__name__: each for each in (tasks, metec, windows, plume, demo)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=lambda path: Path(path).resolve())
    parser.add_argument("works", nargs="*", default=list(works), help=", ".join(works))
    parser.add_argument("--tasks", nargs="+", default=TIMED_TASKS)
    parser.add_argument("--surrogates", nargs="+", default=["auto", "coupling"], help="Of the plume.")
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/commands"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    os.chdir(options.out)
    print(f"U is {unit():.2f} s")
    for each in options.works:
        works[each](options)
