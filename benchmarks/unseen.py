"""``fnc train`` with no flags on simulators unlike the shipped problems, beside kriging on fresh runs.

python benchmarks/unseen.py front:2000 heat:1000 burgers:100000 burgers:40

Each argument is SIMULATOR:RUNS.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import xarray as xr

import fnc_lightning as fnc
from fnc_lightning.wording import with_error


def front(generator, count):
    """A sharp, bent front between fixed walls: deterministic, near 1e5 and 1e-6, and with a constant variable."""
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, 24)], indexing="ij")
    reach, tilt, bend = generator.uniform([0.25, -0.4, -0.15], [0.75, 0.4, 0.15], (count, 3)).T[..., None, None]
    step = np.tanh((reach + tilt * (y - 0.5) + bend * np.sin(2 * np.pi * y) - x) / 0.03)
    pressure = 1e5 + 200 * step * np.minimum(1, 8 * y * (1 - y))
    grids = {"pressure": pressure, "density": np.full_like(pressure, 1.2)}
    data = {name: (("run", "x", "y"), each) for name, each in grids.items()}
    runs = xr.Dataset(data | {"permeability": ("run", 1e-6 * reach.ravel())}, {"x": 40 * x[:, 0], "y": 10 * y[0]})
    return runs, {"solution": list(grids), "parameter": "permeability"}, {"pressure": 5.0}


def heat(generator, count):
    """A hot spot of unknown place and power, on scattered points in a volume."""
    nodes = np.random.default_rng(0).random((400, 3))
    centre = generator.uniform(0.2, 0.8, (count, 3))
    power = generator.lognormal(0, 0.25, (count, 1))
    temperature = 290 + 10 * power * np.exp(-((nodes - centre[:, None]) ** 2).sum(-1) / 0.08)
    data = {"temperature": (("run", "node"), temperature), "centre": (("run", "axis"), centre)}
    runs = xr.Dataset(data, {name: ("node", each) for name, each in zip("xyz", nodes.T)})
    return runs, {"solution": "temperature", "parameter": "centre"}, 0.1


def burgers(generator, count):
    """A viscous shock between two random states, with smooth random ripples on it."""
    x = np.linspace(-1, 1, 128)
    left, right, start = generator.uniform([0.6, -0.6, -0.3], [1.4, 0.2, 0.3], (count, 3)).T[..., None]
    speed = (left + right) / 2
    jump = (left - right) / 2
    ripples = 0.03 * generator.standard_normal((count, 4)) @ np.sin(np.arange(1, 5)[:, None] * np.pi * (x + 1) / 2)
    u = speed - jump * np.tanh(jump * (x - start - 0.6 * speed) / 0.02) + ripples
    runs = xr.Dataset({"u": (("run", "x"), u), "start": ("run", start.ravel())}, {"x": x})
    return runs, {"solution": "u", "parameter": "start"}, 0.02


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("sizes", nargs="+")
parser.add_argument("--out", type=Path, default="lightning_logs/unseen")
parser.add_argument("--cases", type=int, default=150)
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

for size in options.sizes:
    name, count = size.split(":")
    simulate = {each.__name__: each for each in (front, heat, burgers)}[name]
    runs, variables, noise = simulate(np.random.default_rng([options.seed, 0]), int(count))
    cases = simulate(np.random.default_rng([options.seed, 1]), options.cases)[0]
    started = time.process_time()
    model = fnc.train(runs, **variables, out=options.out / f"{name}_{count}")
    minutes = (time.process_time() - started) / 60
    kriging, ours = (each.evaluate(cases, noise, sensors=6) for each in (model.kriging, model))
    cells = [" / ".join(with_error(each[group]) for group in ("parameter", "solution")) for each in (kriging, ours)]
    coverage = ", ".join(f"{each['coverage']:.0%}" for each in ours["variables"].values() if each["coverage"])
    print(
        f"| `{name}` | {int(count):,} | {model.kind} | {' | '.join(cells)} | {coverage} | {minutes:.1f} |", flush=True
    )
    print(f"{ours['warned']} of {ours['cases']} posteriors came with a warning", flush=True)
