"""Move sensors continuously down a loss, without ever leaving the constraints."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from fnc_lightning.design.constraints import AllowedArea
from fnc_lightning.sensors.sites import Sites

__all__ = ["descend"]

# Short memories, since there are only a few dozen steps.
_ADAM: dict[str, Any] = {
    "beta1": 0.7,
    "beta2": 0.9,
    "eps": 1e-12,
    "weight_decay": 0,
    "amsgrad": False,
    "maximize": False,
}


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
    domain = area.domain
    positions = start.positions.copy()
    movable = [torch.zeros(positions.shape, device=device, requires_grad=True), *parameters]
    rates = [stride] + [3e-3] * (len(movable) - 1)
    # The functional form: building one of PyTorch's optimisers imports its compiler, which takes seconds.
    states = [(torch.zeros_like(each), torch.zeros_like(each), torch.zeros((), device="cpu")) for each in movable]
    points = movable[0]
    for step in range(steps):
        points.data = torch.as_tensor(domain.to_unit(positions), dtype=points.dtype, device=device)
        with torch.enable_grad():
            gradients = torch.autograd.grad(loss(points), movable)
        for each, gradient, (mean, square, count), rate in zip(movable, gradients, states, rates):
            tensors = [each.data], [gradient.nan_to_num(0, 0, 0)], [mean], [square]
            adam(*tensors, [], [count], foreach=False, lr=rate * (1 - step / steps), **_ADAM)
        wanted = np.clip(domain.wrap(domain.from_unit(points.detach().cpu().numpy())), domain.lower, domain.upper)
        for sensor in np.flatnonzero(area.permits(wanted)):
            if area.apart(wanted[[sensor]], np.delete(positions, sensor, 0))[0]:
                positions[sensor] = wanted[sensor]
    return replace(start, positions=positions)
