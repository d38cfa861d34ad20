import numpy as np
import pytest

from datamodules.location import Location, log_intensity, sequential_pce


def test_the_signal_at_the_source_and_at_a_distance(generators):
    simulation = Location().simulate(generators(2))
    source = np.array([simulation.runs.source_x[1], simulation.runs.source_y[1]])
    signal = simulation.exact(1, source + np.array([[0, 0], [0.3, 0.4]]))["signal"]
    np.testing.assert_allclose(np.exp(signal), [10_000.1, 0.1 + 1 / 0.2501], rtol=1e-4)


def test_the_bound_is_zero_without_readings_and_saturates_with_telling_ones():
    source, contrasts = np.array([0.9, 0.9]), np.random.default_rng(0).uniform(0, 0.5, (99, 2))
    assert sequential_pce(source, np.empty((0, 2)), np.empty(0), contrasts) == pytest.approx(0, abs=1e-12)
    assert sequential_pce(source, source[None], log_intensity(source, source[None]), contrasts) == pytest.approx(
        np.log(100)
    )
