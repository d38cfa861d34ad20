"""The Lotka-Volterra scheme's drift and noise."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from datamodules.lotka_volterra import LotkaVolterra, solve_populations

START = np.array([120.0, 180.0])


@pytest.fixture(scope="module")
def simulation(generators):
    return LotkaVolterra().simulate(generators(4000))


def test_without_noise_converges_to_the_ode_at_first_order(orders):
    def drift(_, state):
        prey, predator = state
        return [5 * prey - 0.035 * prey * predator, 0.035 * prey * predator - 6 * predator]

    final = solve_ivp(drift, (0, 1), START, rtol=1e-10, atol=1e-10).y[:, -1]
    errors = [
        np.linalg.norm(solve_populations(START, np.zeros((1, 3, steps)), 1 / steps)[0, :, -1] - final)
        for steps in (100, 200, 400)
    ]
    assert orders(errors) == pytest.approx(1, abs=0.1)


def test_noise_covariance_of_a_step():
    increments = 0.1 * np.random.default_rng(0).standard_normal((100_000, 3, 1))
    births, predation, deaths = 5 * 120, 0.035 * 120 * 180, 6 * 180
    expected = 0.01 * np.array([[births + predation, -predation], [-predation, deaths + predation]])
    np.testing.assert_allclose(np.cov(solve_populations(START, increments)[..., 1].T), expected, rtol=0.03)


def test_extinction_is_final():
    populations = solve_populations(np.ones(2), 0.1 * np.random.default_rng(0).standard_normal((200, 3, 100)))
    extinct = populations == 0
    assert (populations >= 0).all()
    assert extinct.any(axis=(0, 2)).all()
    assert (extinct[..., 1:] >= extinct[..., :-1]).all()


def test_each_run_keeps_thirty_times_of_its_own(simulation):
    is_kept = simulation.runs.prey.notnull()
    assert (is_kept == simulation.runs.predator.notnull()).all()
    assert (is_kept.sum("t") == 30).all()
    assert is_kept.mean("run").values == pytest.approx(30 / 101, abs=0.03)


def test_driving_noise_replays_the_run(simulation):
    paths = simulation.runs.driving_noise.values[:1]
    exact = np.stack(list(simulation.exact(0, simulation.runs.t.values[:, None]).values()))
    np.testing.assert_allclose(solve_populations(100 * exact[:, 0], np.diff(paths))[0], 100 * exact, rtol=1e-5)


def test_statistics(simulation, rms_and_sd):
    assert rms_and_sd(simulation.runs.prey.values) == pytest.approx((1.84, 0.510), rel=0.03)
    assert rms_and_sd(simulation.runs.predator.values) == pytest.approx((1.48, 0.439), rel=0.03)
