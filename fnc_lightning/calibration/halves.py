"""A check without truth: the posteriors from two halves of the sensors must agree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import logsumexp

from fnc_lightning.calibration.past_cases import PastCase
from fnc_lightning.core.ensemble import VECTOR
from fnc_lightning.cores import side_by_side
from fnc_lightning.inference.importance import ImportanceSampler
from fnc_lightning.inference.prior import Prior
from fnc_lightning.inference.window_likelihood import log_likelihood
from fnc_lightning.progress import progress
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["agreeing_power"]

_POWERS = 0.8 ** np.arange(12)
_SAMPLED_POWER = 0.25  # Of all sensors. That posterior is wide enough to hold those of both halves.
_MOST_CASES = 64
_PARTICLES = 96
_STAGES = 3
_WORTH_WIDENING = 1.0  # Nats, over all cases.


def agreeing_power(surrogate: Surrogate, cases: Sequence[PastCase], generator: np.random.Generator) -> float:
    r"""The power :math:`\beta` on the likelihood under which each half best predicts what the other concludes.

    With :math:`Z(L) = E_\text{prior}\, L^\beta`, a case scores :math:`\log Z(L_A L_B) - \log Z(L_A) - \log Z(L_B)`.
    For Gaussians, that is the log density of the gap between the halves' means. Errors that mimic another parameter
    for some sensors, and not for the others, leave a wider gap than the error terms expect.
    """
    if VECTOR not in surrogate.spaces:
        return 1.0
    work = list(zip(cases[:_MOST_CASES], generator.spawn(_MOST_CASES)))
    scores = side_by_side(lambda each: _agreement(surrogate, *each), work)
    total = np.sum(list(progress(scores, "Comparing halves of the sensors", len(work), share=1)), 0)
    return float(_POWERS[np.argmax(total >= total.max() - _WORTH_WIDENING)])


@torch.no_grad()
def _agreement(surrogate: Surrogate, case: PastCase, generator: np.random.Generator) -> np.ndarray:
    sensors = np.unique(np.concatenate([group.sensors.cpu().numpy().ravel() for group in case.windows.groups]))
    if len(sensors) < 2:
        return np.zeros(len(_POWERS))
    first = torch.as_tensor(generator.permutation(sensors)[::2].copy(), device=surrogate.device)
    prior = Prior.of(surrogate)
    by_half = []

    def of_both(states: np.ndarray, scores: np.ndarray) -> np.ndarray:
        parts = case.windows.compare(prior.vectors(states, scores))
        own = []
        for side in (False, True):
            half = [
                replace(each, features=each.features.masked_fill(torch.isin(each.sensors, first) == side, torch.nan))
                for each in parts
            ]
            own.append(log_likelihood(half, surrogate.calibration).cpu().double().numpy())
        by_half.append(np.stack(own))
        return by_half[-1].sum(0)

    sampler = ImportanceSampler(prior, of_both, _PARTICLES, generator)
    sampler.refine(_SAMPLED_POWER, _PARTICLES, _PARTICLES, _STAGES)
    one, other = np.concatenate(by_half, 1)

    def log_evidence(log_likelihoods: np.ndarray) -> np.ndarray:
        return logsumexp(sampler.log_prior_weights + _POWERS[:, None] * log_likelihoods, 1)

    return log_evidence(one + other) - log_evidence(one) - log_evidence(other)
