"""A field's leading principal components, whitened: the latents of a neural operator's input."""

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import Field
from fnc_lightning.surrogates.nodal import fill_gaps, snap_to_nodes
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["PrincipalComponents"]

_LEAST_VARIANCE = 1e-6  # Of a scaled value.
_VALUES_PER_COMPONENT = 3  # Where runs have gaps. With fewer, components would fit the gaps' pattern.


class PrincipalComponents(nn.Module):
    """Scaled values are ``latents @ basis``, plus independent scatter.

    Attributes:
        basis: ``(size, nodes, channels)``.
        leftover: The scatter's variance.
    """

    basis: Tensor
    leftover: Tensor

    def __init__(self, size: int, nodes: int, channels: int) -> None:
        super().__init__()
        self.register_buffer("basis", torch.zeros(size, nodes, channels))
        self.register_buffer("leftover", torch.ones(()))

    @classmethod
    def fit(cls, field: Field, scaling: Scaling, channels: int, most: int) -> "PrincipalComponents":
        """Of the field's first ``channels``. Directions that do not vary are dropped."""
        values = scaling.scaled(field)[1][..., :channels].cpu()
        if field.positions is not None:
            values = torch.from_numpy(snap_to_nodes(field.space.domain, field.positions, values.numpy()))
        known = int(values.isfinite().sum((1, 2)).median())
        if known < values[0].numel() and field.space.domain.dims:
            most = min(most, max(1, known // _VALUES_PER_COMPONENT))
        matrix = fill_gaps(values.flatten(1)) / np.sqrt(len(values))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            _, strengths, directions = torch.svd_lowrank(matrix, min(2 * most + 8, *matrix.shape), niter=4)
        size = min(most, int((strengths.square() > _LEAST_VARIANCE * matrix.shape[1]).sum()))
        components = cls(size, *values.shape[1:])
        components.basis = (directions * strengths).T[:size].reshape(components.basis.shape)
        leftover = (matrix.square().sum() - components.basis.square().sum()) / matrix.shape[1]
        components.leftover = leftover.clamp(min=_LEAST_VARIANCE)
        return components

    def __len__(self) -> int:
        return len(self.basis)

    def forward(self, latents: Tensor) -> Tensor:
        """From ``(count, size)`` to ``(count, nodes, channels)``."""
        return torch.tensordot(latents, self.basis, 1)

    def project(self, values: Tensor, basis: Tensor) -> Tensor:
        """The expected latents, given ``(count, points, channels)`` with NaN in gaps.

        Args:
            values: Scaled.
            basis: At their points, ``([count,] size, points, channels)``.
        """
        values = values.flatten(1)
        seen = basis.flatten(-2) * values.isfinite()[:, None]
        gram = (seen @ seen.mT).double() + self.leftover * torch.eye(len(self), device=values.device)
        return torch.linalg.solve(gram, (seen @ values.nan_to_num()[..., None]).double())[..., 0].float()
