"""Training, placement and inference on runs unlike the problems'. Each has a moving front, where kriging is poor."""

import numpy as np
import pytest
import xarray as xr
from toys import TINY, waves

import fnc_lightning as fnc
from fnc_lightning.pipeline.configs import merge

SETTINGS = merge(TINY, {"ebm": {"model": {"init_args": {"most_components": 8}}}})


def front(position, x):
    return np.tanh((x - position[:, None]) / 0.05)


def extreme_units(position, generator):
    """Deterministic, near 1e5 and 1e-6, with constant variables, a fixed boundary and a vector parameter."""
    x = np.linspace(0, 1, 30)
    u = front(position, x) * np.sin(np.pi * x).round(9)
    data = {"u": (("run", "x"), 1e5 + u), "v": (("run", "x"), 1e-6 * u**2), "flat": (("run", "x"), 3 + 0 * u)}
    hidden = {"position": ("run", 1e-6 * position), "fixed": (("run", "k"), np.ones((len(u), 2)))}
    return xr.Dataset(data | hidden, {"x": x}), {"solution": ["u", "v", "flat"], "parameter": ["position", "fixed"]}


def scattered_in_a_volume(position, generator):
    """With a parameter on points of its own."""
    nodes, depth = np.random.default_rng(0).random((3, 80)), np.linspace(-50, 0, 12)
    data = {
        "u": (("run", "node"), front(position, nodes[0]) * (1 + nodes[2])),
        "k": (("run", "depth"), position[:, None] * depth),
    }
    return xr.Dataset(data, {name: ("node", each) for name, each in zip("xyz", nodes)} | {"depth": depth}), {
        "solution": "u",
        "parameter": "k",
    }


def own_points(position, generator):
    x = generator.random((len(position), 40))
    x[:, :2] = 0, 1
    return xr.Dataset({"u": (("run", "point"), front(position, x))}, {"x": (("run", "point"), x)}), {"solution": "u"}


def land_and_gaps(position, generator):
    x = np.linspace(1, 0, 14) ** 1.2
    u = np.repeat(front(position, x)[..., None], 5, -1)
    u[:, :5, :2] = np.nan
    u[generator.random(u.shape) < 0.1] = np.nan
    return xr.Dataset({"u": (("run", "x", "y"), u)}, {"x": x, "y": np.arange(5) * 72.0}), {
        "solution": "u",
        "periodic": "y",
    }


def series(position, generator):
    x, time = np.linspace(0, 1, 20), np.linspace(0, 0.01, 10)
    u = np.stack([front(position + each, x) for each in time], 1)
    return xr.Dataset({"u": (("run", "time", "x"), u)}, {"x": x, "time": time}), {"solution": "u", "series_dim": "time"}


@pytest.mark.parametrize("simulator", [extreme_units, scattered_in_a_volume, own_points, land_and_gaps, series])
def test_the_coupling_beats_kriging(simulator, tmp_path):
    generator = np.random.default_rng(1)
    (runs, variables), (cases, _) = (simulator(generator.uniform(0.2, 0.8, count), generator) for count in (500, 12))
    model = fnc.train(
        runs, **variables, surrogate="coupling", out=tmp_path / "model", preset="quick", settings=SETTINGS
    )
    ours, theirs = (model.held_out[kind]["variables"]["u"]["unexplained_variance"] for kind in ("coupling", "gaussian"))
    assert model.kind == "coupling" and ours < theirs

    noise = {"u": 0.05}
    layout = model.place(4, noise)
    assert model.evaluate(cases, noise, layout=layout)["variables"]["u"]["unexplained_variance"] < 0.25
    drawn = model.sample(1, at=layout)
    values = np.column_stack([drawn[name].values.reshape(4, -1) for name in model.solution])
    result = model.infer(layout, values, dict.fromkeys(model.solution, 0.05)).to_xarray()
    if simulator is not own_points:
        assert result.u_mean.isnull().equals(runs.u.isnull().all("run"))
    if simulator is extreme_units:
        assert (result.flat_q95 == 3).all() and (result.fixed_mean == 1).all() and result.u_std[0] == 0


def test_on_a_gaussian_field_auto_keeps_kriging_and_a_named_model_stays(tmp_path):
    options = {"solution": "u", "preset": "quick", "settings": SETTINGS}
    model = fnc.train(waves(60), out=tmp_path / "model", **options)
    scores = model.evaluate(waves(60, seed=1), 0.1, sensors=8)["variables"]["u"]
    assert model.kind == "gaussian" and scores["unexplained_variance"] < 0.3 and 0.84 < scores["coverage"] < 0.96
    assert (
        fnc.train(waves(60), out=tmp_path / "model", surrogate="coupling", overwrite=True, **options).kind == "coupling"
    )
    with pytest.warns(fnc.TrustWarning, match="too few for a mixture"):
        assert fnc.train(waves(20), out=tmp_path / "few", surrogate="mixture", **options).kind == "gaussian"
