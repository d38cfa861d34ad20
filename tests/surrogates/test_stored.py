"""What users stored with format version 1 still opens, and gives the answers recorded with it."""

import json
from pathlib import Path

import numpy as np
import pytest
from toys import bumps

import fnc_lightning as fnc

STORED = Path(__file__).parents[1] / "stored" / "version_1"
ANSWERS = json.loads((STORED / "answers.json").read_text())


@pytest.mark.parametrize("kind", ["coupling", "gaussian", "fno"])
def test_a_model_gives_its_recorded_answer(kind):
    model, recorded = fnc.load(STORED / kind), ANSWERS[kind]
    assert model.kind == kind
    np.testing.assert_allclose(
        model.log_density(bumps(3, seed=9, points=9)), recorded["log_density"], rtol=1e-3, atol=0.01
    )
    # Another sampler may draw other numbers, so the posterior is held to its Monte Carlo error.
    result = model.infer([0.3, 0.5], [0.4, 0.8], 0.1, chains=4096).to_xarray()
    np.testing.assert_allclose(result.u_mean, recorded["u_mean"], atol=0.02)
    np.testing.assert_allclose(result.u_std, recorded["u_std"], atol=0.02)


def test_a_campaign_keeps_its_readings_and_constraints():
    campaign = fnc.Campaign.load(STORED / "campaign")
    assert (campaign.positions.tolist(), campaign.values.tolist(), campaign.budget) == ([[0.25]], [[0.7]], 3)
    assert campaign.ask().tolist() == ANSWERS["campaign"]
