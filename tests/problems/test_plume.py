"""The plume against its closed form and its differential equation."""

import numpy as np
import pytest
from scipy.special import k0, k1

from datamodules.plume import Plume, concentration

SOURCE, ANGLE, PECLET = np.array([0.3, 0.6]), 0.4, 6.0
WIND = np.array([np.cos(ANGLE), np.sin(ANGLE)])
POSITIONS = np.random.default_rng(0).uniform(size=(200, 2))


def test_solves_the_advection_diffusion_equation(orders):
    """2p wind·∇c − Δc is the softened point source, exp(p d·wind) ε² (p² K₀(pr) + 2p K₁(pr) / r) / r²."""
    offset = POSITIONS - SOURCE
    radius = np.sqrt((offset**2).sum(axis=1) + 0.05**2)
    profile = PECLET**2 * k0(PECLET * radius) + 2 * PECLET * k1(PECLET * radius) / radius
    emission = np.exp(PECLET * offset @ WIND) * profile * (0.05 / radius) ** 2

    def residual(spacing):
        centre = concentration(SOURCE, ANGLE, PECLET, POSITIONS)
        ahead, behind = (
            np.stack([concentration(SOURCE, ANGLE, PECLET, POSITIONS + shift) for shift in sign * spacing * np.eye(2)])
            for sign in (1, -1)
        )
        laplacian = (ahead - 2 * centre + behind).sum(axis=0) / spacing**2
        return np.abs(2 * PECLET * WIND @ (ahead - behind) / (2 * spacing) - laplacian - emission).max()

    assert orders([residual(spacing) for spacing in (4e-3, 2e-3, 1e-3)]) == pytest.approx(2, abs=0.05)


def test_runs_follow_the_closed_form(generators):
    run = Plume().simulate(generators(1)).runs.isel(run=0).astype(float)
    angle, peclet = 0.3 * run.driving_noise[0], 5 * np.exp(0.2 * run.driving_noise[1])
    dx, dy = run.x - run.source_x, run.y - run.source_y
    downwind = dx * np.cos(angle) + dy * np.sin(angle)
    expected = np.exp(peclet * downwind) * k0(peclet * np.sqrt(dx**2 + dy**2 + 0.05**2))
    np.testing.assert_allclose(run.c, expected, rtol=1e-5)


def test_one_source_broadcasts_over_many_winds():
    many = concentration(SOURCE, np.array([0.0, ANGLE]), np.array([1e4, PECLET]), POSITIONS)
    assert np.isfinite(many).all()
    np.testing.assert_allclose(many[1], concentration(SOURCE, ANGLE, PECLET, POSITIONS))


def test_sources_and_winds_follow_their_priors(generators):
    runs = Plume().simulate(generators(2000)).runs
    for source in runs.source_x, runs.source_y:
        assert np.quantile(source, [0, 0.5, 1]) == pytest.approx([0.1, 0.5, 0.9], abs=0.03)
    np.testing.assert_allclose(np.cov(runs.driving_noise.T), np.eye(2), atol=0.1)
