import numpy as np
import pytest
from scipy import stats
from toys import bump, bumps, waves

import fnc_lightning as fnc
from fnc_lightning.core.transform import Transform
from fnc_lightning.inference.marginals import Marginals

NODES = np.array([[1, 1], [2, 7], [5, 5], [8, 2], [7, 8], [4, 1], [0, 5], [9, 6]])


def test_kriging_is_gaussian_conditioning(wave_model):
    runs, truth = waves(2000), waves(1, seed=1).isel(run=0)
    read = runs.u.values[:, *NODES.T]
    values = np.stack([truth.u.values[*NODES.T], np.full(len(NODES), np.nan)], 1)
    hidden = np.column_stack([runs.v.values.reshape(2000, -1), runs.level])
    covariance = np.cov(read, hidden, rowvar=False)
    gain = np.linalg.solve(covariance[:8, :8] + 0.2**2 * np.eye(8), covariance[:8, 8:])
    mean = hidden.mean(0) + (values[:, 0] - read.mean(0)) @ gain
    std = np.sqrt(hidden.var(0) - (covariance[:8, 8:] * gain).sum(0))

    result = wave_model.infer(NODES / 9, values, 0.2).to_xarray(samples=3000)
    for suffix, expected in {"mean": mean, "std": std, "q95": mean + 1.645 * std}.items():
        actual = np.r_[result[f"v_{suffix}"].values.ravel(), result[f"level_{suffix}"]]
        assert np.abs((actual - expected) / std).max() < 0.03
    np.testing.assert_allclose(result.v_samples.std("sample"), result.v_std, rtol=0.08)


def test_marginals_match_a_normal_distribution():
    draws = stats.norm(1, 1).ppf((np.random.default_rng(0).permutation(4000) + 0.5) / 4000)
    marginals = Marginals(Transform(), np.ones((1, 1, 1)), draws[None, :, None])
    assert marginals.quantile(0.05).item() == pytest.approx(1 - 1.645, abs=0.005)
    exact = 0.5 * (2 * stats.norm.cdf(0.5) - 1) + 2 * stats.norm.pdf(0.5) - np.pi**-0.5
    assert marginals.crps(np.array([[1.5]])).item() == pytest.approx(exact, abs=0.005)


def test_a_mirror_symmetry_keeps_both_modes(bump_model):
    x = np.linspace(0.2, 0.8, 5)
    shifts = bump_model.infer(x, bump(0.6, 1.0, x), 0.02).sample(512)["shift"].values
    assert 0.3 < (shifts > 0).mean() < 0.7
    assert np.quantile(np.abs(np.abs(shifts) - 0.6), 0.9) < 0.05


def test_the_coupling_beats_kriging_and_is_calibrated(bump_model):
    cases, layout = bumps(60, seed=1, points=65), [0.25, 0.5, 0.75]
    ours, theirs = (
        each.evaluate(cases, 0.02, layout=layout)["variables"]["u"] for each in (bump_model, bump_model.kriging)
    )
    assert ours["unexplained_variance"] < 0.3 * theirs["unexplained_variance"]
    assert 0.82 < ours["coverage"] < 0.97


def test_forward_draws_spread_like_repeated_runs(bump_model):
    x = np.array([0.41, 0.5, 0.56])
    repeated = bump(0.5, np.random.default_rng(0).normal(1, 0.15, 5000), x)
    drawn = bump_model.forward({"shift": -0.5}, 1000, at=x).u
    np.testing.assert_allclose(drawn.mean("sample"), repeated.mean(0), atol=0.05)
    np.testing.assert_allclose(drawn.std("sample"), repeated.std(0), rtol=0.25)


def test_prior_draws_spread_like_the_runs(bump_model):
    drawn, runs = bump_model.sample(2000), bumps(5000, seed=2)
    np.testing.assert_allclose(drawn.u.std("sample"), runs.u.std("run"), atol=0.03)
    assert stats.ks_2samp(drawn["shift"], runs["shift"]).statistic < 0.06


def test_true_pairs_are_denser_than_mismatched_ones(bump_model):
    runs = bumps(20, seed=3)
    mismatched = runs.assign(shift=("run", (np.abs(runs["shift"].values) + 0.1) % 0.6 + 0.2))
    assert (bump_model.log_density(runs) > bump_model.log_density(mismatched) + 5).all()


def test_one_wild_reading_is_named_and_discounted(wave_model):
    truth = waves(1, seed=1).isel(run=0)
    values = np.stack([truth[name].values[*NODES.T] for name in "uv"], 1)
    without, wild = values.copy(), values.copy()
    without[2, 0], wild[2, 0] = np.nan, 50
    with pytest.warns(fnc.TrustWarning, match=r"reading 3 \(u = 50\) is implausible"):
        result = wave_model.infer(NODES / 9, wild, 0.05).to_xarray()
    np.testing.assert_allclose(result.u_mean, wave_model.infer(NODES / 9, without, 0.05).to_xarray().u_mean, atol=0.02)


def test_a_reading_that_contradicts_its_neighbours_is_named(bump_model):
    x = np.linspace(0.1, 0.9, 17)
    values = bump(0.3, 1.0, x)
    values[12] = 0.9  # Plausible alone, but there is only one bump.
    with pytest.warns(fnc.TrustWarning, match="reading 13 .* other readings"):
        result = bump_model.infer(x, values, 0.02).to_xarray()
    kept = result.u_mean.sel(x=slice(0.55))
    np.testing.assert_allclose(kept, bump(0.3, 1.0, kept.x.values), atol=0.1)


@pytest.mark.parametrize("factor", [1e3, 1e30])
def test_readings_in_the_wrong_unit_leave_a_wide_posterior(bump_model, factor):
    x = np.linspace(0.2, 0.8, 5)
    with pytest.warns(fnc.TrustWarning, match="unit"):
        result = bump_model.infer(x, factor * bump(0.5, 1.0, x), 0.02).to_xarray()
    assert result.u_std.max() > 0.25
