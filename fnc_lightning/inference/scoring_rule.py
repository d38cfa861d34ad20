"""A strictly proper score of a joint distribution, from its draws."""

import torch
from torch import Tensor

__all__ = ["kernel_score", "mean_distance"]

_DETAIL = 0.02  # Of a number's spread: the finest structure that counts.
_DETAIL_WEIGHT = 0.25


def mean_distance(one: Tensor, other: Tensor) -> Tensor:
    r"""The mean of :math:`\rho(d) = d + \log(1 + d / 0.02) / 4` over pairs of ``(..., draws, channels)``.

    The first term alone would give the energy score, which hardly sees a thin ridge or a dependence. The second weighs
    all scales alike. Both are conditionally negative definite, so the score is proper (Gneiting and Raftery, 2007).
    """
    distances = torch.cdist(one, other, compute_mode="donot_use_mm_for_euclid_dist")
    kernel = distances + _DETAIL_WEIGHT * torch.log1p(distances / _DETAIL)
    pairs = one.shape[-2] * (other.shape[-2] - (one is other))
    return kernel.sum((-1, -2)) / pairs


def kernel_score(draws: Tensor, truth: Tensor) -> Tensor:
    r""":math:`E \rho(|X - y|) - E \rho(|X - X'|) / 2`, for scaled values. Lower is better."""
    return mean_distance(draws, truth[..., None, :]) - mean_distance(draws, draws) / 2
