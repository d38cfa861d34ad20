"""Monte Carlo bounds on the expected information gain (Foster et al., 2020)."""

import math

import torch
from torch import Tensor

from fnc_lightning.sensors.gaussian import GaussianNoise

__all__ = ["adaptive_contrastive_bound", "nested_monte_carlo", "prior_contrastive_bound"]


def prior_contrastive_bound(readings: Tensor, predictions: Tensor, sensors: GaussianNoise) -> Tensor:
    r"""The PCE bound, in nats. It is a lower bound, and cannot exceed log(L + 1).

    .. math:: E \log \frac{p(y | z_0)}{\sum_{l=0}^L p(y | z_l) / (L + 1)}

    Args:
        readings: Simulated readings, ``(N, sensors)``.
        predictions: Noise-free values of prior draws, ``(N, L + 1, sensors)``; index 0 produced the reading.
        sensors: Their noise.
    """
    return adaptive_contrastive_bound(readings, predictions, sensors, predictions.new_zeros(()))


def adaptive_contrastive_bound(
    readings: Tensor, predictions: Tensor, sensors: GaussianNoise, log_ratios: Tensor
) -> Tensor:
    """The ACE bound: like PCE, but draws 1 to L come from an inference network q(z | y).

    Args:
        log_ratios: log p(z) - log q(z | y) of every draw, ``(N, L + 1)``.
    """
    log_likelihoods = sensors.log_likelihood(readings[:, None], predictions)
    return (log_likelihoods[:, 0] - _log_mean_exp(log_likelihoods + log_ratios)).mean()


def nested_monte_carlo(readings: Tensor, predictions: Tensor, sensors: GaussianNoise) -> Tensor:
    """Like PCE without draw 0 among the contrasts, which makes it an upper bound in expectation."""
    log_likelihoods = sensors.log_likelihood(readings[:, None], predictions)
    return (log_likelihoods[:, 0] - _log_mean_exp(log_likelihoods[:, 1:])).mean()


def _log_mean_exp(values: Tensor) -> Tensor:
    return torch.logsumexp(values, 1) - math.log(values.shape[1])
