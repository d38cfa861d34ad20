"""The posterior at each point, as a mixture of Gaussians with one component for each draw."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

__all__ = ["Marginals"]


@dataclass(frozen=True)
class Marginals:
    """Scaled values ``centres[draw] + width * noise``.

    Attributes:
        centres: ``(draws, values)``.
        width: The residual's standard deviation, ``(values,)``.
    """

    centres: Tensor
    width: Tensor

    @property
    def mean(self) -> Tensor:
        return self.centres.mean(0)

    @property
    def std(self) -> Tensor:
        return (self.centres.var(0, correction=0) + self.width.square()).sqrt()

    def cdf(self, values: Tensor) -> Tensor:
        return ndtr((values - self.centres) / self.width.clamp(min=1e-12)).mean(0)

    def quantile(self, level: float) -> Tensor:
        # By Cantelli's inequality this brackets the quantile of any distribution.
        reach = self.std * (1 / min(level, 1 - level) - 1) ** 0.5
        middle = self.mean
        for _ in range(14):
            reach = reach / 2
            middle = middle + torch.where(self.cdf(middle) < level, reach, -reach)
        return middle

    def crps(self, truth: Tensor) -> Tensor:
        """The continuous ranked probability score, E|X - truth| - E|X - X'| / 2."""
        others = self.centres.roll(len(self.centres) // 2, 0)
        return (
            _mean_absolute(self.centres - truth, self.width)
            - _mean_absolute(self.centres - others, 2**0.5 * self.width) / 2
        )


def _mean_absolute(centres: Tensor, width: Tensor) -> Tensor:
    standard = centres / width.clamp(min=1e-12)
    return (centres * (2 * ndtr(standard) - 1) + width * (2 / torch.pi) ** 0.5 * (-standard.square() / 2).exp()).mean(0)
