"""A neural field that gives the distribution of a function's values at any points."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import glu, linear, softplus

from fnc_lightning.networks.low_rank import Prediction

__all__ = ["EMBEDDING", "NeuralField"]

EMBEDDING = 16  # Learned numbers for each node, for what its position does not say.
_CODE_WIDTH = 96
_MOST_LOG_GAIN = 3.5  # Nothing in the loss holds back a component that is never used.
_ROWS_AT_ONCE = 3072  # Keeps the activations in the processor's cache.


class NeuralField(nn.Module):
    r"""A shift-modulated network from a position and a code to a mixture of low-rank Gaussians.

    .. math:: m_k(x) = f_k(x, z) + B(x) a_k(z), \qquad F_k(x) = [\, g_k(x, z), \; B(x) \, e^{b_k(z)} \,]

    The code :math:`z` shifts the hidden units of :math:`f`, :math:`g` and the spread. :math:`B` is a given basis,
    whose scores :math:`a` and gains :math:`b`, like the weights of the components, come from the code alone.

    Args:
        place_size: Numbers that describe a point.
        code_size: Numbers in a code.
        channels: Values at a point.
        width: Units in a layer.
        depth: Gated layers.
        components: Of the mixture.
        rank: Learned factors.
        basis_size: Columns of :math:`B`.
        least_spread: Of each value. It keeps the fit from spending itself on values that never change.
    """

    def __init__(
        self,
        place_size: int,
        code_size: int,
        channels: int,
        width: int,
        depth: int,
        components: int,
        rank: int,
        basis_size: int,
        least_spread: float,
    ) -> None:
        super().__init__()
        self.components = components
        self.least_spread = least_spread
        self._parts = [width, components, components * basis_size, components * basis_size]
        self._outputs = 2 + rank
        self.place = nn.Linear(place_size, width)
        self.shift = nn.Linear(code_size, width)
        summary = nn.Linear(_CODE_WIDTH, sum(self._parts))
        self.code = nn.Sequential(
            nn.Linear(code_size, _CODE_WIDTH), nn.SiLU(), nn.Linear(_CODE_WIDTH, _CODE_WIDTH), nn.SiLU(), summary
        )
        self.layers: Any = nn.ModuleList(nn.Linear(width, 2 * width) for _ in range(depth))
        self.readout = nn.Linear(width, channels * components * self._outputs)
        for last in (summary, self.readout):
            last.weight.data *= 0.1

    def forward(self, places: Tensor, basis: Tensor, codes: Tensor) -> Prediction:
        """With the leading dimensions of ``codes``, to which those of the others must broadcast.

        Args:
            places: What ``self.place`` gives, ``(..., points, width)``. All codes share that work.
            basis: ``(..., points * channels, basis_size)``.
            codes: ``(..., code_size)``.
        """
        shift, logits, scores, gains = self.code(codes).split(self._parts, -1)
        hidden = places + (self.shift(codes) + shift)[..., None, :]
        rows = hidden.flatten(0, -2)
        parts = [self._outputs_of(each) for each in rows.split(_ROWS_AT_ONCE if rows.is_cpu else max(len(rows), 1))]
        outputs = parts[0] if len(parts) == 1 else torch.cat(parts)
        outputs = outputs.view(*codes.shape[:-1], -1, self.components, self._outputs).transpose(-2, -3)
        scores = scores.unflatten(-1, (self.components, -1))
        gains = (gains.unflatten(-1, (self.components, 1, -1)) - 0.5).clamp(max=_MOST_LOG_GAIN).exp()
        mean = outputs[..., 0] + scores @ basis.mT
        factors = torch.cat([outputs[..., 2:], basis[..., None, :, :] * gains], -1)
        spread = softplus(2 * outputs[..., 1] - 1) + self.least_spread
        return Prediction(logits.log_softmax(-1), mean, factors, spread.square())

    def _outputs_of(self, hidden: Tensor) -> Tensor:
        r"""Each layer adds :math:`v \tanh g = 2 v \, \sigma(2 g) - v`. The sigmoid is three times as quick."""
        for layer in self.layers:
            doubled = linear(hidden, 2 * layer.weight, 2 * layer.bias)
            hidden = torch.add(hidden, doubled.chunk(2, -1)[0], alpha=-0.5) + glu(doubled)
        return self.readout(hidden)
