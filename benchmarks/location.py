"""Location finding: the sequential PCE bound of a campaign that knows only runs, beside greedy exact Bayes.

python benchmarks/location.py [--trials 200] [--methods exact auto]
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.special import entr, softmax

import fnc_lightning as fnc
from datamodules.location import Location, log_intensity, sequential_pce

CONTRASTS = 1_000_000
PARTICLES = 400_000
LEVELS = np.arange(-3, 12, 0.15)


class ExactBayes:
    """Weighted draws of the source under the true likelihood. Each round maximises the entropy of the next reading."""

    def __init__(self, generator):
        self.generator = generator
        self.sources = generator.random((PARTICLES, 2))
        self.log_weights = np.zeros(PARTICLES)

    def ask(self):
        drawn = self.sources[self.generator.choice(len(self.sources), 256, p=softmax(self.log_weights))]
        spread = drawn.std(0) * self.generator.choice([0, 0.3, 1], (96, 1))
        options = (drawn[:96] + spread * self.generator.standard_normal((96, 2))).clip(0, 1)
        density = np.exp(-(((log_intensity(drawn, options)[..., None] - LEVELS) / Location.noise) ** 2) / 2).sum(0)
        return options[[entr(density / density.sum(1, keepdims=True)).sum(1).argmax()]]

    def tell(self, position, reading):
        self.log_weights -= ((reading[0] - log_intensity(self.sources, position)[:, 0]) / Location.noise) ** 2 / 2
        kept = self.log_weights > self.log_weights.max() - 20
        self.sources = self.sources[kept]
        self.log_weights = self.log_weights[kept]


def trial(start, opening, index):
    """With nothing read yet, all trials have the same ``opening`` position."""
    generator = np.random.default_rng([777, index])
    source = generator.random(2)
    noise = Location.noise * generator.standard_normal(Location.sensors)
    contrasts = generator.random((CONTRASTS, 2))
    campaign = start(generator)
    history = []
    for error in noise:
        position = campaign.ask() if history else opening
        campaign.tell(position, reading := log_intensity(source, position) + error)
        history.append([*position[0], *reading])
    return sequential_pce(source, np.array(history)[:, :2], np.array(history)[:, 2], contrasts)


def starter(method, out):
    if method == "exact":
        return ExactBayes
    fnc.simulate("location", 10_000, out / "runs.nc")
    began = time.perf_counter()
    model = fnc.train(out / "runs.nc", **Location().variables(), surrogate=method, out=out / method)
    print(f"{method}: {model.description}, trained in {time.perf_counter() - began:.0f} s", flush=True)
    return lambda _: model.campaign(Location.noise, goal="joint")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--methods", nargs="+", default=["exact", "auto"])
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/location_finding"))
    options = parser.parse_args()
    for method in options.methods:
        start = starter(method, options.out)
        began = time.perf_counter()
        bounds = []
        opening = start(np.random.default_rng(0)).ask()
        for index in range(options.trials):
            bounds.append(trial(start, opening, index))
            if len(bounds) % 10 == 0 or len(bounds) == options.trials:
                figure = f"{np.mean(bounds):.2f} ± {np.std(bounds) / max(index, 1) ** 0.5:.2f}"
                print(
                    f"{method}: {figure} nats over {len(bounds)} trials, {time.perf_counter() - began:.0f} s",
                    flush=True,
                )
