"""The likelihood of point readings, with the surrogate's Gaussian residual integrated out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.sensors.readings import Readings
from fnc_lightning.surrogates.surrogate import Surrogate

__all__ = ["Likelihood"]


class Likelihood:
    r"""Readings as a standard normal misfit, a differentiable function of the latents.

    With the residual's basis :math:`B` and the noise :math:`D`, :math:`y | z \sim N(f(z), B B^T + D^2)`. The singular
    values :math:`s` of :math:`D^{-1} B` whiten that: along each one's direction, divide by :math:`\sqrt{1 + s^2}`.

    Args:
        surrogate: The model of the runs.
        readings: By field. Sensors read the solution; conditioning on a parameter reads that too.

    Attributes:
        labels: A name for each value that was read.
        noise: The standard deviation of each, scaled, with the surrogate's nugget.
    """

    def __init__(self, surrogate: Surrogate, readings: Mapping[str, Readings]) -> None:
        self.surrogate, self.labels = surrogate, []
        self._probes, known, values, noises = [], [], [], []
        for field, each in readings.items():
            scaling = surrogate.scalings[field]
            probe = surrogate.probe(field, scaling.points(each.positions))
            self._probes.append(probe)
            known.append(torch.as_tensor(np.isfinite(each.values), device=surrogate.device).flatten())
            scaled = scaling.deviations(torch.as_tensor(each.values, device=surrogate.device), probe.points)
            values.append(scaled.flatten().clamp(-1e15, 1e15))
            noises.append(scaling.observation(each.noise).widened(probe.nugget).noise.flatten().clamp(max=1e15).float())
            self.labels += [
                f"{each.labels[sensor]} ({scaling.space.channel_labels[channel]} = {each.values[sensor, channel]:g})"
                for sensor, channel in np.argwhere(np.isfinite(each.values))
            ]
        self._known = torch.cat(known).nonzero()[:, 0]
        self._values = torch.cat(values)[self._known]
        self.basis = torch.cat([probe.basis for probe in self._probes])[self._known]
        self.set_noise(torch.cat(noises)[self._known])

    def __len__(self) -> int:
        return len(self._values)

    def set_noise(self, noise: Tensor) -> None:
        self.noise = noise
        self.approximation: Any = None  # Kept here by `approximate_posterior`.
        self._left, strengths, self._right = torch.linalg.svd((self.basis / noise[:, None]).double(), False)
        self._shrink = (1 + strengths.square()).rsqrt() - 1
        self._gain = strengths / (1 + strengths.square())

    def errors(self, latents: Tensor) -> Tensor:
        """The scaled readings less those that ``(count, latent_size)`` predict, ``(count, values)``."""
        return self._values - torch.cat([probe(latents) for probe in self._probes], 1)[:, self._known]

    def whiten(self, errors: Tensor) -> Tensor:
        """Undo the covariance of sensor noise and residual along the last dimension. The result is float64."""
        errors = errors.double() / self.noise
        return errors + ((errors @ self._left) * self._shrink) @ self._left.T

    def misfit(self, latents: Tensor) -> Tensor:
        return self.whiten(self.errors(latents))

    def log_prob(self, latents: Tensor) -> Tensor:
        """Up to a constant, ``(count,)``."""
        return (-self.misfit(latents).square().sum(1) / 2).float()

    def factor_mean(self, latents: Tensor) -> Tensor:
        """The residual's factors that the readings suggest, given the latents, ``(count, factors)``."""
        return ((((self.errors(latents).double() / self.noise) @ self._left) * self._gain) @ self._right).float()

    def remaining(self, basis: Tensor) -> Tensor:
        """Shrink a basis of the residual, ``(values, factors)``, to the uncertainty that the readings leave."""
        right = self._right.float()
        return basis + ((basis @ right.T) * self._shrink.float()) @ right
