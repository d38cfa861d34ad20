"""Small simulators and surrogates whose answers are known."""

import tempfile

import numpy as np
import torch
import xarray as xr

import fnc_lightning as fnc
from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.networks.energies import Energy
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.surrogates.kriging.model import GaussianSurrogate
from fnc_lightning.surrogates.latent.model import LatentSurrogate

# Enough training for a toy to be learned, in a few seconds. Only epochs and sizes differ from what is shipped.
TINY = {
    "inr": {
        "trainer": {"max_epochs": 2},
        "model": {"init_args": {"latent_size": 4, "bandwidth": 1.0, "width": 32, "depth": 2, "inner_steps": 2}},
        "data": {"init_args": {"batch_size": 16}},
    },
    "ebm": {
        "trainer": {"max_epochs": 1},
        "model": {"init_args": {"shear_steps": 300, "most_components": 32}},
        "data": {"init_args": {"steps_per_epoch": 20}},
    },
    "field": {"trainer": {"max_epochs": 2}, "model": {"init_args": {"width": 32, "depth": 2}}},
}


def bumps(count, seed=0, points=33):
    """A bump at |shift|, so that readings cannot tell the sign, whose height is the simulator's own randomness."""
    generator = np.random.default_rng(seed)
    shift = generator.uniform(0.2, 0.8, count) * generator.choice([-1, 1], count)
    x = np.linspace(0, 1, points)
    u = bump(np.abs(shift), generator.normal(1, 0.15, count), x)
    return xr.Dataset({"u": (("run", "x"), u, {"units": "m"}), "shift": ("run", shift)}, {"x": x})


def bump(centre, height, x):
    return np.asarray(height)[..., None] * np.exp(-((x - np.asarray(centre)[..., None]) ** 2) / 0.02)


def drifts(count, seed=0, windows=None, points=21):
    """A bump of hidden place and size, which a known wind moves. Its height also varies from window to window."""
    generator = np.random.default_rng(seed)
    source = generator.uniform(0.3, 0.7, (count, 1))
    size = generator.uniform(1, 2, (count, 1))
    wind = generator.uniform(-1, 1, (count, windows or 1))
    x = np.linspace(0, 1, points)
    u = drift(source, size, wind, x) * generator.normal(1, 0.1, wind.shape)[..., None]
    return _in_windows(u, x, windows, {"wind": wind}, source=source[:, 0], size=size[:, 0])


def drift(source, size, wind, x):
    return bump(source + 0.2 * wind, size, x)


def slopes(count, seed=0, windows=None):
    """Linear and Gaussian: a hidden level, a known load that goes with it, and randomness of each window's own."""
    generator = np.random.default_rng(seed)
    level = generator.standard_normal((count, 1))
    load, own = generator.standard_normal((2, count, windows or 1))
    x = np.linspace(0, 1, 11)
    u = np.stack(np.broadcast_arrays(level, load, own), -1) @ slope_shapes(x)
    return _in_windows(u, x, windows, {"load": load}, level=level[:, 0])


def slope_shapes(x):
    """What the level, the load and the randomness each do to the field."""
    x = np.asarray(x)
    return np.stack([0.5 + 0.5 * x, 2 - x, 1 - 0.2 * x])


def _in_windows(u, x, windows, conditions, **hidden):
    variables = {"u": (("case", "window", "x"), u, {"units": "m"})}
    variables |= {name: (("case", "window"), each) for name, each in conditions.items()}
    runs = xr.Dataset(variables | {name: ("case", each) for name, each in hidden.items()}, {"x": x})
    return runs if windows else runs.squeeze("window").rename(case="run")


def write_readings(path, cases, positions, noise, seed=0):
    """Of ``u`` in cases with windows, at some of their points."""
    read = cases.drop_vars([name for name in cases if "window" not in cases[name].dims]).sel(
        x=positions, method="nearest"
    )
    read["u"] = read.u + noise * np.random.default_rng(seed).standard_normal(read.u.shape)
    read.to_dataframe().reset_index().to_csv(path, index=False)
    return path


def waves(count, seed=0, side=10, length=0.3):
    """Two correlated Gaussian fields on a square, and a hidden number that is the first one's mean."""
    axis = np.linspace(0, 1, side)
    nodes = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    covariance = np.exp(-((nodes[:, None] - nodes) ** 2).sum(-1) / 2 / length**2) + 1e-6 * np.eye(len(nodes))
    u, other = np.random.default_rng(seed).standard_normal((2, count, len(nodes))) @ np.linalg.cholesky(covariance).T
    grids = {"u": u, "v": 10 * (0.6 * u + 0.8 * other)}
    data = {name: (("run", "x", "y"), each.reshape(count, side, side)) for name, each in grids.items()}
    return xr.Dataset(data | {"level": ("run", u.mean(1))}, {"x": axis, "y": axis})


def smooth(points, count, length, seed=0):
    """Gaussian fields with the covariance `kernel`, ``(count, points)``."""
    variances, axes = np.linalg.eigh(kernel(points, points, length))
    return np.random.default_rng(seed).standard_normal((count, len(axes))) @ (axes * variances.clip(0) ** 0.5).T


def kernel(one, other, length):
    one, other = (np.reshape(each, (len(each), -1)) for each in (one, other))
    return np.exp(-((one[:, None] - other) ** 2).sum(-1) / 2 / length**2)


def on_line(u, **hidden):
    variables = {name: ("run", each) for name, each in hidden.items()}
    return xr.Dataset({"u": (("run", "x"), u), **variables}, {"x": np.linspace(0, 1, u.shape[1])})


def trained(runs, folder, surrogate="gaussian", solution="u", **options):
    """A model without networks, through the public interface."""
    out = tempfile.mkdtemp(dir=folder)
    return fnc.train(runs, solution=solution, surrogate=surrogate, preset="quick", out=out, **options)


def infer_text(model, text, noise, **options):
    path = model.folder / "readings.csv"
    path.write_text(text, encoding="utf-8")
    return model.infer_file(path, noise, **options)


def kriging(dataset, **variables):
    return GaussianSurrogate.of_runs(read_runs(dataset, **variables))


class Formula(LatentSurrogate):
    """u(x) = function(latents, x) on [0, 1], under a standard normal prior and with no residual."""

    def __init__(self, size, function, prior=None):
        line = xr.Dataset({"u": (("run", "x"), np.eye(21))}, {"x": np.linspace(0, 1, 21)})
        super().__init__(read_runs(line, solution="u").spaces, prior or Energy(size))
        self.function = function

    def decode(self, latents, field, points):
        return self.function(latents, points[:, 0])[..., None]

    def encode(self, runs):
        raise NotImplementedError

    def evidence(self, positions, values, noise):
        return Evidence.snapshot(self.readings(positions, values, noise)["solution"])

    def readings(self, positions, values, noise):
        return {"solution": Readings.from_arrays(self.spaces["solution"], positions, values, noise)}


def cosines(x, size):
    """A basis, ``(points, size)``."""
    return torch.cos(torch.pi * torch.as_tensor(x).float()[:, None] * torch.arange(size)) / (1 + torch.arange(size))


def linear(size=4):
    return Formula(size, lambda latents, x: latents @ cosines(x, size).T)
