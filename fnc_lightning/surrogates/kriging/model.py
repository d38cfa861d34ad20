"""Kriging, as a model with no latents."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import Ensemble
from fnc_lightning.core.space import Space
from fnc_lightning.networks.energies import Energy
from fnc_lightning.surrogates.latent.model import LatentSurrogate
from fnc_lightning.surrogates.protocol import Surrogate, Training
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["GaussianSurrogate"]


class GaussianSurrogate(LatentSurrogate):
    """The residual is all there is, so it has the runs' own mean and covariance."""

    kind = "gaussian"
    description = "kriging"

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

    def decode(self, latents: Tensor, field: str, points: Tensor) -> Tensor:
        return latents.new_zeros(len(latents), points.shape[-2], self.spaces[field].model_channels)

    def encode(self, runs: Ensemble) -> Tensor:
        return torch.zeros(len(runs), 0, device=self.device)
