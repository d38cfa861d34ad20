"""Which model `auto` keeps, and whether it turns the layout's network on."""

import numpy as np
import pytest
import torch
from toys import TINY, bumps, trained

from fnc_lightning.evaluation.choice import Race, compare
from fnc_lightning.inference.scoring_rule import kernel_score
from fnc_lightning.io.runs.read import read_runs


def scores_with(ratio, scatter, runs):
    """Of a rival and of the model to beat, which share a heavy tail, as they do on the same cases."""
    generator = np.random.default_rng(0)
    shared = generator.lognormal(0, 1.5, runs)
    own = generator.normal(0, scatter, runs)
    return {"solution": shared * ratio * np.exp(own - own.mean())}, {"solution": shared}


@pytest.mark.parametrize(
    ("ratio", "scatter", "runs", "wins"),
    [(0.9, 0.05, 200, True), (0.9, 1.0, 12, False), (1.0, 0.01, 200, False), (0.3, 1.0, 200, True)],
)
def test_a_slower_model_takes_over_only_by_a_clear_win_in_pairs(ratio, scatter, runs, wins):
    assert compare(*scores_with(ratio, scatter, runs)).wins == wins
    assert compare(*scores_with(1.3, 0.05, runs)).loses


def test_the_joint_score_tells_the_right_dependence_from_the_right_marginals():
    generator = torch.Generator().manual_seed(0)
    together = torch.randn(600, 1, generator=generator) + 0.1 * torch.randn(600, 2, generator=generator)
    truths, right = together[:300], together[300:]
    apart = torch.stack([right[:, 0], right[:, 1].roll(1)], 1)
    scores = [np.mean([float(kernel_score(draws, truth)) for truth in truths]) for draws in (right, apart)]
    assert scores[0] < 0.98 * scores[1]


def test_trials_end_early_only_where_the_choice_is_clear(tmp_path):
    mixture = trained(bumps(1500), tmp_path, "mixture")
    kriging = mixture.kriging._surrogate
    for rival, kept, trials in ((mixture._surrogate, "rival", 48), (kriging, "kriging", 80)):
        race = Race(read_runs(bumps(80, seed=1), solution="u"), 80)
        race.enter("kriging", kriging)
        race.enter("rival", rival)
        assert race.winner() == kept and race.scores()["rival"]["cases"] == trials


def test_two_modes_beat_one_although_their_means_are_the_same(tmp_path):
    model = trained(bumps(600), tmp_path, "auto", parameter="shift", settings=TINY)
    drawn = model.infer([0.4, 0.5, 0.6], [0.6, 1.0, 0.6], 0.05).sample(400)["shift"].values
    assert model.kind != "gaussian" and 0.3 < np.mean(drawn > 0) < 0.7 and np.mean(abs(abs(drawn) - 0.5) < 0.1) > 0.85


def test_the_unseen_runs_of_a_kept_kriging_played_no_part_in_its_fit(tmp_path):
    runs = bumps(600)
    surrogate = trained(runs, tmp_path, transform={"u": "none"})._surrogate
    values = surrogate.bank.values("solution")
    assert surrogate.bank.unseen == 60
    assert values[:-60].mean(0).abs().max() < 1e-3 < values.mean(0).abs().max()
