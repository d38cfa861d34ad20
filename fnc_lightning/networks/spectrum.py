"""A few Fourier modes of a small grid, by matrix products: several times faster there than whole transforms."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

__all__ = ["LowModes", "real_matrices"]


class LowModes(nn.Module):
    """Coefficients are real, with each mode's real and imaginary part side by side.

    Args:
        shape: Of the grid.
        frequencies: Those kept along each axis. As in a real transform, the last axis has no negative ones.

    Attributes:
        analysis: From values to coefficients, ``(2 * modes, cells)``.
        synthesis: And back, ``(cells, 2 * modes)``.
    """

    analysis: Tensor
    synthesis: Tensor

    def __init__(self, shape: Sequence[int], frequencies: Sequence[range]) -> None:
        super().__init__()
        modes = torch.cartesian_prod(*map(torch.tensor, frequencies)).view(-1, len(shape)).double()
        cells = torch.cartesian_prod(*(torch.arange(size).double() / size for size in shape)).view(-1, len(shape))
        phases = 2 * torch.pi * modes @ cells.T
        waves = torch.stack([phases.cos(), -phases.sin()], 1).float()
        mirrored = (2 * modes[:, -1]) % shape[-1] != 0  # These also stand for their conjugates.
        self.register_buffer("analysis", waves.flatten(0, 1) / math.prod(shape), persistent=False)
        self.register_buffer("synthesis", (waves * (1 + mirrored[:, None, None])).flatten(0, 1).T.contiguous(), False)

    def __len__(self) -> int:
        return len(self.analysis) // 2


def real_matrices(matrices: Tensor) -> Tensor:
    """Complex ``(..., n, m)`` as real ``(..., 2n, 2m)``, for rows that hold real parts and then imaginary ones."""
    real = matrices.real
    imaginary = matrices.imag
    return torch.cat([torch.cat([real, imaginary], -1), torch.cat([-imaginary, real], -1)], -2)
