"""The learning rate's course in every training."""

import math

import torch

__all__ = ["one_cycle"]


def one_cycle(optimiser: torch.optim.Optimizer, steps: int) -> torch.optim.lr_scheduler.LambdaLR:
    """A short warm-up, then a cosine decay to zero."""

    def factor(step: int) -> float:
        return min((step + 1) / (0.04 * steps + 1), 1) * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

    return torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
