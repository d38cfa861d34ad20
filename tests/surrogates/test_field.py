"""The neural field's distribution, and what it knows of its own error."""

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import TINY, drifts, trained

import fnc_lightning as fnc
from fnc_lightning.networks.low_rank import Prediction
from fnc_lightning.tasks.field import FieldModule


@pytest.mark.parametrize("values", [3, 9])
def test_the_low_rank_density_is_the_dense_one(values):
    torch.manual_seed(0)
    weights = torch.tensor([0.3, 0.7])
    prediction = Prediction(
        weights.log(), torch.randn(2, values), torch.randn(2, values, 4), 0.1 + torch.rand(2, values)
    )
    read = torch.randn(values)
    read[1] = torch.nan
    known = read.isfinite()
    dense = [
        multivariate_normal(mean[known], factors[known] @ factors[known].T + variance[known].diag()).logpdf(read[known])
        for mean, factors, variance in zip(*prediction.parts[1:])
    ]
    constant = (values - 1) / 2 * np.log(2 * np.pi)
    assert float(prediction.log_prob(read)) == pytest.approx(logsumexp(dense, b=weights) + constant, abs=1e-3)


def test_real_runs_are_likelier_than_those_under_another_wind(drift_model):
    runs = drifts(5, seed=4)
    assert (drift_model.log_density(runs) > drift_model.log_density(runs.assign(wind=-runs.wind))).all()


def test_training_leaves_pictures_and_a_checkpoint_that_stands_alone(drift_model):
    stage = drift_model.folder.with_name(f"{drift_model.folder.name}_logs") / "field"
    events = EventAccumulator(str(next(stage.glob("tensorboard/*")))).Reload()
    assert events.Tags()["images"] == ["predictions"] and "val/loss" in events.Tags()["scalars"]
    module = FieldModule.load_from_checkpoint(next(stage.glob("*.ckpt")))
    assert module.hparams.width == 32
    torch.testing.assert_close(module.surrogate.embedding, drift_model._surrogate.embedding)


def test_few_runs_are_trusted_less_and_it_says_that_more_would_help(drift_model, tmp_path):
    settings = {"field": {"data": {"init_args": {"steps_per_epoch": 100}}}}
    few = trained(drifts(40), tmp_path, "field", parameter=["source", "size"], condition="wind", settings=settings)
    assert few._surrogate.own_error.power(8) < 0.8 * drift_model._surrogate.own_error.power(8)
    assert "More runs would help" in few.summary


def test_stations_series_and_categories(tmp_path):
    def leaks(count, seed, windows=1):
        """Each of three pipes has its own signature at five stations, and no map relates them."""
        generator = np.random.default_rng(seed)
        pipe = generator.integers(3, size=count)
        demand = generator.uniform(1, 2, (count, windows))
        pressure = np.random.default_rng(0).normal(size=(3, 5, 4))[pipe, None] * demand[..., None, None]
        pressure = pressure + 0.3 * generator.normal(size=pressure.shape)
        dims = ("case", "window", "station", "time")
        variables = {"p": (dims, pressure), "q": (dims, pressure**2), "demand": (dims[:2], demand)}
        coordinates = {"station": list("ABCDE"), "time": np.arange(4.0)}
        return xr.Dataset(variables | {"pipe": ("case", np.array(["north", "east", "west"])[pipe])}, coordinates)

    runs = leaks(400, 1).squeeze("window").rename(case="run")
    roles = {"parameter": "pipe", "condition": "demand", "series_dim": "time"}
    model = trained(runs, tmp_path, "field", solution=["p", "q"], settings=TINY, **roles)
    layout = model.place(1, {"p": 2.0}, windows=6)
    assert model.evaluate(leaks(20, 2, 6), {"p": 2.0}, layout=layout)["variables"]["pipe"]["accuracy"] >= 0.9


def test_a_hidden_function_is_refused_with_the_reason(tmp_path):
    runs = drifts(50)
    with pytest.raises(fnc.InputError, match="a few numbers"):
        trained(runs.assign(k=runs.u.cumsum("x")), tmp_path, "field", parameter="k")
