"""The likelihood of readings, with the surrogate's Gaussian residual integrated out."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.surrogates.latent.propagation import NonGaussian
from fnc_lightning.surrogates.latent.sensor_probe import SensorProbe

if TYPE_CHECKING:
    from fnc_lightning.surrogates.latent.model import LatentSurrogate

__all__ = ["Likelihood"]


class Likelihood:
    r"""Readings as a standard normal misfit, a differentiable function of the latents.

    With a basis :math:`B` for the residual and the sensors' biases, and the noise :math:`D`,
    :math:`y | z \sim N(f(z), B B^T + D^2)`. The singular values :math:`s` of :math:`D^{-1} B` whiten that: along each
    one's direction, divide by :math:`\sqrt{1 + s^2}`. Factors are the coefficients of :math:`B`, the residual's first.

    Args:
        surrogate: The model of the runs.
        readings: By field. Sensors read the solution; conditioning on a parameter reads that too.
        linearised: Take every reading's noise to be Gaussian after its transform.

    Attributes:
        non_gaussian: The readings that have Gaussian stand-ins here, if there are any.
    """

    @torch.no_grad()
    def __init__(
        self, surrogate: "LatentSurrogate", readings: Mapping[str, Readings], linearised: bool = False
    ) -> None:
        self.surrogate = surrogate
        self.prior = surrogate.prior
        self.readings = readings
        self.probes = [SensorProbe(surrogate, field, each) for field, each in readings.items()]
        self.values, self.nugget, noise = (
            torch.cat([getattr(each, key) for each in self.probes]) for key in ("values", "nugget", "noise")
        )
        biases = torch.block_diag(*(each.biases for each in self.probes))
        self.basis = torch.cat([torch.cat([each.basis for each in self.probes]), biases], 1)
        self.non_gaussian = None
        if not linearised and next(iter(readings)) == SOLUTION and np.any(self.probes[0].curved):
            self.non_gaussian = NonGaussian(self.probes, self.basis)
            self.values = self.non_gaussian.values
            noise = self.non_gaussian.noise
        self.noise = (noise.square() + self.nugget).sqrt()
        self.approximation: Any = None  # Kept here by `approximate_posterior`.
        self._left, strengths, self._right = torch.linalg.svd((self.basis / self.noise[:, None]).double(), False)
        self._shrink = (1 + strengths.square()).rsqrt() - 1
        self._gain = strengths / (1 + strengths.square())

    def __len__(self) -> int:
        return len(self.values)

    def errors(self, latents: Tensor) -> Tensor:
        """The scaled readings less those that ``(count, latent_size)`` predict, ``(count, values)``."""
        return self.values - torch.cat([probe(latents) for probe in self.probes], 1)

    def misfit(self, latents: Tensor) -> Tensor:
        """The errors with the covariance of noise and residual undone, in float64."""
        errors = self.errors(latents).double() / self.noise
        return errors + ((errors @ self._left) * self._shrink) @ self._left.T

    def log_prob(self, latents: Tensor) -> Tensor:
        """Up to a constant, ``(count,)``."""
        return (-self.misfit(latents).square().sum(1) / 2).float()

    def is_met_by(self, draws: Tensor) -> bool:
        """Whether some come near to all readings. Generous, since a surrogate's errors have heavy tails."""
        return not len(self) or bool(-2 * self.log_prob(draws[::8]).max() < 4 * chdtri(len(self), 1e-9))

    def factor_mean(self, latents: Tensor) -> Tensor:
        """The residual's factors that the readings suggest, given the latents, ``(count, surrogate.factors)``."""
        return self.all_factor_means(self.errors(latents))[:, : self.surrogate.factors]

    def all_factor_means(self, errors: Tensor) -> Tensor:
        return ((((errors.double() / self.noise) @ self._left) * self._gain) @ self._right).float()

    def remaining(self, basis: Tensor) -> Tensor:
        """Shrink a basis, ``(values, factors)``, to the uncertainty that the readings leave; add biases' columns."""
        right = self._right.float()
        basis = torch.nn.functional.pad(basis, (0, self.basis.shape[1] - basis.shape[1]))
        return basis + ((basis @ right.T) * self._shrink.float()) @ right

    def seen_factors(self) -> Tensor:
        """Orthonormal rows that span the combinations of factors on which the readings depend."""
        return self._right.float()

    def factor_noise(self, count: int, generator: torch.Generator) -> Tensor:
        """Draws of all factors about their means."""
        return self.remaining(torch.randn(count, self.basis.shape[1], generator=generator, device=self.basis.device))
