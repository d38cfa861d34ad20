"""Which of the errors that all sensors share could be told from a change of the hidden numbers, without truth."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.calibration.past_cases import PastCase
from fnc_lightning.core.ensemble import VECTOR, is_hidden
from fnc_lightning.inference.prior import Prior
from fnc_lightning.surrogates.places import number_channels
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["can_be_seen"]

_CASES = 12
_DRAWS = 8
_STEP = 0.1  # Of a hidden number's spread.
_LEAST_LEFT = 0.25  # With less, the simulator's other faults would decide the estimate.


@torch.no_grad()
def can_be_seen(surrogate: Surrogate, cases: Sequence[PastCase], generator: np.random.Generator) -> Tensor:
    """For a shared background and a shared gain: 1 if enough of its effect is left once the numbers have mimicked it.

    That effect is regressed on the predictions' slopes in the hidden numbers. A rate leaves nothing of a gain.
    """
    calibration = surrogate.calibration
    assert calibration is not None
    hidden = [name for name in surrogate.spaces if is_hidden(name)]
    if hidden != [VECTOR]:
        return calibration.power.new_tensor([1.0, not hidden])
    prior = Prior.of(surrogate)
    size = surrogate.spaces[VECTOR].model_channels
    steps = _STEP * torch.eye(size, device=surrogate.device)[number_channels(surrogate.spaces[VECTOR])]
    steps = torch.cat([steps.new_zeros(1, size), steps])
    left = whole = steps.new_zeros(2)
    for case in cases[:_CASES]:
        vectors = prior.vectors(*prior.sample(_DRAWS, generator))
        part = case.windows.groups[0].compare((steps[:, None] + vectors).flatten(0, 1))
        weights = part.expected.prediction.log_weights.exp()[..., None]
        read = part.features.isfinite()
        means = ((weights * part.expected.prediction.mean).sum(2) * read).view(len(steps), _DRAWS, -1)
        signal = (weights * part.expected.signal).sum(2)[:_DRAWS]
        shares = calibration.context(signal, part.sensors, part.variables).shares
        effects = torch.stack([(each * read).flatten(1) for each in shares], -1)
        slopes = (means[1:] - means[0]).permute(1, 2, 0)
        left = left + (effects - slopes @ (torch.linalg.pinv(slopes) @ effects)).square().sum((0, 1))
        whole = whole + effects.square().sum((0, 1))
    return (left > _LEAST_LEFT * whole).float()
