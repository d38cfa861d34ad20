"""From weighted draws to equally weighted ones."""

import torch
from torch import Tensor

__all__ = ["next_increment", "systematic"]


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
