"""The local mixture."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.special import softmax
from toys import bump, bumps, trained

from fnc_lightning.surrogates.amortised.cache import LayoutNetworks

SENSORS, NOISE = np.array([0.25, 0.5, 0.75]), 0.05


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    runs = bumps(1200)
    runs = runs.assign(centre=abs(runs["shift"]))
    return trained(runs, tmp_path_factory.mktemp("mixture"), "mixture", parameter="centre")


@pytest.mark.parametrize("refines", [False, True])
def test_the_posterior_is_near_exact_bayes(mixture, monkeypatch, refines):
    monkeypatch.setattr(mixture._surrogate, "refiner", LayoutNetworks(mixture._surrogate) if refines else None)
    generator = np.random.default_rng(3)
    centres, heights = generator.uniform(0.2, 0.8, 50_000), generator.normal(1, 0.15, 50_000)
    values, gaps, ratios = bump(centres, heights, SENSORS), [], []
    for readings in values[:30] + NOISE * generator.standard_normal((30, 3)):
        weights = softmax(-((values - readings) ** 2).sum(1) / 2 / NOISE**2)
        mean = weights @ centres
        spread = np.sqrt(weights @ (centres - mean) ** 2)
        result = mixture.infer(SENSORS, readings, NOISE).to_xarray(samples=300)
        gaps.append((result.centre_mean.item() - mean) / spread)
        ratios.append(result.centre_samples.std().item() / spread)
    assert np.mean(np.square(gaps)) < 0.3 and 0.8 < np.median(ratios) < 1.4


def test_it_beats_kriging_and_forecasts_its_error(mixture):
    cases = bumps(800, seed=1)
    cases = cases.assign(centre=abs(cases["shift"]))
    layout = mixture.place(3, NOISE, goal="u")
    ours, theirs = (each.evaluate(cases, NOISE, layout=layout) for each in (mixture, mixture.kriging))
    error = ours["solution"]["unexplained_variance"]
    assert error < 0.5 * theirs["solution"]["unexplained_variance"] and ours["warned"] <= 8
    assert layout.expected_error[-1] == pytest.approx(error, rel=0.35)
    assert 0.85 < ours["variables"]["centre"]["coverage"] < 0.96


def test_draws_reach_arviz_and_notebooks(mixture):
    layout = mixture.place(2, NOISE)
    posterior = mixture.infer(layout, [0.3, 0.4], NOISE)
    drawn = posterior.to_arviz(40)["posterior"]
    assert drawn["centre"].dims == ("chain", "draw") and drawn["u"].shape == (1, 40, 33)
    assert all("<table" in each._repr_html_() for each in (mixture, layout, posterior))


def test_training_it_and_placing_import_no_lightning(tmp_path):
    bumps(200).to_netcdf(tmp_path / "runs.nc")
    program = """import sys; from fnc_lightning.cli import main
assert main("train runs.nc --solution u --surrogate mixture --preset quick --out model".split()) == 0
assert main("place model --sensors 2 --noise 0.1".split()) == 0
assert not any("lightning" in name.split(".")[0] and "fnc" not in name for name in sys.modules)"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
