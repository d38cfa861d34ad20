"""Networks from a layout's readings to the distribution of the hidden numbers and categories."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, softplus

__all__ = ["Density", "DensityNetworks"]

_WIDTH = 128
_DEPTH = 3
_COMPONENTS = 8
_LEAST_WIDTH = 0.02  # Of a number's spread. Narrower components would lock on to single runs.


@dataclass(frozen=True)
class Density:
    """A mixture of Gaussians over the numbers, and each category's logits. All begin with ``(members, cases)``.

    Attributes:
        log_weights: ``(..., components)``.
        means: ``(..., components, numbers)``.
        widths: The same.
        logits: ``(..., classes)`` for each category.
    """

    log_weights: Tensor
    means: Tensor
    widths: Tensor
    logits: tuple[Tensor, ...]

    @property
    def mean(self) -> Tensor:
        return (self.log_weights.exp()[..., None] * self.means).sum(-2)

    def log_prob(self, numbers: Tensor) -> Tensor:
        """Up to a constant."""
        standard = (numbers[..., None, :] - self.means) / self.widths
        return (self.log_weights - (standard.square() / 2 + self.widths.log()).sum(-1)).logsumexp(-1)

    def cdf(self, numbers: Tensor, widening: float = 1.0) -> Tensor:
        below = torch.special.ndtr((numbers[..., None, :] - self.means) / (widening * self.widths))
        return (self.log_weights.exp()[..., None] * below).sum(-2)


class DensityNetworks(nn.Module):
    """An ensemble of mixture density networks (Bishop, 1994), evaluated in one batched product for each layer."""

    def __init__(
        self, members: int, inputs: int, numbers: int, classes: Sequence[int], generator: torch.Generator
    ) -> None:
        super().__init__()
        self._parts = [_COMPONENTS, 2 * _COMPONENTS * numbers, *classes]
        sizes = list(pairwise([inputs, *[_WIDTH] * _DEPTH, sum(self._parts)]))

        def uniform(rows: int, fan_in: int, fan_out: int) -> Tensor:
            draws = torch.rand(members, rows, fan_out, generator=generator, device=generator.device)
            return (2 * draws - 1) / math.sqrt(fan_in)

        self.weights = nn.ParameterList(uniform(each[0], *each) for each in sizes)
        self.biases = nn.ParameterList(uniform(1, *each) for each in sizes)

    def forward(self, inputs: Tensor) -> Density:
        """From ``(members, cases, inputs)``."""
        hidden = inputs
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases)):
            hidden = torch.baddbmm(bias, gelu(hidden) if layer else hidden, weight)
        weights, gaussians, *logits = hidden.split(self._parts, -1)
        means, widths = gaussians.unflatten(-1, (2, _COMPONENTS, gaussians.shape[-1] // 2 // _COMPONENTS)).unbind(-3)
        return Density(weights.log_softmax(-1), means, softplus(widths) + _LEAST_WIDTH, tuple(logits))
