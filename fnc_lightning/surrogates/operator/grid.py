"""Between a field's nodes and the full grid, holes included, on which a neural operator works."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.space import Space
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["Grid"]


class Grid(nn.Module):
    """The grid of a space that has one.

    Attributes:
        shape: The size of each axis.
        periodic: Which axes wrap around.
    """

    cells: Tensor

    def __init__(self, space: Space) -> None:
        super().__init__()
        self.domain = space.domain
        self.shape = tuple(space.domain.shape or ())
        regular = len(self.shape) == self.domain.dims
        self.periodic = self.domain.periodic.tolist() if regular else [False] * len(self.shape)
        self.register_buffer("cells", torch.from_numpy(space.cells.astype(np.int64)), persistent=False)

    def spread(self, values: Tensor) -> Tensor:
        """From ``(count, nodes, channels)`` to ``(count, channels, *shape)``, with zeros in holes."""
        full = values.new_zeros(len(values), values.shape[2], math.prod(self.shape))
        return full.index_copy(2, self.cells, values.mT).unflatten(2, self.shape)

    def collect(self, values: Tensor) -> Tensor:
        """The inverse of `spread`."""
        return values.flatten(2).index_select(2, self.cells).mT

    def landmarks(self, scaling: Scaling) -> Tensor:
        """What tells a convolution where it is, ``(1, channels, *shape)``: position, mean field, and any holes."""
        points = scaling.points()
        periodic = torch.as_tensor(self.domain.periodic, device=self.cells.device)
        angles = 2 * torch.pi * points[:, periodic]
        mean = (scaling.mean - scaling.mean.mean(0)) / scaling.scale
        mean = (mean / mean.square().mean(0).sqrt().clamp(min=1)).float()
        inside = [torch.ones_like(points[:, :1])] if len(self.domain.holes) else []
        return self.spread(
            torch.cat([4 * points[:, ~periodic] - 2, angles.cos(), angles.sin(), mean, *inside], 1)[None]
        )
