"""The local mixture, conditioned on the features of some sensors in closed form."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fnc_lightning.surrogates.bank import leading_directions
from fnc_lightning.surrogates.features import FeatureMoments
from fnc_lightning.surrogates.neighbourhoods import Neighbourhoods

__all__ = ["GaussianSum", "Regression"]

_MOST_FEATURES = 192  # Time grows with their cube. More are reduced to their leading principal components.


@dataclass(frozen=True)
class Regression:
    """Of some values on the innovations, in each of some components.

    Attributes:
        mean: Before any reading, ``(components, values)``.
        gains: ``(components, features, values)``.
        variance: What the readings leave, ``(components, values)``.
    """

    mean: Tensor
    gains: Tensor
    variance: Tensor


class GaussianSum:
    r"""A Gaussian sum filter's update (Alspach and Sorenson, 1972).

    With :math:`\mathrm{Cov}_k(y) = L_k L_k^T`, readings have the innovations :math:`e_k = L_k^{-1} (y - E_k y)`. Given
    them, component :math:`k` has the responsibility :math:`r_k \propto \pi_k \exp(-|e_k|^2 / 2) / \det L_k`, and any
    value :math:`x` has the mean :math:`E_k x + G_k^T e_k`, with the gains :math:`G_k = L_k^{-1} \mathrm{Cov}_k(y, x)`.
    """

    def __init__(self, neighbourhoods: Neighbourhoods, features: FeatureMoments) -> None:
        self.neighbourhoods = neighbourhoods
        values = features.mean
        variance = neighbourhoods.average(features.variance)
        slope = neighbourhoods.average(features.slope.contiguous())
        if values.shape[1] <= _MOST_FEATURES:
            self._projection = torch.eye(values.shape[1], device=values.device)
        else:
            weights = variance.mean(0).rsqrt()
            self._projection = (
                weights[:, None] * leading_directions(((values - values.mean(0)) * weights).T, _MOST_FEATURES)[0]
            )
            variance = variance.mean(0, keepdim=True)
            slope = slope.mean(0, keepdim=True)
        projection = self._projection.double()
        shared = projection.T @ (slope[..., None] * features.groups).double()
        noise = (projection.T * variance[:, None]) @ projection + shared @ shared.mT

        values = values @ self._projection
        self._mean, self._local = neighbourhoods.local(values)
        self._pooled = neighbourhoods.pooled(values)
        local = self._local.double()
        pooled = self._pooled.double()
        root = torch.linalg.cholesky(local.mT @ local + pooled.T @ pooled + noise)
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        self._whitening = torch.linalg.solve_triangular(root, identity, upper=False).float()
        self._noise_root = torch.linalg.cholesky(noise).float().expand(len(root), -1, -1)
        self._log_volumes = root.diagonal(dim1=1, dim2=2).log().sum(1).float()

    def weigh(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """For ``(cases, features)``: log p(k, y), ``(components, cases)``, and the innovations along a last axis."""
        innovations = (features @ self._projection - self._mean[:, None]) @ self._whitening.mT
        constants = self.neighbourhoods.log_weights - self._log_volumes
        return constants[:, None] - innovations.square().sum(-1) / 2, innovations

    def regress(self, values: Tensor, components: Tensor | slice = slice(None)) -> Regression:
        """Of ``(runs, values)``."""
        (mean, local) = self.neighbourhoods.local(values, components)
        pooled = self.neighbourhoods.pooled(values)
        gains = self._whitening[components] @ (self._local[components].mT @ local + self._pooled.T @ pooled)
        variance = local.square_().sum(1) + pooled.square_().sum(0) - gains.square().sum(1)
        return Regression(mean, gains, variance.clamp(min=0))

    def widening(self, innovations: Tensor) -> Tensor:
        r"""Of the spread, for gains that rest on only :math:`n` members: by a regression's leverage, :math:`|e|^2 / n`.

        It counts in full from :math:`n` features on. With few, the overlap of neighbourhoods already makes up for it.
        """
        members = self.neighbourhoods.members.shape[1]
        return (1 + min(1, innovations.shape[-1] / members) * innovations.square().sum(-1) / members).sqrt()

    def means(self, values: Tensor, features: Tensor) -> Tensor:
        """Posterior means ``(cases, values)``."""
        (log_joint, innovations) = self.weigh(features)
        regression = self.regress(values)
        responsibilities = (log_joint - log_joint.amax(0)).clamp(min=-40).softmax(0)
        weighted = (responsibilities[..., None] * innovations).transpose(0, 1).flatten(1)
        return responsibilities.T @ regression.mean + weighted @ regression.gains.flatten(0, 1)

    def mixing(self, components: Tensor, innovations: Tensor, generator: torch.Generator) -> Tensor:
        """Weights ``(draws, runs)`` under which the runs add up to joint draws, one from each of ``components``.

        By Matheron's rule, a draw from the prior is corrected by the gains on what its own readings would miss.
        """
        hoods = self.neighbourhoods
        local = self._local[components]
        pooled = self._pooled
        whitening = self._whitening[components]
        widening = self.widening(innovations[components])[:, None, None]

        def normal(*shape: int) -> Tensor:
            return widening * torch.randn(shape, generator=generator, device=pooled.device)

        own = normal(len(local), 1, local.shape[1])
        shared = normal(len(local), 1, len(pooled))
        simulated = (
            own @ local + shared @ pooled + normal(len(local), 1, pooled.shape[1]) @ self._noise_root[components].mT
        )
        correction = (innovations[components][:, None] - simulated @ whitening.mT) @ whitening
        own = (own + correction @ local.mT)[:, 0]
        shared = (shared + correction @ pooled.T)[:, 0]
        size = hoods.members.shape[1]
        own = (own - own.mean(1, keepdim=True)) * ((1 - hoods.shrinkage) / (size - 1)) ** 0.5
        return hoods.pooled(shared.T).T.scatter_add(1, hoods.members[components], own + 1 / size)
