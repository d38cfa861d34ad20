"""How far a sampler's draws can be trusted."""

import torch
from torch import Tensor

__all__ = ["effective_size", "split_r_hat"]


def effective_size(draws: Tensor, families: Tensor) -> float:
    """Effective sample size of ``(count, size)``, where only draws of different ``families`` are independent.

    It compares the variance of the draws with that of their mean, which the families' sums estimate
    (Chan and Lai's estimator, where families are the descendants of each first particle).
    """
    centred = (draws - draws.mean(0)) / draws.std(0).clamp(min=1e-12)
    sizes = families.bincount().to(draws)
    sums = draws.new_zeros(len(sizes), draws.shape[1]).index_add_(0, families, centred)
    freedom = 1 - (sizes / len(draws)).square().sum()
    if freedom < 1e-6 or not centred.any():
        return 1.0
    return float((len(draws) ** 2 * freedom / sums.square().sum(0).mean()).clamp(max=len(draws)))


def split_r_hat(chains: Tensor) -> float:
    """The largest potential scale reduction over the halves of ``(steps, chains, size)``; near 1 when they agree."""
    half = len(chains) // 2
    halves = torch.cat([chains[:half], chains[half : 2 * half]], 1)
    within = halves.var(0).mean(0)
    return float((((half - 1) / half * within + halves.mean(0).var(0)) / within).sqrt().max())
