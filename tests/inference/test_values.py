"""Values as they come: positive, mostly zero, bounded, circular, or categories."""

import numpy as np
import pytest
from scipy.special import softmax
from toys import infer_text, kernel, on_line, smooth, trained

import fnc_lightning as fnc
from fnc_lightning.core.transform_choice import with_transforms
from fnc_lightning.io.runs.read import read_runs

pytestmark = pytest.mark.filterwarnings("error::fnc_lightning.TrustWarning")
X = np.linspace(0, 1, 21)
FIELD = smooth(X, 3000, 0.2)
PUFFS = np.exp(-((X - np.random.default_rng(0).random((3000, 1))) ** 2) / 0.002 + FIELD[:, :1])


@pytest.mark.parametrize(
    ("values", "kind", "lower", "upper"),
    [
        (FIELD, "none", None, None),
        (np.exp(2 * FIELD), "log", 0, None),
        (PUFFS, "asinh", 0, None),
        (FIELD.clip(0, 1), "none", 0, 1),
    ],
)
def test_training_chooses_the_transform_and_the_range(values, kind, lower, upper):
    chosen = with_transforms(read_runs(on_line(values), solution="u")).spaces["solution"].variables[0].transform
    assert (chosen.kind, chosen.upper) == (kind, upper) and chosen.lower == pytest.approx(lower, abs=1e-2)


def test_a_lognormal_field_has_the_lognormal_posterior(tmp_path):
    result = trained(on_line(np.exp(1.5 * FIELD)), tmp_path).infer([0.5], [np.exp(3.0)], 0.01).to_xarray()
    correlation = kernel(X, [0.5], 0.2)[:, 0]
    centre, spread = 3 * correlation, 1.5 * np.sqrt(1 - correlation**2)
    np.testing.assert_allclose(np.log(result.u_q05), centre - 1.645 * spread, atol=0.25)
    np.testing.assert_allclose(np.log(result.u_q95), centre + 1.645 * spread, atol=0.25)


@pytest.mark.parametrize("surrogate", ["gaussian", "mixture"])
def test_no_result_leaves_its_range_and_the_largest_reading_counts(tmp_path, surrogate):
    share = np.random.default_rng(1).random(1000)
    model = trained(
        on_line(PUFFS[:1000], share=share), tmp_path, surrogate, parameter="share", bounds={"share": (0, 1)}
    )
    result = model.infer([0.5, 0.9], [largest := PUFFS[:1000, 10].max(), -0.01], 0.02).to_xarray(samples=200)
    assert result.u_q05.min() >= 0 and result.u_samples.min() >= 0
    assert 0 <= result.share_samples.min() < result.share_samples.max() <= 1
    assert result.u_mean.sel(x=0.5) == pytest.approx(largest, rel=0.15)


def test_a_direction_is_averaged_on_the_circle(tmp_path):
    model = trained(on_line(25 * FIELD[:500] % 360), tmp_path, circular="u")
    result = model.infer([0.45, 0.55], [350, 20], 1).to_xarray(samples=50)
    assert result.u_mean.sel(x=0.5) == pytest.approx(5, abs=3)
    assert 0 <= result.u_samples.min() < result.u_samples.max() < 360


@pytest.mark.parametrize("labels", [["clay", "sand", "silt"], [3, 7, 11]])
def test_class_probabilities_follow_bayes_rule(tmp_path, labels):
    levels, classes = np.array([0.0, 2.0, 1.0]), np.random.default_rng(1).integers(0, 3, 3000)
    runs = on_line(levels[classes, None] + 0.3 * FIELD, soil=np.array(labels)[classes])
    named = {"categorical": "soil"} if labels[0] == 3 else {}
    model = trained(runs, tmp_path, "mixture", parameter="soil", **named)
    result = infer_text(model, "x,u\n0.5,1.4\n", 0.1)
    exact = softmax(-((1.4 - levels) ** 2) / 2 / (0.3**2 + 0.1**2))
    np.testing.assert_allclose(result.soil_probability.sel(soil_class=labels), exact, atol=0.1)
    assert result.soil_mode.item() == labels[2]
    assert model.evaluate(runs.isel(run=slice(60)), 0.1, sensors=4)["variables"]["soil"]["accuracy"] > 0.9
    assert model.place(4, 0.1).information_gain == pytest.approx(np.log(3) - 0.1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": {"u": "log"}}, "no logarithm"),
        ({"transform": {"w": "log"}}, "names 'w'"),
        ({"bounds": {"u": (0, 1)}}, "beyond its --bounds"),
        ({"categorical": "u"}, "sensors read numbers"),
    ],
)
def test_an_override_that_cannot_hold_is_refused(tmp_path, options, message):
    with pytest.raises(fnc.InputError, match=message):
        trained(on_line(FIELD[:50]), tmp_path, **options)


def test_one_wild_reading_is_left_out_unless_discounting_is_off(tmp_path):
    model = trained(on_line(FIELD[:500]), tmp_path)
    for discount, expected in {True: 1, False: 500}.items():
        with pytest.warns(fnc.TrustWarning, match="implausible"):
            result = model.infer([0.0, 0.05, 1.0], [1, 1, 500], 0.05, discount=discount).to_xarray()
        assert result.u_mean.max() == pytest.approx(expected, rel=0.1)
        assert not discount or result.u_mean[0] == pytest.approx(1, abs=0.1)


def test_a_field_of_two_values_keeps_them_and_is_calibrated(tmp_path):
    runs = on_line(FIELD).assign(rock=(("run", "x"), np.where(FIELD + smooth(X, 3000, 0.1, seed=1) > 0, 12.0, 3.0)))
    model = trained(runs.isel(run=slice(2500)), tmp_path, parameter="rock")
    result = model.infer([0.5], [0.0], 0.1).to_xarray(samples=50)
    assert set(np.unique(result.rock_samples)) == {3, 12} and result.rock_std.sel(x=0.5) == pytest.approx(4.5, abs=0.05)
    scores = model.evaluate(runs.isel(run=slice(2500, None)), 0.1, layout=[0.2, 0.5, 0.8])
    assert scores["variables"]["rock"]["coverage"] == pytest.approx(0.9, abs=0.025)
