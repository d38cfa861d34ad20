"""Kriging, as a model with no latents."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import Ensemble
from fnc_lightning.core.space import Space
from fnc_lightning.networks.energies import Energy
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.surrogates.conditional import Conditional, Sampler
from fnc_lightning.surrogates.kriging.windows import KrigedWindows
from fnc_lightning.surrogates.latent.model import LatentSurrogate
from fnc_lightning.surrogates.protocol import Surrogate, Training
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["GaussianSurrogate"]


class GaussianSurrogate(LatentSurrogate):
    """The residual is all there is, so it has the runs' own mean and covariance."""

    kind = "gaussian"
    description = "kriging"
    pools_exactly = True

    def __init__(self, spaces: dict[str, Space], factors: int = 0) -> None:
        super().__init__(spaces, Energy(0), factors)

    @classmethod
    def fit(cls, training: Training) -> Surrogate:
        return training.kriging

    @classmethod
    def of_runs(cls, runs: Ensemble, indices: np.ndarray | None = None) -> Self:
        indices = np.arange(len(runs)) if indices is None else indices
        surrogate = cls(runs.spaces)
        surrogate.scalings.update({name: Scaling.fit(field, indices) for name, field in runs.fields.items()})
        return surrogate.fit_residual(runs, indices)

    @classmethod
    def like(cls, other: Surrogate) -> Self:
        """Of the runs that another model keeps, in its units."""
        runs = other.runs.in_units(other.scalings, slice(None))
        surrogate = cls(other.spaces)
        surrogate.scalings = other.scalings
        surrogate.bank = other.bank
        return surrogate.to(other.device).fit_residual(runs, np.arange(len(runs) - other.runs.unseen))

    @property
    def kriging(self) -> Surrogate:
        return self

    def condition(self, evidence: Evidence, sampler: Sampler, generator: torch.Generator) -> Conditional:
        return KrigedWindows(self, evidence) if len(evidence) > 1 else super().condition(evidence, sampler, generator)

    def decode(self, latents: Tensor, field: str, points: Tensor) -> Tensor:
        return latents.new_zeros(len(latents), points.shape[-2], self.spaces[field].model_channels)

    def encode(self, runs: Ensemble) -> Tensor:
        return torch.zeros(len(runs), 0, device=self.device)
