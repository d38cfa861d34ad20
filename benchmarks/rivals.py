"""Other tools on our layout: sbi's neural posterior estimation (NPE), and ERT's ensemble smoother (ES-MDA).

pip install ".[rivals]"
python benchmarks/rivals.py FOLDER [TASK...]

It uses the models and layouts of third_party.py. Each rival runs in two forms, on raw and on asinh-scaled readings.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr
from iterative_ensemble_smoother import ESMDA
from sbi.inference import NPE
from sbi.neural_nets import posterior_nn
from sbi.utils.tracking import TensorBoardTracker
from scipy.spatial import KDTree
from third_party import TASKS, trained
from torch.utils.tensorboard import SummaryWriter

NOISE_DRAWS = 5
SAMPLES = 500
MEMBERS = 1000


def arrays(path, task, layout):
    """What the sensors would read without noise, ``(runs, values)``, and the hidden numbers, ``(runs, hidden)``."""
    runs = xr.load_dataset(path)
    read = runs[task.read].stack(place=[each for each in runs[task.read].dims[1:] if each != "time"])
    places = np.stack([read[name].values for name in layout.columns], 1)
    read = read.isel(place=KDTree(places).query(layout.to_numpy())[1])
    return read.values.reshape(len(read), -1), np.stack([runs[name].values for name in task.hidden], 1)


def noisy(values, task, warp, generator):
    readings = values + task.noise * generator.standard_normal(values.shape)
    return np.arcsinh(readings / (3 * task.noise)) if warp else readings


def neural_posterior(values, hidden, readings, task, warp, kind):
    """Draws ``(samples, cases, hidden)``. Each run is used with several noise draws, and readings are whitened."""
    generator = np.random.default_rng(1)
    simulated = np.concatenate([noisy(values, task, warp, generator) for _ in range(NOISE_DRAWS)])
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(simulated.T))).T
    inputs, observed = (torch.tensor((each - simulated.mean(0)) @ whitening).float() for each in (simulated, readings))
    targets = torch.tensor(np.tile(hidden, (NOISE_DRAWS, 1))).float()
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as logs:
        trainer = NPE(
            density_estimator=posterior_nn(kind),
            show_progress_bars=False,
            tracker=TensorBoardTracker(SummaryWriter(logs)),
        )
        density = trainer.append_simulations(targets, inputs).train(learning_rate=2e-3, max_num_epochs=60)
    with torch.no_grad():
        return torch.cat([density.sample((SAMPLES,), some) for some in observed.split(50)], 1).numpy()


def smoother(values, hidden, readings, task, warp, steps):
    """Between steps the simulator would be run again. The stored run with the nearest hidden numbers stands in."""
    generator = np.random.default_rng(1)
    spread = hidden.std(0)
    runs = KDTree(hidden / spread)
    simulated = noisy(values, task, warp, generator)
    draws = []
    # The simulated readings hold the noise already, which is not Gaussian on the asinh scale.
    least = 1e-4 * simulated.var(0)
    for reading in readings:
        chosen = np.arange(len(hidden) if steps == 1 else MEMBERS)
        members = hidden[chosen].T.astype(float)
        update = ESMDA(least, reading, steps, generator)
        for _ in range(steps):
            update.prepare_assimilation(Y=simulated[chosen].T, truncation=1.0)
            members = update.assimilate_batch(X=members)
            chosen = runs.query(members.T / spread)[1] if steps > 1 else chosen
        draws.append(members.T[:SAMPLES])
    return np.stack(draws, 1)


RIVALS = {"NPE": (neural_posterior, ("mdn", "maf")), "ES-MDA": (smoother, (1, 4))}


def compare(name, options):
    task = TASKS[name]
    model = trained(name, options.seed, options)
    layout = pd.read_csv(model.folder / "layout.csv")[list(model.coordinates)]
    files = [options.folder / f"{task.file}{suffix}.nc" for suffix in ("", "_test")]
    (values, hidden), (test_values, truth) = (arrays(each, task, layout) for each in files)
    kriging = model.kriging.evaluate(files[1], task.noise, layout=layout.to_numpy())["parameter"][
        "unexplained_variance"
    ]
    print(f"{name}, kriging: {kriging:.3f}", flush=True)
    for rival, (infer, choices) in RIVALS.items():
        for choice, warp in itertools.product(choices, {False, bool(values.min() < 3 * task.noise)}):
            draws = infer(values, hidden, noisy(test_values, task, warp, np.random.default_rng(0)), task, warp, choice)
            guess = draws.clip(hidden.min(0), hidden.max(0)).mean(0)
            error = (((guess - truth) ** 2).sum(0) / ((truth - hidden.mean(0)) ** 2).sum(0)).mean()
            low, high = np.quantile(draws, [0.05, 0.95], axis=0)
            coverage = ((low <= truth) & (truth <= high)).mean()
            print(f"{name}, {rival} ({choice}{', asinh' * warp}): {error:.3f}, coverage {coverage:.0%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="*", default=["chama_plume", "ltown_leak", "net3_contaminant"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("lightning_logs/third_party"))
    parser.set_defaults(surrogate="auto", validate=False)
    options = parser.parse_args()
    for each in options.tasks:
        compare(each, options)
