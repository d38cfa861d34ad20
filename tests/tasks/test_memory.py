"""A stage's memory follows its work, and not the batch or the number of runs."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from toys import TINY, bumps

from fnc_lightning.pipeline.configs import FILE_CONFIGS, merge
from fnc_lightning.pipeline.recipe import Recipe

RUNS, POINTS, WIDTH = 512, 512, 32


class LargestTensor(TorchDispatchMode):
    numbers = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result):
            self.numbers = max(self.numbers, result.untyped_storage().nbytes() // result.element_size())
        return result


@pytest.mark.parametrize("faulty", [False, True])
def test_no_stage_of_a_coupling_holds_a_layer_for_all_runs_at_once(tmp_path, monkeypatch, faulty):
    if faulty:
        monkeypatch.setattr("fnc_lightning.tasks.inr._VALUES_AT_ONCE", 10**9)
    large = {"trainer": {"max_epochs": 1}, "data": {"init_args": {"batch_size": RUNS // 2, "steps_per_epoch": 1}}}
    changes = merge(TINY, {"inr": large}, {"inr": {"model": {"init_args": {"points": 8}}}, "ebm": large})
    data = {"path": "dataset", "solution": "u"}
    recipe = Recipe(FILE_CONFIGS, tmp_path, "quick", data, changes, source=bumps(RUNS, points=POINTS))
    with LargestTensor() as largest:
        for stage in recipe.coupling_stages()[: 1 if faulty else None]:
            recipe.fit(stage)
    assert (largest.numbers >= RUNS * POINTS * WIDTH / 2) == faulty
