"""The neural operator that is told each run's driving noise, which no user has."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import Field
from fnc_lightning.errors import InputError
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.operator.model import OperatorSurrogate

__all__ = ["Oracle"]


class Oracle(OperatorSurrogate):
    """Until it is told, it takes the driving noise to be zero."""

    def knowing(self, driving_noise: np.ndarray | None) -> Self:
        return self if driving_noise is None else self.bound(self.scaled_noise(driving_noise[None]))

    def bound(self, noise: Tensor) -> Self:
        """A copy that shares all weights, for runs with this `scaled_noise`."""
        bound = copy.copy(self)
        bound.noise = noise
        bound.solutions = Memo()
        bound.memo = Memo()
        return bound

    def scaled_noise(self, driving_noise: np.ndarray) -> Tensor:
        """From ``(runs, *noise_shape)`` to ``(runs, channels, *grid)``."""
        if list(driving_noise.shape[1:]) != self.noise_shape:
            raise InputError(f"The driving noise has shape {driving_noise.shape[1:]}, and not {self.noise_shape}.")
        noise = torch.tensor(driving_noise, dtype=torch.float32, device=self.device) / self.noise_scale
        shape = self.grid.shape
        own = shape if driving_noise.shape[1:][-len(shape) :] == shape else (1,) * len(shape)
        return noise.reshape(len(noise), -1, *own).expand(-1, -1, *shape)

    def _errors(self, name: str, field: Field, latents: Tensor) -> Tensor:
        noise = self.noise.expand(len(latents), -1, *self.grid.shape)
        errors = OperatorSurrogate._errors
        return torch.cat(
            [errors(self.bound(noise[runs]), name, some, latents[runs]) for runs, some in self.batches(field)]
        )
