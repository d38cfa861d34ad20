import numpy as np
import pytest
from scipy.spatial.distance import pdist

import fnc_lightning as fnc

NOISE = {"u": 0.1, "v": 1.0}


def read(campaign, *rounds):
    for count in rounds:
        campaign.tell(campaign.ask(count), np.zeros((count, 2)))
    return campaign


@pytest.mark.parametrize("rounds", [(1, 1, 1, 1), (3, 1)])
def test_knowing_its_length_a_campaign_matches_the_batch_where_readings_change_nothing(wave_model, rounds):
    batch = wave_model.place(4, NOISE, goal="solution").expected_error[-1]
    planned, blind = (read(wave_model.campaign(NOISE, sensors=total, goal="solution"), *rounds) for total in (4, None))
    assert planned.expected_error <= 1.001 * batch < 0.98 * blind.expected_error


def test_money_is_put_by_for_the_sensors_to_come(wave_model):
    site = {"candidates": [[0.5, 0.5], [0, 0], [1, 1]], "cost": [3, 2, 2], "budget": 4}
    campaign = read(wave_model.campaign(NOISE, sensors=2, **site), 1, 1)
    assert sorted(campaign.positions.tolist()) == [[0, 0], [1, 1]] and campaign.budget == 0


def test_a_reading_from_elsewhere_upsets_the_plan_and_not_the_spacing(wave_model):
    planned = wave_model.place(3, NOISE, goal="solution", min_spacing=0.3)
    campaign = wave_model.campaign(NOISE, sensors=3, goal="solution", min_spacing=0.3)
    campaign.ask()
    campaign.tell(planned[[-1]] + 0.02, [[0, 0]])
    assert pdist(read(campaign, 1, 1, 1).positions).min() >= 0.3


def test_a_saved_campaign_keeps_its_plan(wave_model, tmp_path):
    campaign = read(wave_model.campaign(NOISE, sensors=4, goal="solution"), 1)
    asked = campaign.ask()
    campaign.save(tmp_path)
    loaded = fnc.Campaign.load(tmp_path)
    for each in (campaign, loaded):
        each.tell(asked, [[1, 1]])
    np.testing.assert_array_equal(read(loaded, 1, 1).positions, read(campaign, 1, 1).positions)


def test_a_campaign_spends_its_budget_and_then_says_so(wave_model):
    campaign = wave_model.campaign(NOISE, candidates=[[0.5, 0.5], [0, 0], [1, 1]], cost=[3, 2, 2], budget=4)
    campaign.tell(campaign.ask(), [[0, 0]])
    assert campaign.budget == 1
    with pytest.raises(fnc.InputError, match="budget"):
        campaign.ask()


def test_a_saved_campaign_continues_as_it_would_have(bump_model, tmp_path):
    site = {"candidates": np.linspace(0, 1, 30), "exclude": "x=0.45:0.55", "min_spacing": 0.1, "budget": 5}
    campaign = bump_model.campaign(0.02, goal="solution", **site)
    campaign.tell(campaign.ask(), [0.5])
    campaign.save(tmp_path / "campaign")
    loaded = fnc.Campaign.load(tmp_path / "campaign")
    assert loaded.budget == 4
    np.testing.assert_array_equal(loaded.ask(2), campaign.ask(2))
    assert loaded.posterior.to_xarray().identical(campaign.posterior.to_xarray())
    continued = bump_model.place(2, 0.02, readings=(campaign.positions, campaign.values), goal="solution", **site)
    np.testing.assert_array_equal(np.sort(continued, 0), np.sort(campaign.ask(2), 0))
