"""The Neural SPDE of Salvi et al.: the mild solution of a learned equation, found by Picard iteration."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fnc_lightning.networks.spectrum import LowModes, real_matrices

__all__ = ["NeuralSPDE"]


class NeuralSPDE(nn.Module):
    """Lift to z₀, iterate z ← K_t z₀ + K ∗ (F(z) + G(z) ξ), and read out point by point.

    The kernel K is the identity plus a learned matrix for each low spatial frequency and each lag in time. Lags in
    place of temporal frequencies make it causal: no snapshot depends on later noise. G(z) is a diagonal matrix times a
    constant one.

    Args:
        shape: Of the grid, which is taken to be periodic.
        inputs: Channels of the initial state.
        noises: Increments of the noise, over equal spans of time and in their order.
        outputs: Snapshots, equally spaced in time; the last is at the end of the noise.
        width: Channels of z.
        modes: Frequencies of each sign along an axis.
        depth: Picard iterations.
        substeps: Time steps from one snapshot to the next. The increments within a step are its noise's channels.
    """

    def __init__(
        self,
        shape: Sequence[int],
        inputs: int,
        noises: int,
        outputs: int,
        width: int,
        modes: int,
        depth: int,
        substeps: int = 1,
    ) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.depth = depth
        self.substeps = substeps
        self.steps = outputs * substeps
        kept = [min(modes, (size + 1) // 2) for size in shape]
        self.modes = LowModes(shape, [range(1 - each, each) for each in kept[:-1]] + [range(kept[-1])])
        self.kernel = nn.Parameter(torch.randn(self.steps, len(self.modes), width, width, dtype=torch.cfloat) / width)
        self.lift = nn.Linear(inputs, width)
        self.spread = nn.Linear(noises // self.steps, width, bias=False)
        self.features = nn.Sequential(nn.Linear(width, width), nn.GELU())
        self.drift = nn.Linear(width, width)
        self.gain = nn.Linear(width, width)
        nn.init.constant_(self.gain.bias, 1 / substeps)  # The noise starts out additive.
        self.read_out = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, 1))

    def forward(self, inputs: Tensor, noise: Tensor) -> Tensor:
        """From ``(count, inputs, *shape)`` and ``(count, noises, *shape)`` to ``(count, outputs, *shape)``."""
        start = self.lift(inputs.flatten(2).permute(2, 0, 1).contiguous())[None]
        forcing = self.spread(noise.flatten(2).unflatten(1, (self.steps, -1)).permute(1, 3, 0, 2).contiguous())
        kernel = real_matrices(self.kernel)
        path = free = self._convolve(kernel, start)
        for _ in range(self.depth):
            # Coefficients are taken at the start of each step, as in Itô's integral.
            features = self.features(torch.cat([start, path[:-1]]))
            path = free + self._convolve(kernel, torch.addcmul(self.drift(features), self.gain(features), forcing))
        snapshots = self.read_out(path[self.substeps - 1 :: self.substeps])
        return snapshots[..., 0].permute(2, 0, 1).unflatten(2, self.shape)

    def _convolve(self, kernel: Tensor, sources: Tensor) -> Tensor:
        """K ∗ sources, ``(steps, cells, count, width)``, at the end of each step. A lone source is the first step's."""
        # Its transforms sum over all cells, for which half precision has too few digits.
        with torch.autocast("cuda" if sources.is_cuda else "cpu", enabled=False):
            return self._by_transforms(kernel, sources.to(kernel.dtype))

    def _by_transforms(self, kernel: Tensor, sources: Tensor) -> Tensor:
        cells, count, width = sources.shape[1:]
        flat = sources.flatten(2)
        spectra = torch.bmm(self.modes.analysis.expand(len(flat), -1, -1), flat)
        low = spectra.view(len(flat), -1, 2, count, width).transpose(2, 3).flatten(3).unbind()
        lags = kernel.unbind()
        responses = []
        for step in range(self.steps):
            felt = [each @ lags[step - earlier] for earlier, each in enumerate(low[: step + 1])]
            responses.append(sum(felt[1:], felt[0]))
        learned = torch.stack(responses).unflatten(3, (2, width)).transpose(2, 3).reshape(self.steps, -1, count * width)
        so_far = torch.ones(self.steps, len(flat), device=flat.device).tril() @ flat.flatten(1)
        total = torch.baddbmm(
            so_far.view(self.steps, cells, -1), self.modes.synthesis.expand(self.steps, -1, -1), learned
        )
        return total.view(self.steps, cells, count, width)
