"""Past cases, with draws of their hidden numbers, on which the likelihood of a calibration can be tried."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import VECTOR
from fnc_lightning.inference.pooled import Particles
from fnc_lightning.inference.window_likelihood import Compared, each_alone, log_likelihood
from fnc_lightning.inference.windows import Windows
from fnc_lightning.networks.low_rank import Prediction, take_component
from fnc_lightning.sensors.calibration import Calibration
from fnc_lightning.surrogates.response import Expected

__all__ = ["Drawn", "MarginalLikelihood", "PastCase"]

_CHAINS = 64
_DRAWS = 10
_COMPONENTS = 2


@dataclass(frozen=True)
class Drawn:
    """What a case's draws expect, and the log likelihood, times its power, under which they were drawn."""

    hidden: Tensor
    parts: list[Compared]
    log_proposal: Tensor


@dataclass(frozen=True)
class PastCase:
    """Its windows, and what is known of its scaled vector, with NaN for the rest."""

    windows: Windows
    truth: Tensor | None = None

    def particles(self, generator: np.random.Generator, told: bool = True) -> Particles:
        return Particles(self.windows, _CHAINS, generator, self.truth if told else None)

    @torch.no_grad()
    def draw(self, generator: np.random.Generator) -> Drawn:
        surrogate = self.windows.surrogate
        power = 0.0
        if VECTOR not in surrogate.spaces:
            hidden = torch.zeros(1, 0, device=surrogate.device)
        elif self.truth is not None and self.truth.isfinite().all():
            hidden = self.truth[None]
        else:
            particles = self.particles(generator)
            hidden = particles.evenly(_DRAWS)
            power = particles.power
        parts = [_likeliest(part, surrogate.calibration) for part in self.windows.compare(hidden)]
        return Drawn(hidden, parts, power * log_likelihood(parts, surrogate.calibration))


class MarginalLikelihood:
    r"""Of some cases, as :math:`\sum \log E_q [\, p(y | \theta, \text{calibration}) / L_q(\theta) \,]`.

    The draws come from :math:`q \propto p(\theta) L_q(\theta)`. Cases of one shape are worked out together.
    """

    def __init__(self, cases: Sequence[Drawn]) -> None:
        alike = defaultdict(list)
        for case in cases:
            shapes = [(*part.expected.prediction.factors.shape, *part.features.shape) for part in case.parts]
            alike[tuple(shapes)].append(case)
        self._batches = []
        for group in alike.values():
            draws = len(group[0].log_proposal)
            parts = [_stacked(each, draws) for each in zip(*(case.parts for case in group))]
            self._batches.append((parts, torch.stack([case.log_proposal for case in group])))

    def backward(self, calibration: Calibration) -> float:
        """Minus its log. The gradient is added a batch at a time, which bounds the memory."""
        total = 0.0
        for parts, log_proposals in self._batches:
            ratios = log_likelihood(parts, calibration).view_as(log_proposals) - log_proposals
            loss = -ratios.logsumexp(1).sum()
            loss.backward()
            total += loss.item()
        return total


def _likeliest(part: Compared, calibration: Calibration | None) -> Compared:
    """With only the components that explain each window best. The others cost as much time, and count for little."""
    log_joint = each_alone(part, calibration).log_joint
    kept = log_joint.topk(min(_COMPONENTS, log_joint.shape[-1])).indices

    def of_kept(values: Tensor) -> Tensor:
        return torch.cat([take_component(values, each) for each in kept.unbind(-1)], 2)

    expected = part.expected
    others = (expected.signal, expected.slope, expected.noise, expected.bias)
    prediction = Prediction(*map(of_kept, expected.prediction.parts))
    return replace(part, expected=Expected(prediction, *map(of_kept, others)))


def _stacked(cases: Sequence[Any], draws: int) -> Any:
    """Along the particles, through nested dataclasses. What has no such dimension is the same in all."""
    first = cases[0]
    if is_dataclass(first):
        parts = {each.name: _stacked([getattr(case, each.name) for case in cases], draws) for each in fields(first)}
        return replace(first, **parts)  # type: ignore[type-var]
    return torch.cat([each.expand(draws, *each.shape[1:]) for each in cases]) if first.ndim > 1 else first
