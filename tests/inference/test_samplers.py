import numpy as np
import pytest
import torch
from toys import Formula, cosines, linear

from fnc_lightning.inference.diagnostics import effective_size
from fnc_lightning.inference.langevin import LangevinSampler
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.networks.energies import Energy
from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.surrogates.latent.likelihood import Likelihood

POSITIONS, VALUES, NOISE = [0.1, 0.5, 0.8], [0.9, -0.2, 0.4], 0.3


def draw(sampler, surrogate, *readings, seed=0):
    return sampler(Likelihood(surrogate, surrogate.readings(*readings)), torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("sampler", [TemperedSampler(4000), LangevinSampler(1000, 1500, 0.01)], ids=["smc", "langevin"])
def test_samplers_recover_a_linear_gaussian_posterior(sampler):
    design = cosines(POSITIONS, 4) / NOISE
    covariance = torch.linalg.inv(torch.eye(4) + design.T @ design)
    latents = draw(sampler, linear(), POSITIONS, VALUES, NOISE).latents
    torch.testing.assert_close(latents.mean(0), covariance @ design.T @ torch.tensor(VALUES) / NOISE, atol=0.08, rtol=0)
    torch.testing.assert_close(latents.T.cov(), covariance, atol=0.08, rtol=0)


class Tilted(Energy):
    def correction(self, latents):
        return -0.5 * latents[:, 0]


def test_modes_get_the_weights_that_quadrature_gives():
    prior = Tilted(1)
    prior.base = GaussianMixture(
        torch.tensor([0.0, 0.5, 0.0]), torch.tensor([[-1.0], [0.2], [1.0]]), torch.full((3, 1, 1), 0.6)
    )
    surrogate = Formula(1, lambda latents, x: latents.square() + 0 * x, prior)
    grid = torch.linspace(-4, 4, 8001)[:, None]
    weights = (-prior(grid) - ((grid[:, 0].square() - 1.5) / 0.05).square() / 2).softmax(0)
    draws = draw(TemperedSampler(4000), surrogate, [0.5], [1.5], 0.05)
    assert draws.diagnostics.converged
    assert (draws.latents > 0).float().mean() == pytest.approx(float(weights[grid[:, 0] > 0].sum()), abs=0.03)
    assert draws.latents.abs().std() == pytest.approx(0.05 / 2 / 1.5**0.5, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_mode_that_linearising_misses_is_found(seed):
    prior = Energy(1)
    prior.base = GaussianMixture(torch.zeros(2), torch.tensor([[-2.0], [2.0]]), torch.full((2, 1, 1), 0.7))
    surrogate = Formula(1, lambda z, x: 0.3 * z.clamp(min=0) + (-((z + 2) ** 2) / 0.03).exp() + 0 * x, prior)
    draws = draw(TemperedSampler(), surrogate, [0.5], [0.95], 0.03, seed=seed)
    assert (draws.latents < 0).float().mean() == pytest.approx(0.52, abs=0.08)


def test_chains_that_all_miss_the_readings_start_again(monkeypatch):
    def needle_and_hill(z, x):
        return (
            (-(z - 1).square().sum(1) / 0.02).exp()[:, None] + 0.5 * (-(z + 1).square().sum(1)).exp()[:, None] + 0 * x
        )

    def lost():
        runs = (draw(TemperedSampler(200), Formula(2, needle_and_hill), [0.5], [0.9], 0.02, seed=s) for s in range(12))
        return sum(bool(each.latents.mean() < 0) for each in runs)

    with_attempts = lost()
    monkeypatch.setattr("fnc_lightning.inference.smc._ATTEMPTS", 1)
    assert with_attempts < lost() / 2


def test_the_reported_effective_size_is_that_of_repeated_runs():
    surrogate = Formula(6, lambda latents, x: (2 * latents @ cosines(x, 6).T).tanh() + 0.3 * latents[:, :1] ** 2)
    runs = [draw(TemperedSampler(256), surrogate, POSITIONS, VALUES, 0.05, seed=seed) for seed in range(24)]
    means = torch.stack([each.latents.mean(0) for each in runs])
    measured = 1 / (means.var(0) / torch.cat([each.latents for each in runs]).var(0)).mean()
    assert 0.5 < np.mean([each.diagnostics.effective_samples for each in runs]) / measured < 2


def test_copies_count_once():
    draws = torch.randn(500, 40, generator=torch.Generator().manual_seed(0))
    assert effective_size(draws.repeat_interleave(4, 0), torch.arange(2000) // 4) == pytest.approx(500, rel=0.05)


@pytest.mark.parametrize(
    "sampler", [LangevinSampler(8, 50, 1e-5), TemperedSampler(64, most_stages=1)], ids=["langevin", "smc"]
)
def test_unconverged_chains_are_reported(sampler):
    surrogate = Formula(3, lambda latents, x: (3 * latents @ cosines(x, 3).T).sin())
    posterior = Posterior(surrogate, surrogate.evidence(POSITIONS, VALUES, 0.001), sampler)
    assert not posterior.diagnostics.converged
    assert "did not converge" in posterior.to_xarray().attrs["warnings"]
