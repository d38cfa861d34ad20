"""The network for a layout."""

import numpy as np
import pandas as pd
import pytest
from toys import on_line, trained

import fnc_lightning as fnc
from fnc_lightning.surrogates.amortised.network import Amortised

SENSORS = [0.0, 0.5, 1.0]


def products(count, seed=0):
    """The hidden number is a product of readings, which no few Gaussians can follow."""
    u = np.random.default_rng(seed).uniform(-1, 1, (count, 3))
    return on_line(np.repeat(u, 3, 1), product=u.prod(1))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """The field is all but untrained, so that it is quick to lose."""
    settings = {"field": {"trainer": {"max_epochs": 1}, "data": {"init_args": {"steps_per_epoch": 1}}}}
    return trained(products(700), tmp_path_factory.mktemp("products"), "auto", parameter="product", settings=settings)


def test_auto_turns_it_on_and_it_lowers_the_error(model):
    def error(each):
        return each.evaluate(products(150, 1), 0.02, layout=SENSORS)["parameter"]["unexplained_variance"]

    without = fnc.load(model.folder)
    without._surrogate.refiner = None
    assert "a network for each layout" in model.description and error(model) < 0.5 * error(without)


def test_a_layout_that_was_seen_is_not_trained_again(model, monkeypatch):
    first = model.infer(SENSORS, [0.9, 0.8, -0.7], 0.02).to_xarray().product_mean.item()
    monkeypatch.delattr(Amortised, "fit")
    assert fnc.load(model.folder).infer(SENSORS, [0.9, 0.8, -0.7], 0.02).to_xarray().product_mean.item() == first
    with pytest.raises(AttributeError, match="fit"):
        model.infer(SENSORS, [0.9, 0.8, -0.7], 0.03)


def test_a_campaign_trains_none_and_so_gets_what_its_evaluation_scores(model, monkeypatch):
    monkeypatch.delattr(Amortised, "fit")
    campaign = model.campaign(0.05)
    campaign.tell([0.0, 1.0], [0.5, 0.5])
    assert np.isfinite(campaign.posterior.to_xarray().product_mean)
    assert model.evaluate(products(2, 1), 0.05, sensors=2, design="adaptive")["cases"] == 2


def test_a_case_does_not_depend_on_the_others_in_its_file(model, tmp_path, monkeypatch):
    monkeypatch.setattr("fnc_lightning.surrogates.amortised.network._STEPS", 30)
    rows = [(case, x, 0.7, 0.01 * (case + 3)) for case in range(6) for x in SENSORS]
    table = pd.DataFrame(rows, columns=["case", "x", "u", "noise"])
    means = []
    for cases in (table, table[table.case == 5]):
        cases.to_csv(tmp_path / "cases.csv", index=False)
        means.append(fnc.load(model.folder).infer_file(tmp_path / "cases.csv").product_mean.sel(case=5).item())
    assert means[0] == means[1]
