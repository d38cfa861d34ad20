"""The stored runs that readings leave plausible, as a belief to search on.

A model smooths what changes quickly from run to run, such as the tip of a moving peak. Once readings have closed in,
that is just where the next sensor would learn most. If the runs lie so densely that a sensor can hardly tell a run
from its nearest neighbour, they describe it better than the model does.
"""

import numpy as np
import torch

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.inference.resampling import next_increment, systematic
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.features import Features
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["plausible_runs"]

_DRAWS = 256
_CLUSTERS = 16
_SHRINKAGE = 0.05
# Effective runs. Fewer show no direction of doubt, and with more the model does as well.
_FEWEST = 8
_MOST = 1024
_PAIRS = 64
_INDISTINCT = 3.0  # In standard deviations of the noise.


@torch.no_grad()
def plausible_runs(surrogate: Surrogate, readings: Readings, sensor: Observation) -> Bank | None:
    r"""Runs drawn with the weights :math:`p(y | \text{run})^\beta`; :math:`\beta \le 1` keeps a few in play.

    None where the runs are too sparse for this ``sensor``, or the readings have not yet ruled out most of them.
    """
    bank = surrogate.bank
    if bank is None or len(bank.members) == 1 or len(bank) < 2 * _MOST or not np.isfinite(readings.values).any():
        return None
    biased = sensor.bias.any() or readings.sites.observation.bias.any()
    key = ("dense", *(each.tobytes() for each in sensor.arrays.values()))
    if biased or not surrogate.memo(key, lambda: _dense(surrogate, bank, sensor)):
        return None
    features = Features(surrogate, SOLUTION, readings.sites)
    moments = features.moments(features.sensed())
    misfits = (features(readings.values) - moments.mean).square() / moments.variance + moments.variance.log()
    log_weights = -misfits[:, features.read].sum(1) / 2
    if log_weights.softmax(0).square().sum() < 1 / _MOST:
        return None
    weights = (next_increment(log_weights, 1.0, _FEWEST / len(bank)) * log_weights).softmax(0)
    drawn = systematic(weights, _DRAWS)[np.random.default_rng(0).permutation(_DRAWS)]
    return bank.select(drawn, _CLUSTERS, _SHRINKAGE)


def _dense(surrogate: Surrogate, bank: Bank, sensor: Observation) -> bool:
    """Whether a typical run and its nearest neighbour read alike, wherever the sensor stands."""
    nearest = torch.cdist(bank.scores[:_PAIRS], bank.scores).topk(2, largest=False).indices
    pairs = Bank.of_values({SOLUTION: bank.values(SOLUTION)[nearest.T.flatten()]})
    features = Features(surrogate, SOLUTION, Sites.of(surrogate.spaces[SOLUTION].domain.nodes, sensor))
    moments = features.moments(features.sensed(bank=pairs))
    gaps = (moments.mean[:_PAIRS] - moments.mean[_PAIRS:]).square() / moments.variance[:_PAIRS]
    return bool(gaps.view(_PAIRS, len(features.sites), -1).sum(2).amax(1).median() < _INDISTINCT**2)
