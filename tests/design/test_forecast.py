import numpy as np
import pytest
import torch
from toys import Formula, bumps, waves

from fnc_lightning.design.planner import Planner
from fnc_lightning.networks.energies import Energy
from fnc_lightning.sensors.observation import Observation


def test_expected_error_and_information_about_the_parameter_have_their_closed_forms(wave_model):
    layout = wave_model.place(3, {"u": 0.3}, candidates=[[0, 0], [4 / 9, 5 / 9], [1, 3 / 9]])
    runs = waves(2000)
    covariance = np.cov(runs.u.values[:, [0, 4, 9], [0, 5, 3]], runs.level, rowvar=False)
    left = (
        1
        - covariance[3, :3]
        @ np.linalg.solve(covariance[:3, :3] + 0.09 * np.eye(3), covariance[3, :3])
        / covariance[3, 3]
    )
    assert layout.expected_error[[0, -1]] == pytest.approx([1, left], rel=0.02)
    assert layout.information_gain == pytest.approx(-np.log(left) / 2, rel=0.03)


def test_a_mixtures_forecast_is_what_trials_give(bump_model):
    layout = bump_model.place(2, 0.05, goal="solution")
    scores = bump_model.evaluate(bumps(80, seed=4), 0.05, layout=layout)["solution"]
    assert abs(layout.expected_error[-1] - scores["unexplained_variance"]) < 3 * scores["unexplained_variance_se"]


def test_optimised_designs_beat_quasi_monte_carlo(bump_model):
    cases = bumps(20, seed=5)
    errors = {
        design: bump_model.evaluate(cases, 0.02, sensors=3, design=design, goal="solution")["solution"][
            "unexplained_variance"
        ]
        for design in ("adaptive", "batch", "qmc")
    }
    assert max(errors["adaptive"], errors["batch"]) < errors["qmc"]
    assert errors["adaptive"] < 1.2 * errors["batch"]


def test_failures_are_weighed_by_their_chance(wave_model):
    site = {"noise": {"u": 0.1}, "goal": "solution"}
    one = wave_model.place(1, candidates=[[0.5, 0.5]], **site).expected_error
    assert wave_model.place(1, candidates=[[0.5, 0.5]], failure=0.3, **site).expected_error[1] == pytest.approx(
        0.3 * one[0] + 0.7 * one[1]
    )
    assert (
        wave_model.place(6, candidates=np.random.default_rng(0).random((6, 2)), failure=0.95, **site).expected_error[-1]
        > 0.85
    )


def test_a_fixed_layout_takes_the_given_noise_and_counts_no_sensor_twice(wave_model):
    layout, cases = wave_model.place(2, 0.01, design="qmc"), waves(5, seed=1)
    plain = wave_model.evaluate(cases, 2.0, layout=layout.positions)["solution"]
    assert wave_model.evaluate(cases, 2.0, layout=layout)["solution"] == plain
    assert wave_model.evaluate(cases, 2.0, layout=layout, existing=layout[:1])["solution"] == plain


def test_the_energy_changes_the_layout():
    """Each half of the line shows one latent, the left more strongly. The energy pins that one down."""

    class Pinning(Energy):
        def correction(self, latents):
            return 8 * latents[:, 0].square()

    def place(prior):
        surrogate = Formula(2, lambda z, x: torch.where(x < 0.5, 1.5 * z[:, :1], z[:, 1:]), prior)
        sensor, none = Observation.plain(np.array([[0.1]]), 1), surrogate.evidence([], [], 0.1)
        return Planner(surrogate, sensor, none, "solution").optimise(1).positions[0, 0]

    assert place(Energy(2)) < 0.5 <= place(Pinning(2))
