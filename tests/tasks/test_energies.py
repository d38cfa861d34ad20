import numpy as np
import pytest
import torch
from toys import TINY, Formula, bump, bumps, trained

from fnc_lightning.io.runs.read import read_runs
from fnc_lightning.networks import losses
from fnc_lightning.networks.energies import CorrectedMixture, GatedEnergy
from fnc_lightning.networks.expectation_maximisation import fit_mixture
from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.pipeline.configs import merge
from fnc_lightning.surrogates.coupling.blur import Blur, Ladder
from fnc_lightning.surrogates.coupling.code_map_fitting import fit_code_map
from fnc_lightning.surrogates.storage import load_surrogate

TWO_MODES = GaussianMixture(
    torch.tensor([0.7, 0.3]).log(), torch.tensor([[-0.7, -0.3], [1.0, 0.6]]), 0.4 * torch.eye(2).repeat(2, 1, 1)
)
GRID = torch.cartesian_prod(*[torch.linspace(-2.5, 2.5, 61)] * 2)
LADDER = Ladder(GaussianMixture.standard(2))
OBJECTIVES = {
    "reference_discrepancy": lambda energy, batch: losses.reference_discrepancy(
        *(energy(each) + LADDER.log_prob(each) for each in (batch, LADDER.mixture.sample(256))), 1.0
    ),
    "energy_discrepancy": lambda energy, batch: losses.energy_discrepancy(
        energy, batch, torch.randn(len(batch), 5, 2), 0.25, 1.0
    ),
    "contrastive_divergence": lambda energy, batch: losses.contrastive_divergence(
        energy, batch, torch.randn(len(batch), 4, 2), 0.15
    ),
    "score_matching": lambda energy, batch: losses.score_matching(energy, batch, torch.randn(len(batch), 2, 2), 0.03),
}


def divergence(log_density):
    truth = TWO_MODES.log_prob(GRID).log_softmax(0)
    return float((truth.exp() * (truth - log_density.log_softmax(0))).sum())


@pytest.mark.parametrize(
    ("kind", "objective"),
    [*(("mixture", each) for each in OBJECTIVES), ("gated", "energy_discrepancy"), ("gated", "reference_discrepancy")],
)
def test_the_ebm_learns_a_two_mode_density(kind, objective):
    torch.manual_seed(0)
    energy = CorrectedMixture(2, 1, 48) if kind == "mixture" else GatedEnergy(2, 1, 32)
    assert divergence(-energy(GRID).detach()) > 0.6
    optimiser = torch.optim.Adam(energy.parameters(), 1e-2 if kind == "mixture" else 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 400)
    for _ in range(400):
        optimiser.zero_grad()
        OBJECTIVES[objective](energy, TWO_MODES.sample(256)).mean().backward()
        optimiser.step()
        schedule.step()
    learned = -energy(GRID).detach()
    assert divergence(learned) < 0.12
    assert float(learned.softmax(0)[GRID[:, 0] > 0.15].sum()) == pytest.approx(0.3, abs=0.1)


def test_the_blur_replaces_what_no_field_shows_and_keeps_the_rest():
    torch.manual_seed(0)
    blur = Blur.of(Formula(2, lambda latents, x: latents[:, :1] + 0 * x), torch.randn(16, 2))
    torch.testing.assert_close(blur.added, torch.tensor([0.035, 1.0]).diag(), atol=1e-3, rtol=0)
    blurred, guide = blur(TWO_MODES.sample(40_000), torch.randn(40_000, 2)), blur.of_mixture(TWO_MODES)
    drawn = guide.sample(40_000)
    torch.testing.assert_close(blurred.T.cov(), drawn.T.cov(), atol=0.03, rtol=0)
    assert float(guide.log_prob(blurred).mean()) == pytest.approx(float(guide.log_prob(drawn).mean()), abs=0.03)


def test_the_ladders_shortcut_gives_the_density_of_its_draws():
    torch.manual_seed(0)
    ladder = Ladder(GaussianMixture(torch.randn(3), torch.randn(3, 4), 0.3 * torch.randn(3, 4, 4)))
    draws = ladder.mixture.sample(200)
    torch.testing.assert_close(ladder.log_prob(draws), ladder.mixture.log_prob(draws), atol=1e-2, rtol=0)


def test_the_gated_energy_alone_finds_both_signs_of_a_shift(tmp_path):
    gated = {"model": {"init_args": {"energy": "gated"}}, "data": {"init_args": {"steps_per_epoch": 60}}}
    settings = merge(TINY, {"ebm": gated})
    model = trained(bumps(1500), tmp_path, "coupling", parameter="shift", settings=settings)
    positions = np.array([0.35, 0.45, 0.6])
    posterior = model.infer(positions, bump(0.5, 1.0, positions), 0.02)
    shifts = posterior.sample(512)["shift"].values
    assert posterior.diagnostics.converged and 0.2 < (shifts > 0).mean() < 0.8
    assert np.median(np.abs(shifts)) == pytest.approx(0.5, abs=0.04)


def test_the_default_correction_learns_the_curved_support_that_its_mixture_cannot(tmp_path):
    ebm = {"trainer": {"max_epochs": 3}, "model": {"init_args": {"most_components": 4}}}
    settings = merge(TINY, {"ebm": ebm | {"data": {"init_args": {"steps_per_epoch": 100}}}})
    model = trained(bumps(1500), tmp_path, "coupling", parameter="shift", settings=settings)
    coupling = load_surrogate(model.folder)
    prior, fresh = coupling.prior, coupling.encode(read_runs(bumps(300, seed=1), solution="u", parameter="shift"))
    normaliser = (-prior.correction(prior.base.sample(20_000))).exp().mean().log()
    assert -prior.correction(fresh).mean() - normaliser > 1


def test_expectation_maximisation_finds_as_many_components_as_there_are():
    torch.manual_seed(0)
    mixture = fit_mixture(TWO_MODES.sample(4000), TWO_MODES.sample(500), 16)
    assert len(mixture) == 2 and divergence(mixture.log_prob(GRID)) < 0.01
    assert len(fit_mixture(torch.randn(4000, 5), torch.randn(500, 5), 16)) == 1


def test_the_code_map_straightens_a_ridge_and_can_be_undone():
    torch.manual_seed(0)
    solution = torch.randn(2000, 1)
    codes = torch.cat([solution, 2 * solution, solution.square() + 0.1 * torch.randn(2000, 1), torch.ones(2000, 1)], 1)
    code_map = fit_code_map(codes[200:], codes[:200], 2, whiten=True, steps=500)
    latents = code_map(codes)
    assert latents.shape[1] == 2  # The copy and the constant are dropped.
    assert code_map.hidden.backwards.norm() == pytest.approx(0.1, abs=0.03)
    torch.testing.assert_close(
        torch.cat([code_map.solution_code(latents), code_map.hidden_code(latents)], 1), codes, atol=2e-3, rtol=0
    )
