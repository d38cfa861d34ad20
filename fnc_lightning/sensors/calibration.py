"""How real readings differ from a simulator's."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.space import Space
from fnc_lightning.sensors.error_terms import TERMS, Context, Errors
from fnc_lightning.sensors.footprint import time_axes

__all__ = ["Calibration", "Population", "sensor_places", "variable_numbers"]

_FACTOR_SPREAD = 0.15  # Of the logs of sound sensors' factors. Student's t leaves room for faulty ones.
_LOUDEST = 15.0  # Factors of e, beyond which float32 overflows or cancels.
_SAME_PLACE = 1e-4  # Of the domain's size.


def sensor_places(positions: np.ndarray, space: Space) -> np.ndarray:
    """Positions at the first time, where time is a coordinate: a sensor stays the same one as that passes."""
    places = positions.copy()
    places[:, time_axes(space)] = space.domain.lower[time_axes(space)]
    return places


class Population(nn.Module):
    """How the past cases' hidden numbers lie among the runs'.

    Attributes:
        shift: The mean of each one's normal score,
        scale: and its spread. For the runs they are 0 and 1.
        share: Of the prior that follows them. The rest stays the runs'.
    """

    shift: Tensor
    scale: Tensor
    share: Tensor

    def __init__(self, numbers: int) -> None:
        super().__init__()
        self.register_buffer("shift", torch.zeros(numbers))
        self.register_buffer("scale", torch.ones(numbers))
        self.register_buffer("share", torch.zeros(()))


class Calibration(nn.Module):
    r"""A sum of `ErrorTerm`, on the features of readings.

    With the predicted signal :math:`s`, the loudness is :math:`g = \tanh(s / \text{knee})`. The typical error is
    ``quiet`` :math:`\times (1 - g)` and ``loud`` :math:`\times g` in quadrature, with its own sizes for each variable.
    Each sensor has a factor on both.

    Args:
        sensors: How many places were read.
        variables: How many variables sensors read,
        channels: and how many channels those have in a model.
        dims: Of a position.
        numbers: How many are hidden, for the `population`.
        terms: Their names.

    Attributes:
        places: Of the sensors that were read.
        finest: The least scale of a transformed variable's features, which stays that of the past readings' noise.
        gain_knee: The signal from which a gain has its full effect: for a transformed variable, a factor of e.
        warps: Whether each variable is transformed.
        misfits: Quantiles of those of the past windows, which new ones are held against.
        power: On the likelihood: below 1 where few readings, or cases with known truth, call for caution.
    """

    places: Tensor
    finest: Tensor
    gain_knee: Tensor
    warps: Tensor
    misfits: Tensor
    power: Tensor

    def __init__(
        self,
        sensors: int,
        variables: int,
        channels: int,
        dims: int,
        numbers: int,
        terms: Sequence[str] = tuple(TERMS),
    ) -> None:
        super().__init__()
        self.settings: dict[str, Any] = {"sensors": sensors, "variables": variables, "channels": channels, "dims": dims}
        self.settings |= {"terms": list(terms), "numbers": numbers}
        self.population = Population(numbers)
        self.terms: Any = nn.ModuleDict({name: TERMS[name](sensors * variables, variables) for name in terms})
        self.log_sizes = nn.Parameter(torch.full((2, variables), math.log(0.3)))
        self.log_factors = nn.Parameter(torch.zeros(1 + sensors * variables))
        self.log_knee = nn.Parameter(torch.zeros(variables))
        self.register_buffer("places", torch.zeros(sensors, dims, dtype=torch.float64))
        self.register_buffer("finest", torch.zeros(channels, dtype=torch.float64))
        self.register_buffer("gain_knee", torch.ones(variables))
        self.register_buffer("warps", torch.zeros(variables, dtype=torch.bool))
        self.register_buffer("misfits", torch.zeros(400))
        self.register_buffer("power", torch.ones(()))

    def forward(self, signal: Tensor, sensors: Tensor, variables: Tensor) -> Errors:
        """The indices of `numbered` sensors and of variables broadcast to the signal."""
        context = self.context(signal, sensors, variables)
        errors = Errors.none(signal)
        for term in self.terms.values():
            term.add_to(errors, context)
        errors.offset = errors.offset + self._lift(errors.background, signal, context)
        return errors

    def scatter(self, signal: Tensor, sensors: Tensor, variables: Tensor) -> Tensor:
        """The variance of that term alone."""
        errors = Errors.none(signal)
        self.terms["scatter"].add_to(errors, self.context(signal, sensors, variables))
        return errors.variance

    def context(self, signal: Tensor, sensors: Tensor, variables: Tensor) -> Context:
        loudness = _tanh(signal / self.log_knee.exp()[variables])
        gain = _tanh(signal / self.gain_knee[variables])
        quiet, loud = self.log_sizes.exp()[:, variables]
        factors = (self.log_factors[sensors] * (sensors > 0)).exp()
        sizes = (quiet * factors * (1 - loudness), loud * factors * loudness)
        background = 1 - gain
        if self.warps.any():  # The slope of asinh.
            background = torch.where(self.warps[variables], (1 - gain.square()).clamp(min=1e-12).sqrt(), background)
        return Context((background, gain), (quiet, loud), sizes, sensors, variables)

    def _lift(self, background: Tensor, signal: Tensor, context: Context) -> Tensor:
        r"""Under a transform, backgrounds add in plain units: :math:`\mathrm{asinh}(\sinh s + \sinh b) - s`."""
        linear = background * context.shares[0]
        if not self.warps.any():
            return linear
        knee = self.gain_knee[context.variables]
        level = (signal / knee).clamp(max=_LOUDEST)
        growth = level.exp()
        plain = (growth - 1 / growth) / 2 + (background / knee).clamp(-_LOUDEST / 3, _LOUDEST).sinh()
        lifted = (plain + (plain.square() + 1).sqrt()).log()
        return torch.where(self.warps[context.variables], knee * (lifted - level), linear)

    def penalty(self) -> Tensor:
        """Wide priors, which only keep what the readings say nothing about from drifting."""
        own = (
            (self.log_sizes.diff(dim=0) / 3).square().sum()
            + (self.log_sizes / 6).square().sum()
            + self.log_knee.square().sum()
        )
        factors = 2.5 * torch.log1p((self.log_factors / _FACTOR_SPREAD).square() / 4).sum()
        return own / 2 + factors + sum(term.penalty() for term in self.terms.values())

    def numbered(self, positions: np.ndarray, space: Space) -> np.ndarray:
        """Each value's index among the calibrated sensors' variables, ``(sensors, model channels)``; 0 if unknown."""
        distances, nearest = space.domain.neighbours(self.places.cpu().numpy(), sensor_places(positions, space))
        return np.where(distances < _SAME_PLACE, 1 + nearest * len(space.variables) + variable_numbers(space), 0)


def _tanh(values: Tensor) -> Tensor:
    """Three times as quick as torch's."""
    return 2 * torch.sigmoid(2 * values) - 1


def variable_numbers(space: Space) -> np.ndarray:
    """The variable of each of the model's channels."""
    return np.repeat(space.per_channel(np.arange(len(space.variables))), space.widths)
