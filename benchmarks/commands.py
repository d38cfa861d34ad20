"""Whole commands, in units U of a bare ``python -c "import torch"`` or beside release 1.0. Run it on an idle machine.

python benchmarks/commands.py [WORK...] [--release FOLDER]

FOLDER is a checkout of release 1.0. Runs and models are kept in --out, and made if they are missing.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scaling import write_runs

import fnc_lightning as fnc

PLUME = "--solution c --parameter source_x source_y"
SENSORS, NOISE, CASES = 6, 0.02, 200


def seconds(*arguments, release=None):
    environment = os.environ | ({"PYTHONPATH": str(release)} if release else {})
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=environment)
    return time.perf_counter() - began


def command(line, release=None):
    return seconds("-m", "fnc_lightning", *line.split(), release=release)


def afresh(line, out, release=None):
    for folder in (out, f"{out}_logs"):
        shutil.rmtree(folder, ignore_errors=True)
    return command(f"{line} --out {out}", release)


def in_units(name, took):
    unit = statistics.median(seconds("-c", "import torch") for _ in range(5))
    print(f"{name}: {took:.1f} s, {took / unit:.1f} U", flush=True)


def runs_of(problem):
    command(f"simulate {problem} --count 10000 --out {problem}.nc")
    command(f"simulate {problem} --count {CASES} --seed 1 --out {problem}_test.nc")


def plume_model(surrogate):
    runs_of("plume")
    command(f"train plume.nc {PLUME} --surrogate {surrogate} --out {surrogate}")
    return fnc.load(surrogate)


def error(model, problem, sensors, noise, release=None):
    command(f"evaluate {model} {problem}_test.nc --sensors {sensors} --noise {noise} --out scores.json", release)
    scores = json.loads(Path("scores.json").read_text())
    return " / ".join(f"{scores[each]['unexplained_variance']:.3g}" for each in ("parameter", "solution"))


def layout(_):
    runs_of("plume")
    took = afresh(f"train plume.nc {PLUME} --surrogate mixture", "mixture")
    in_units("runs to a layout, mixture", took + command(f"place mixture --sensors {SENSORS} --noise {NOISE}"))
    print(f"  its error: {error('mixture', 'plume', SENSORS, NOISE)}")


def infer(_):
    for surrogate in ("auto", "mixture"):
        model = plume_model(surrogate)
        sensors = model.place(SENSORS, NOISE).to_dataframe()[["x", "y"]].to_xarray()
        true = xr.load_dataset("plume_test.nc").c.interp(x=sensors.x, y=sensors.y).rename(run="case")
        readings = (true + NOISE * np.random.default_rng(0).standard_normal(true.shape)).to_dataframe()
        pd.DataFrame(readings.reset_index(), columns=["case", "x", "y", "c"]).to_csv("readings.csv", index=False)
        in_units(f"{CASES} cases, {model.description}", command(f"infer {surrogate} readings.csv --noise {NOISE}"))


def busy(_):
    plume_model("auto")
    sensors = f"--sensors {SENSORS} --noise {NOISE}"
    for line in (
        f"evaluate auto plume_test.nc {sensors} --design adaptive --cases 8",
        f"place auto {sensors}",
        f"train plume.nc {PLUME} --surrogate mixture --out mixture --overwrite",
    ):
        idle = command(line)
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                print(f"fnc {line.split()[0]}: {idle:.1f} s idle, {command(line) / idle:.2f} x when busy", flush=True)
            finally:
                other.kill()


def rounds(_):
    model, truth, took = plume_model("auto"), xr.load_dataset("plume_test.nc").c, []
    for case in range(8):
        campaign = model.campaign(NOISE, sensors=SENSORS)
        for _ in range(SENSORS):
            began = time.perf_counter()
            (x, y) = campaign.ask()[0]
            took.append(time.perf_counter() - began)
            campaign.tell([[x, y]], [float(truth[case].interp(x=x, y=y))])
    first, later = np.hsplit(np.reshape(took, (-1, SENSORS)), [1])
    print(f"a planned campaign, {model.description}: first round {first.mean():.2f} s, later ones {later.mean():.2f} s")


def large(_):
    if not Path("large").exists():
        write_runs("large.nc", 1000, 256)
        command("train large.nc --solution u --parameter width --surrogate coupling --preset quick --out large")
    model, began = fnc.load("large"), time.perf_counter()
    model.infer([[0.4, 0.5], [0.6, 0.5], [0.5, 0.3]], [0.5, 0.2, 0.1], NOISE).to_xarray()
    in_units("a coupling's posterior on 256 x 256", time.perf_counter() - began)


def train(options):
    runs_of("darcy")
    for name, release in {"ours": None, "release": options.release}.items():
        took = afresh("train darcy.nc --solution u --parameter log_kappa", name, release)
        print(f"fnc train on Darcy, {name}: {took:.0f} s, error {error(name, 'darcy', 15, 1e-4, release)}", flush=True)


def demo(options):
    for name, release in {"ours": None, "release": options.release}.items():
        took = afresh("run plume", f"demo_{name}", release)
        scores = json.loads(Path(f"demo_{name}/scores.json").read_text())["methods"]["coupling, adaptive"]["parameter"]
        print(f"fnc run plume, {name}: {took:.0f} s, adaptive error {scores['unexplained_variance']:.4f}", flush=True)


if __name__ == "__main__":
    works = {each.__name__: each for each in (layout, infer, busy, rounds, large, train, demo)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("works", nargs="*", default=list(works), help=", ".join(works))
    parser.add_argument("--release", type=lambda path: Path(path).resolve())
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/commands"))
    options = parser.parse_args()
    if options.release is None and {"train", "demo"} & set(options.works):
        parser.error("train and demo need --release")
    options.out.mkdir(parents=True, exist_ok=True)
    os.chdir(options.out)
    for each in options.works:
        works[each](options)
