"""The gradient of a SIREN's squared error in its shifts, and the derivative of that, both written out."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from fnc_lightning.networks.trigonometry import cosine, sine_

__all__ = ["ShiftGradient"]


class ShiftGradient(torch.autograd.Function):
    """Autograd would find the same, but with every sine taken again and twice as many large temporaries."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, share: Tensor, first: Tensor, shifts: Tensor, bias: Tensor, *weights: Tensor
    ) -> Tensor:
        """The gradient of ``sum(share * (fitted - values) ** 2) / 2``, shaped like ``shifts``.

        Args:
            values: ``(runs, points, channels)``.
            share: The weight of each.
            first: The first layer's phase before its shift, ``([runs,] points, width)``.
            shifts: ``(layers, runs, 1, width)``.
            bias: Of the read-out.
            weights: Of the layers after the first, and then of the read-out.
        """
        sines: list[Tensor] = []
        cosines = []
        for layer, shift in enumerate(shifts):
            phase = (sines[-1] @ weights[layer - 1].T).add_(shift) if layer else first + shift
            cosines.append(cosine(phase))
            sines.append(sine_(phase))
        # The loss's gradients in each layer's sine and phase. The last phase is the read-out itself.
        by_sine: list[Tensor] = []
        by_phase = [(sines[-1] @ weights[-1].T + bias - values) * share]
        for weight, slope in zip(weights[::-1], cosines[::-1]):
            by_sine.insert(0, by_phase[0] @ weight)
            by_phase.insert(0, by_sine[0] * slope)
        ctx.save_for_backward(share, *weights, *sines, *cosines, *by_sine, *by_phase[1:])
        ctx.first_shape = first.shape
        return torch.stack([each.sum(1, keepdim=True) for each in by_phase[:-1]])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        """Second derivatives are symmetric, so this is how all the loss's gradients change along ``direction``."""
        (share, *saved) = ctx.saved_tensors
        depth = len(direction)
        weights, sines, cosines, by_sine, by_next_phase = (saved[at : at + depth] for at in range(0, 5 * depth, depth))
        sine_changes: list[Tensor] = []
        cosine_falls = []
        for layer, step in enumerate(direction):
            phase_change = (sine_changes[-1] @ weights[layer - 1].T).add_(step) if layer else step
            sine_changes.append(phase_change * cosines[layer])
            cosine_falls.append(phase_change.mul_(sines[layer]) if layer else phase_change * sines[layer])

        change = (sine_changes[-1] @ weights[-1].T) * share
        of_bias = change.sum((0, 1))
        of_weights = []
        of_shifts = []
        for layer in reversed(range(depth)):
            of_weights.append(
                _summed_outer(change, sines[layer]) + _summed_outer(by_next_phase[layer], sine_changes.pop())
            )
            change = (change @ weights[layer]).mul_(cosines[layer])
            change.addcmul_(by_sine[layer], cosine_falls.pop(), value=-1)
            of_shifts.append(change.sum(1, keepdim=True))
        return None, None, change.sum_to_size(ctx.first_shape), torch.stack(of_shifts[::-1]), of_bias, *of_weights[::-1]


def _summed_outer(left: Tensor, right: Tensor) -> Tensor:
    return left.flatten(0, 1).T @ right.flatten(0, 1)
