"""Helpers shared by the simulators' tests."""

import numpy as np
import pytest


@pytest.fixture(scope="session")
def generators():
    """From a count to that many fresh, seeded generators."""
    return lambda count: [np.random.default_rng([0, index]) for index in range(count)]


@pytest.fixture(scope="session")
def rms_and_sd():
    """From runs to their root mean square and the root of their mean pointwise variance."""
    return lambda runs: (np.sqrt(np.nanmean(runs**2)), np.sqrt(np.nanvar(runs, axis=0, ddof=1).mean()))


@pytest.fixture(scope="session")
def orders():
    """From the errors at successively halved steps to the orders of convergence between them."""
    return lambda errors: -np.diff(np.log2(errors))
