"""One field's way to a code and back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.space import Space
from fnc_lightning.networks.siren import ModulatedSiren
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["Encoder"]


class Encoder(nn.Module):
    """An implicit neural representation of a function's scaled values. A vector is its own code.

    Args:
        space: The field.
        siren: Arguments of `ModulatedSiren`, from ``latent_size`` on; None for a vector.
        centre: Let the network fit deviations from the mean field on [-1, 1]. Otherwise, as in COIN++, it fits the
            values themselves, with values and coordinates in [0, 1].
        most_points: Of a larger field, from which a code is found.
    """

    low: Tensor
    span: Tensor

    def __init__(
        self, space: Space, siren: dict[str, Any] | None = None, centre: bool = True, most_points: int = 4096
    ) -> None:
        super().__init__()
        self.scaling = Scaling(space)
        self.centre = centre
        self._siren = siren
        self.most_points = most_points
        self.register_buffer("low", torch.zeros(space.model_channels, dtype=torch.float64))
        self.register_buffer("span", torch.ones(space.model_channels, dtype=torch.float64))
        self._periodic = np.flatnonzero(space.domain.periodic & centre).tolist()
        self._open = [axis for axis in range(space.domain.dims) if axis not in self._periodic]
        inputs = space.domain.dims + len(self._periodic)
        self.siren = None if siren is None else ModulatedSiren(inputs, space.model_channels, **siren)
        self.size = space.model_channels if self.siren is None else self.siren.latent_size

    def settings(self) -> dict[str, Any]:
        return {"siren": self._siren, "centre": self.centre, "most_points": self.most_points}

    def encode(self, points: Tensor, values: Tensor) -> Tensor:
        """Codes of scaled ``(runs, points, channels)`` at ``([runs,] points, dims)`` in the unit box."""
        if self.siren is None:
            return values[:, 0].nan_to_num()
        if values.shape[1] > self.most_points:
            chosen = np.random.default_rng(0).permutation(values.shape[1])[: self.most_points]
            points = points[..., chosen, :]
            values = values[:, chosen]
        if not self.centre:
            values = ((values * self.scaling.scale + self.scaling.mean_at(points) - self.low) / self.span).float()
        return self.siren.encode(self._inputs(points), values)

    def decode(self, codes: Tensor, points: Tensor) -> Tensor:
        if self.siren is None:
            return codes[:, None]
        values = self.siren(codes, self._inputs(points))
        return values if self.centre else self.scaling.deviations(values * self.span + self.low, points)

    def _inputs(self, points: Tensor) -> Tensor:
        if not self.centre:
            return points
        angles = 2 * torch.pi * points[..., self._periodic]
        return torch.cat([2 * points[..., self._open] - 1, angles.cos() * 0.7, angles.sin() * 0.7], -1)
