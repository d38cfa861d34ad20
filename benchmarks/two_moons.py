"""The two-moons task of sbibm (Lueckmann et al., 2021): can a classifier tell our draws from the reference posterior's?

pip install scikit-learn; pip download --no-deps sbibm
python benchmarks/two_moons.py sbibm-1.1.0-py2.py3-none-any.whl

50% is a perfect posterior. The classifier and its five folds are those that the benchmark describes.
"""

import argparse
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import fnc_lightning as fnc

NOISE = 1e-3  # The task has none.


def simulate(count, generator):
    theta = generator.uniform(-1, 1, (count, 2))
    angle = generator.uniform(-np.pi / 2, np.pi / 2, count)
    radius = generator.normal(0.1, 0.01, count)
    first = radius * np.cos(angle) + 0.25 - np.abs(theta.sum(1)) / 2**0.5
    second = radius * np.sin(angle) + (theta[:, 1] - theta[:, 0]) / 2**0.5
    variables = {"y": (("run", "station"), np.c_[first, second]), "a": ("run", theta[:, 0]), "b": ("run", theta[:, 1])}
    return xr.Dataset(variables, {"station": ["first", "second"]})


def accuracy(ours, reference):
    draws = (np.r_[ours, reference] - reference.mean(0)) / reference.std(0)
    labels = np.arange(len(draws)) < len(ours)
    classifier = MLPClassifier((20, 20), max_iter=10_000, random_state=1)
    return cross_val_score(classifier, draws, labels, cv=KFold(5, shuffle=True, random_state=1)).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("wheel", type=Path)
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--observations", type=int, default=10)
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/two_moons"))
    options = parser.parse_args()
    model = fnc.train(simulate(10_000, np.random.default_rng(0)), solution="y", parameter=["a", "b"], out=options.out)
    print(model.summary)
    scores = []
    for number in range(1, options.observations + 1):
        folder = zipfile.Path(options.wheel, f"sbibm/tasks/two_moons/files/num_observation_{number}/")
        observed = pd.read_csv((folder / "observation.csv").open("rb")).to_numpy()[0]
        reference = pd.read_csv((folder / "reference_posterior_samples.csv.bz2").open("rb"), compression="bz2")
        drawn = model.infer(["first", "second"], observed, NOISE).sample(options.draws)
        scores.append(accuracy(np.c_[drawn.a, drawn.b], reference.to_numpy()[: options.draws]))
        print(f"observation {number}: {scores[-1]:.1%}", flush=True)
    print(f"mean: {np.mean(scores):.1%}")
