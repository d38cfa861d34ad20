"""Move sensors continuously down a loss, without ever leaving the constraints."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.data.readings import Sites
from fnc_lightning.design.constraints import AllowedArea

__all__ = ["descend"]


def descend(
    loss: Callable[[Tensor], Tensor],
    start: Sites,
    area: AllowedArea,
    steps: int,
    stride: float,
    device: torch.device,
    parameters: Iterable[Tensor] = (),
) -> Sites:
    """Take Adam steps on the positions. A sensor stays put in a step that would break a constraint.

    Args:
        loss: A function of ``(sensors, dims)`` in the unit box.
        start: A layout that meets the constraints.
        area: Those constraints.
        steps: How many.
        stride: The first steps' length in the unit box; it falls to zero.
        device: Of the surrogate.
        parameters: Of a network that the loss trains alongside.
    """
    domain, positions = area.domain, start.positions.copy()
    movable = [torch.zeros(positions.shape, device=device, requires_grad=True), *parameters]
    rates = [stride] + [3e-3] * (len(movable) - 1)
    # Adam by hand: building one of PyTorch's optimisers imports its compiler, which takes seconds.
    means, squares = [torch.zeros_like(each) for each in movable], [torch.zeros_like(each) for each in movable]
    points = movable[0]
    for step in range(1, steps + 1):
        points.data = torch.as_tensor(domain.to_unit(positions), dtype=points.dtype, device=device)
        with torch.enable_grad():
            gradients = torch.autograd.grad(loss(points), movable)
        for each, gradient, mean, square, rate in zip(movable, gradients, means, squares, rates):
            mean.lerp_(gradient.nan_to_num(0, 0, 0), 0.3)
            square.lerp_(gradient.nan_to_num(0, 0, 0).square(), 0.1)
            direction = mean / (1 - 0.7**step) / ((square / (1 - 0.9**step)).sqrt() + 1e-12)
            each.data -= rate * (1 - (step - 1) / steps) * direction
        wanted = np.clip(domain.wrap(domain.from_unit(points.detach().cpu().numpy())), domain.lower, domain.upper)
        for sensor in np.flatnonzero(area.permits(wanted)):
            if area.apart(wanted[[sensor]], np.delete(positions, sensor, 0))[0]:
                positions[sensor] = wanted[sensor]
    return replace(start, positions=positions)
