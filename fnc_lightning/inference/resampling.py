"""From weighted draws to equally weighted ones."""

import numpy as np
import torch
from torch import Tensor

__all__ = ["matched", "next_increment", "systematic"]

_MATCHED_AT_ONCE = 512


def systematic(weights: Tensor, count: int, generator: torch.Generator | None = None) -> Tensor:
    """Indices at evenly spaced levels of the cumulative weights. Without a generator, the levels are centred."""
    offset = 0.5 if generator is None else torch.rand((), generator=generator, device=weights.device)
    levels = (torch.arange(count, device=weights.device) + offset) / count
    return torch.searchsorted(weights.cumsum(0), levels).clamp(max=len(weights) - 1)


def next_increment(log_weights: Tensor, most: float, kept: float) -> float:
    r"""The next step of the inverse temperature in adaptive tempering (Jasra et al., 2011).

    It is the largest :math:`\delta \le` ``most`` whose weights :math:`w^\delta` keep this share of the effective size.
    """
    for increments in (most * 0.85 ** torch.arange(80, device=log_weights.device)).split(16):
        shares = 1 / (increments[:, None] * log_weights).softmax(1).square().sum(1) / len(log_weights)
        if shares[-1] >= kept:
            break
    found = float(increments[min(int((shares < kept).sum()), len(increments) - 1)])
    return most if found > 0.9 * most else found


def matched(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The order of ``new`` draws that puts each nearest to an ``old`` one, to fit that draw's other variables."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and only samples need it.

    blocks = [slice(start, start + _MATCHED_AT_ONCE) for start in range(0, len(old), _MATCHED_AT_ONCE)]
    orders = [each.start + linear_sum_assignment(old[each] @ new[each].T, maximize=True)[1] for each in blocks]
    return np.concatenate([np.empty(0, int), *orders])
