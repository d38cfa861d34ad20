"""No sensor may win or keep its place by the luck of simulated noise."""

import numpy as np
import torch

from fnc_lightning.design.objective import Objective
from fnc_lightning.design.search import Search
from fnc_lightning.pipeline.arguments import make_planner


class LuckyOrder(Objective):
    """A sensor's loss is its number. The noise, which goes by the order, flatters a list that begins with 0."""

    def options(self, sites):
        return np.arange(len(sites))

    def loss(self, layout):
        return torch.tensor(layout.sum() - 10.0 * (layout[0] == 0))

    def best_addition(self, layout, options, among, costs=None):
        return int(among.min())


def test_an_exchange_is_judged_on_the_same_noise(wave_model):
    area = make_planner(wave_model._surrogate, 0.1)._area
    search = Search(LuckyOrder(), area, area.places())
    assert sorted(search._exchange([0, 5, 4])) == [0, 1, 2]


def test_two_sensors_at_one_place_are_worth_the_same_in_scenarios(drift_model):
    planner = make_planner(drift_model._surrogate, 0.3, windows=4)
    objective = planner._objective
    options = objective.options(planner._area.sensors_at(np.array([[0.4], [0.6], [0.6]])))
    torch.testing.assert_close(objective.loss(options[[0, 1]]), objective.loss(options[[0, 2]]), rtol=1e-3, atol=0)
