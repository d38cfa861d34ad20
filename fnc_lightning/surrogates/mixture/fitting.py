"""Choose the local mixture's neighbourhoods by how well it reconstructs other runs from a few sensors."""

from dataclasses import replace

import numpy as np
import torch

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.features import FeatureMoments, Features
from fnc_lightning.surrogates.mixture.gaussian_sum import GaussianSum
from fnc_lightning.surrogates.neighbourhoods import Neighbourhoods
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["fit_neighbourhoods"]

_COUNTS = (4, 16, 64, 256)  # More gained nothing in trials, and slow design.
_RUNS_PER_CLUSTER = 8
_SHRINKAGES = (0.01, 0.05, 0.2, 0.6)
_LAYOUTS = 4
_SENSORS = 8
_CASES = 300
_SCORED = 96
_WORTH_CLUSTERS = 0.02  # Of the error. Kriging has better covariances than one neighbourhood has here.


@torch.no_grad()
def fit_neighbourhoods(surrogate: Surrogate) -> None:
    """Give the surrogate's bank the best number of clusters and the best shrinkage."""
    bank = surrogate.runs
    seen = len(bank) - bank.unseen
    fitted = seen - min(_CASES, seen // 4)
    counts = [count for count in _COUNTS if count * _RUNS_PER_CLUSTER <= seen and seen >= 100]
    if not counts:
        return
    trials = _Trials(surrogate, bank, slice(fitted, seen))
    errors = {(1, 1.0): trials.error(Neighbourhoods.of(bank.scores[:fitted], 1, 1.0)) - _WORTH_CLUSTERS}
    scores = bank.similarity_scores()
    for count in counts:
        found = Neighbourhoods.of(scores[:fitted], count, 0.0)
        errors |= {(count, each): trials.error(replace(found, shrinkage=each)) for each in _SHRINKAGES}
    bank.set_neighbourhoods(scores, *min(errors, key=errors.__getitem__))


class _Trials:
    """Random layouts, with sensors more often where the runs vary more, read in some of the runs."""

    def __init__(self, surrogate: Surrogate, bank: Bank, cases: slice) -> None:
        scaling = surrogate.scalings[SOLUTION]
        generator = np.random.default_rng(0)
        chances = scaling.variance.mean(1).sqrt().cpu().double().numpy() + 1e-9
        nodes = scaling.space.domain.nodes
        self.cases = cases
        self.layouts = []
        for _ in range(_LAYOUTS):
            chosen = generator.choice(
                len(nodes), min(_SENSORS, max(1, len(nodes) // 3)), False, chances / chances.sum()
            )
            features = Features(surrogate, SOLUTION, Sites.of(nodes[chosen], scaling.typical_sensor()))
            values = features.sensed()
            moments = FeatureMoments.joined([features.moments(values)], features.read)
            self.layouts.append((moments, features(features.simulate(values[cases], generator))))
        self.targets = [each[:, :_SCORED] for each in bank.columns()]

    def error(self, neighbourhoods: Neighbourhoods) -> float:
        """The mean over fields of the log of the squared error."""
        values = torch.cat(self.targets, 1)
        means = torch.stack(
            [GaussianSum(neighbourhoods, moments).means(values, read) for moments, read in self.layouts]
        )
        errors = (means - values[self.cases]).square().mean((0, 1)).split([each.shape[1] for each in self.targets])
        return float(torch.stack([(each.sum() + 1e-6).log() for each in errors]).mean())
