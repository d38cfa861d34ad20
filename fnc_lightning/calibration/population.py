"""Real cases are seldom spread as the runs were, and sensors belong where they happen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import softmax

from fnc_lightning.calibration.past_cases import Drawn
from fnc_lightning.inference.prior import Prior
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["fit_population"]

_RUNS_COUNT_AS = 10  # Cases. Few of those, or one leak that was read many times, then move the prior little.
_STEPS = 3
_FARTHEST = 3.0  # Of a score. A case beyond the runs counts as at their edge.


def fit_population(surrogate: Surrogate, drawn: Sequence[Drawn]) -> list[Drawn]:
    r"""By expectation-maximisation on the draws, which are returned as if they came from the new prior.

    With :math:`n` cases, the runs counting as :math:`k` more, and each case's posterior of a normal score :math:`s`,

    .. math:: \mu = \frac{\sum E s}{n + k}, \qquad \sigma^2 = \frac{k + \sum E s^2}{n + k} - \mu^2, \qquad
        \text{share} = \frac{n}{n + k}
    """
    assert surrogate.calibration is not None
    population = surrogate.calibration.population
    if not (len(population.shift) and drawn):
        population.share.zero_()
        return list(drawn)
    before = Prior.of(surrogate)
    hidden = torch.cat([case.hidden for case in drawn])
    starts = np.cumsum([len(case.hidden) for case in drawn])[:-1]
    scores = before.standard_scores(hidden).clip(-_FARTHEST, _FARTHEST)
    count = len(drawn) + _RUNS_COUNT_AS
    population.share.fill_(len(drawn) / count)
    log_ratios = np.zeros(len(hidden))
    for _ in range(_STEPS):
        weights = np.concatenate([softmax(each) for each in np.split(log_ratios, starts)])
        shift = weights @ scores / count
        variance = (_RUNS_COUNT_AS + weights @ scores**2) / count - shift**2
        population.shift.copy_(torch.from_numpy(shift))
        population.scale.copy_(torch.from_numpy(variance**0.5))
        log_ratios = Prior.of(surrogate).log_density(hidden) - before.log_density(hidden)
    return [
        replace(case, log_proposal=case.log_proposal - case.log_proposal.new_tensor(ratios))
        for case, ratios in zip(drawn, np.split(log_ratios, starts))
    ]
