"""A shift-modulated SIREN that finds a function's code in a few differentiable steps."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from fnc_lightning.networks.shift_gradient import ShiftGradient
from fnc_lightning.networks.trigonometry import sine_

__all__ = ["ModulatedSiren"]

_DAMPING = 0.05  # Of the Gauss-Newton matrix's mean eigenvalue. Less lets early steps leave the linear regime.
_FIRST_RATE = 0.4


class ModulatedSiren(nn.Module):
    """Layers ``sin(frequency * (W h + b + shift))``, with all shifts a linear map of the code.

    Args:
        inputs: Size of a point.
        channels: Values at a point.
        latent_size: Size of a code.
        width: Units in a layer.
        depth: Number of sine layers.
        frequency: The SIREN's omega_0.
        bandwidth: Scales the first layer's initial weights, and so sets how fine the first features are.
        inner_steps: Steps that `encode` takes from the zero code.
        inner_rate: The rate of plain gradient steps on a function's mean squared error, as in COIN++. With None,
            the Gauss-Newton matrix at the zero code preconditions the steps, and training learns their rates.
    """

    def __init__(
        self,
        inputs: int,
        channels: int,
        latent_size: int,
        width: int = 64,
        depth: int = 3,
        frequency: float = 10.0,
        bandwidth: float = 1.0,
        inner_steps: int = 3,
        inner_rate: float | None = None,
    ) -> None:
        super().__init__()
        self.latent_size = latent_size
        self.width = width
        self.frequency = frequency
        self.layers: Any = nn.ModuleList(nn.Linear(width if index else inputs, width) for index in range(depth))
        self.modulation = nn.Linear(latent_size, depth * width, bias=False)
        self.readout = nn.Linear(width, channels)
        self.log_rates = nn.Parameter(torch.full((inner_steps, 1), math.log(inner_rate or _FIRST_RATE)), not inner_rate)
        self._preconditioned = inner_rate is None
        for index, layer in enumerate([*self.layers, self.readout]):
            bound = math.sqrt(6 / width) / frequency if index else bandwidth / inputs
            for parameter in layer.parameters():
                nn.init.uniform_(parameter, -bound, bound)
        if self._preconditioned:
            self.readout.weight.data *= 3  # A steeper read-out needs smaller shifts, on which the network is linear.

    def forward(self, codes: Tensor, points: Tensor) -> Tensor:
        """Decode ``(runs, latent_size)`` at ``([runs,] points, inputs)`` to ``(runs, points, channels)``."""
        weights = self._weights()
        shifts = self._shifts(codes).unbind()
        sine = torch.sin if torch.is_grad_enabled() else sine_
        hidden = sine(points @ weights[0].T + shifts[0])
        for weight, shift in zip(weights[1:], shifts[1:]):
            hidden = sine((hidden @ weight.T).add_(shift))
        return self.readout(hidden)

    def encode(self, points: Tensor, values: Tensor) -> Tensor:
        """Codes of functions known at ``points``, from ``values`` of ``(runs, points, channels)`` with NaN in gaps.

        The inner gradients are written out, so this works without autograd, and with it gives second-order gradients.
        """
        known = values.isfinite()
        share = 2 * known.to(values.dtype) / known.sum((1, 2), keepdim=True).clamp(min=1)
        values = values.nan_to_num()
        weights = self._weights()
        first = points @ weights[0].T
        code_to_phase = self.frequency * self.modulation.weight

        # Runs on common points share their pass at the zero code, so one Jacobian serves them all.
        fitted, slopes = self._linearised(first, weights)
        jacobian: Any = sum(slope.flatten(1, 2) @ part for slope, part in zip(slopes, code_to_phase.split(self.width)))
        gradient = ((fitted - values) * share).flatten(1)[:, None] @ jacobian
        metric = _inverse_gauss_newton(jacobian, share) if self._preconditioned else None

        codes = values.new_zeros(1, self.latent_size)
        for step, rate in enumerate(self.log_rates.exp()):
            if step:
                by_shift = ShiftGradient.apply(
                    values, share, first, self._shifts(codes), self.readout.bias, *weights[1:], self.readout.weight
                )
                gradient = by_shift.movedim(0, -2).flatten(-2) @ code_to_phase
            codes = codes - rate * (gradient if metric is None else gradient @ metric)[:, 0]
        return codes

    def _weights(self) -> list[Tensor]:
        return [self.frequency * layer.weight for layer in self.layers]

    def _shifts(self, codes: Tensor) -> Tensor:
        """``(layers, runs, 1, width)``."""
        biases = torch.cat([layer.bias for layer in self.layers])
        shifts = self.frequency * (self.modulation(codes) + biases)
        return shifts.unflatten(1, (len(self.layers), 1, self.width)).transpose(0, 1)

    def _linearised(self, first: Tensor, weights: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The values at the zero code, and their slopes in each layer's phase, ``(runs, points, channels, width)``."""
        shifts = self._shifts(first.new_zeros(1, self.latent_size))
        phases = [first + shifts[0]]
        for weight, shift in zip(weights[1:], shifts[1:]):
            phases.append(phases[-1].sin() @ weight.T + shift)
        slopes = [self.readout.weight * phases[-1].cos()[:, :, None]]
        for weight, phase in zip(weights[:0:-1], phases[-2::-1]):
            slopes.insert(0, (slopes[0] @ weight) * phase.cos()[:, :, None])
        return self.readout(phases[-1].sin()), slopes


def _inverse_gauss_newton(jacobian: Tensor, share: Tensor) -> Tensor:
    gram = jacobian.mT @ (jacobian * share.flatten(1)[..., None])
    damping = _DAMPING * gram.diagonal(dim1=1, dim2=2).mean(1) + 1e-12
    return torch.linalg.inv_ex(gram + torch.diag_embed(damping[:, None].expand(gram.shape[:2]))).inverse
