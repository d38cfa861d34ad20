"""A model of one's own, in one file outside the package: the nearest runs, weighed by their likelihood."""

import numpy as np
import pytest
import torch
from toys import bump, bumps, trained

import fnc_lightning as fnc
from fnc_lightning.surrogates.belief import Belief, Moments, Sensed
from fnc_lightning.surrogates.conditional import Conditional, Diagnostics, Gaussians
from fnc_lightning.surrogates.protocol import Surrogate


class Analogues(Surrogate):
    kind = "analogues"

    @classmethod
    def fit(cls, training):
        model = cls(training.runs.spaces)
        model.scalings = training.kriging.scalings
        return model

    def values(self, field, points):
        return self.runs.at(field, self.scalings[field], points)[: len(self.runs) - self.runs.unseen]

    def condition(self, evidence, sampler, generator):
        readings = evidence.windows[0]
        scaling = self.scalings["solution"]
        points = scaling.points(readings.positions)
        errors = (scaling.in_units(self.values("solution", points), points) - readings.values) / readings.sites.noise
        weights = torch.as_tensor(-np.square(errors).sum((1, 2)) / 2).softmax(0)
        return Chosen(self, torch.multinomial(weights, 256, True, generator=generator))

    def belief(self, evidence, sensors):
        return Scatter(self)

    def log_density(self, runs):
        return np.zeros(len(runs))


class Chosen(Conditional):
    diagnostics = Diagnostics(True, 256)

    def __init__(self, model, runs):
        self.model = model
        self.runs = runs

    def gaussians(self, field, points, thin=False):
        centres = self.model.values(field, points)[self.runs]
        return Gaussians(centres, torch.zeros_like(centres))

    def draws(self, count, generator):
        return lambda field, points: self.model.values(field, points)[self.runs[torch.arange(count) % 256]]


class Scatter(Belief):
    """One Gaussian, with the covariance of the first runs."""

    log_weights = torch.zeros(1)

    def __init__(self, model):
        self.model = model
        self.scalings = model.scalings

    def affordable_points(self, field):
        return 1000

    def moments(self, field, points):
        values = self.model.values(field, points)[:100]
        mean = values.mean(0, keepdim=True)
        return Moments(mean, (values - mean).T[None] / 10, values.T[:, :0], 0 * mean[0], values[:0])

    def sense(self, sites, points=None):
        scaling = self.scalings["solution"]
        variance = (torch.as_tensor(sites.noise) / scaling.scale).square().float()[None]
        return Sensed(self.moments("solution", scaling.points(sites.positions)), variance, variance[..., None][..., :0])


def test_it_trains_places_infers_and_is_stored(tmp_path):
    runs = bumps(600)
    model = fnc.load(trained(runs.assign(centre=abs(runs["shift"])), tmp_path, "analogues", parameter="centre").folder)
    layout = model.place(3, 0.05)
    result = model.infer(layout, bump(0.37, 1.0, layout.positions[:, 0]), 0.05).to_xarray(samples=5)
    assert model.kind == "analogues" and np.ptp(layout.positions) > 0.3 and layout.expected_error[-1] < 0.2
    assert result.centre_mean.item() == pytest.approx(0.37, abs=0.02)
