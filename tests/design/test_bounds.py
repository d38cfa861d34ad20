from dataclasses import replace

import numpy as np
import pytest
import torch
from toys import cosines, linear, on_line, smooth, trained

from fnc_lightning.design.bounds import adaptive_contrastive_bound, nested_monte_carlo, prior_contrastive_bound
from fnc_lightning.design.contrastive import Contrastive
from fnc_lightning.design.planner import Planner
from fnc_lightning.errors import InputError
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.pipeline.arguments import make_planner
from fnc_lightning.sensors.gaussian import GaussianNoise
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.surrogates.latent.contrastive import ContrastiveLoss
from fnc_lightning.surrogates.latent.likelihood import Likelihood

NOISE = 0.3
SENSORS = GaussianNoise(torch.tensor(NOISE))


def information(positions, size=4):
    design = cosines(positions, size) / NOISE
    return float(torch.logdet(torch.eye(len(design)) + design @ design.T) / 2)


def simulated(contrasts, positions=(0.0, 0.6), outer=4000):
    generator = torch.Generator().manual_seed(contrasts)
    predictions = torch.randn(outer, contrasts + 1, 4, generator=generator) @ cosines(positions, 4).T
    return predictions[:, 0] + NOISE * torch.randn(outer, 2, generator=generator), predictions, SENSORS


def test_pce_approaches_the_information_gain_from_below_and_nmc_from_above():
    exact = information((0.0, 0.6))
    lower = [float(prior_contrastive_bound(*simulated(count))) for count in (2, 10, 50, 1000)]
    upper = [float(nested_monte_carlo(*simulated(count))) for count in (10, 50, 1000)]
    assert lower == sorted(lower) and lower[2] < exact and lower[0] < np.log(3)
    assert upper == sorted(upper, reverse=True) and upper[1] > exact
    assert (lower[-1], upper[-1]) == pytest.approx((exact, exact), abs=0.07)


def test_ace_with_the_exact_posterior_is_tight_with_one_contrast():
    torch.manual_seed(0)
    prior, truth = torch.distributions.Normal(0.0, 1.0), torch.randn(20_000, 1)
    readings = truth + NOISE * torch.randn_like(truth)
    posterior = torch.distributions.Normal(readings / (1 + NOISE**2), NOISE / (1 + NOISE**2) ** 0.5)
    latents = torch.cat([truth, posterior.sample()], 1)
    bound = adaptive_contrastive_bound(
        readings, latents[..., None], SENSORS, prior.log_prob(latents) - posterior.log_prob(latents)
    )
    assert float(bound) == pytest.approx(np.log(1 + NOISE**-2) / 2, abs=0.02)


def planner(contrastive=None):
    surrogate = linear()
    return Planner(
        surrogate,
        Observation.plain(np.array([[NOISE]]), 1),
        surrogate.evidence([], [], NOISE),
        "joint",
        contrastive=contrastive,
    )


def test_the_reparameterised_gradient_matches_finite_differences():
    empty = planner()
    sites, likelihood = empty.scatter(2, "random"), Likelihood(empty.surrogate, {"solution": empty.readings})

    def loss(points):
        return ContrastiveLoss(Contrastive(), likelihood, TemperedSampler(), sites.select([]), sites, seed=0)(points)

    points = torch.tensor([[0.23], [0.61]], requires_grad=True)
    steps = 0.003 * torch.eye(2)[..., None]
    differences = torch.stack([(loss(points + step) - loss(points - step)) / 0.006 for step in steps])
    torch.testing.assert_close(torch.autograd.grad(loss(points), points)[0][:, 0], differences, rtol=0.02, atol=0.005)


@pytest.mark.parametrize("bound", [None, "pce", "ace", "nmc"])
def test_each_objective_climbs_to_a_most_informative_pair(bound):
    chosen = planner(bound and Contrastive(bound, 128, 63, steps=120, random_start=True))
    sites = chosen.optimise(2)
    # Gradients from a random start find the summit nearby; the default search finds the highest.
    reach = np.linspace(-1, 1, 41) * (0.1 if bound else 1)
    rivals = [information(np.clip(sites.positions[:, 0] + np.array([a, b]), 0, 1)) for a in reach for b in reach]
    assert information(sites.positions[:, 0]) > max(rivals) - 0.03
    assert chosen.describe(sites).information_gain == pytest.approx(information(sites.positions[:, 0]), abs=0.01)


def test_the_reported_gain_does_not_saturate():
    sharp = replace(planner(), sensor=Observation.plain(np.array([[1e-3]]), 1))
    layout = sharp.describe(sharp.optimise(4))
    assert layout.information_gain == pytest.approx(
        float(torch.slogdet(cosines(layout.positions[:, 0], 4).double() / 1e-3)[1]), abs=0.05
    )
    assert layout.information_gain > 20


def test_a_random_start_that_cannot_move_is_refused(tmp_path):
    skewed = trained(on_line(np.exp(1.5 * smooth(np.linspace(0, 1, 21), 200, 0.2))), tmp_path)
    planner = replace(make_planner(skewed._surrogate, 0.1), contrastive=Contrastive("pce", random_start=True))
    with pytest.raises(InputError, match="would stay random"):
        planner.optimise(2)
