"""The Fourier neural operator of neuraloperator, on grids of any size in one to three dimensions."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, linear
from torch.overrides import TorchFunctionMode

from fnc_lightning.networks.spectrum import LowModes, real_matrices

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It imports wandb and others, whose warnings are not about anything we use.
    from neuralop.models import FNO

__all__ = ["FourierOperator"]

_MOST_CELLS_FOR_PRODUCTS = 1024


class FourierOperator(nn.Module):
    """The FNO of Li et al. Positions, if they matter, must be among the inputs.

    Args:
        shape: Of the grid.
        periodic: Which of its axes wrap around.
        inputs: Channels.
        noises: Further input channels, which hold the driving noise.
        outputs: Channels.
        width: Hidden channels.
        modes: Frequencies of each sign along an axis, as the paper counts them; at most all that the grid has.
        depth: Fourier layers.
    """

    def __init__(
        self,
        shape: Sequence[int],
        periodic: Sequence[bool],
        inputs: int,
        noises: int,
        outputs: int,
        width: int,
        modes: int,
        depth: int,
    ) -> None:
        super().__init__()
        # The library's inverse transform shifts the spectrum of an odd axis by one mode.
        self._odd_axes = [(axis, size, wraps) for axis, (size, wraps) in enumerate(zip(shape, periodic), 2) if size % 2]
        even = [size + size % 2 for size in shape]
        kept = [min(modes, size // 2) for size in even]
        self.fno = FNO(
            n_modes=tuple(2 * each for each in kept),
            in_channels=inputs + noises,
            out_channels=outputs,
            hidden_channels=width,
            n_layers=depth,
            lifting_channel_ratio=1,
            positional_embedding=None,
            use_channel_mlp=False,
        )
        # Without a channel MLP the library's layers apply their activation twice, so `by_transforms` applies it.
        self.fno.fno_blocks.non_linearity = nn.Identity()
        frequencies = [range(-each, each) for each in kept[:-1]] + [range(kept[-1] + 1)]
        self.modes = LowModes(even, frequencies) if math.prod(even) <= _MOST_CELLS_FOR_PRODUCTS else None
        self.register_state_dict_post_hook(_drop_metadata)

    def forward(self, inputs: Tensor, noise: Tensor) -> Tensor:
        """From ``(count, inputs, *shape)`` and ``(count, noises, *shape)`` to ``(count, outputs, *shape)``."""
        # CUDA has no FFT in bfloat16, and in float16 only for powers of two.
        with torch.autocast("cuda" if inputs.is_cuda else "cpu", enabled=False):
            return self._forward(torch.cat([inputs, noise], 1).to(self.fno.projection.fcs[0].weight.dtype))

    def _forward(self, values: Tensor) -> Tensor:
        for axis, size, wraps in self._odd_axes:
            # A further node would put a seam into a periodic axis, so that is resampled instead.
            values = _resample(values, axis, size + 1) if wraps else _repeat_last(values, axis)
        values = self.by_transforms(values) if self.modes is None else self.by_products(values, self.modes)
        for axis, size, wraps in self._odd_axes:
            values = _resample(values, axis, size) if wraps else values.narrow(axis, 0, size)
        return values

    def by_transforms(self, values: Tensor) -> Tensor:
        """The library's layers, on an even grid."""
        values = self.fno.lifting(values)
        with _HermitianSpectra():
            for layer in range(self.fno.n_layers):
                values = self.fno.fno_blocks(gelu(values) if layer else values, layer)
        return self.fno.projection(values)

    def by_products(self, values: Tensor, modes: LowModes) -> Tensor:
        """The same function of the same weights. With cells first and channels last, each step is one product."""
        count = len(values)
        blocks = self.fno.fno_blocks
        hidden = _perceptron(self.fno.lifting, values.flatten(2).permute(2, 0, 1).contiguous())
        for layer, (convolution, skip) in enumerate(zip(blocks.convs, blocks.fno_skips)):
            hidden = gelu(hidden) if layer else hidden
            low = (modes.analysis @ hidden.flatten(1)).view(len(modes), 2, count, -1).transpose(1, 2).flatten(2)
            low = low @ real_matrices(convolution.weight.to_tensor().flatten(2).permute(2, 0, 1))
            low = low.unflatten(2, (2, -1)).transpose(1, 2).reshape(2 * len(modes), -1)
            local = linear(hidden, skip.conv.weight[..., 0], convolution.bias.flatten())
            hidden = torch.addmm(local.flatten(1), modes.synthesis, low).view_as(hidden)
        return _perceptron(self.fno.projection, hidden).permute(1, 2, 0).unflatten(2, values.shape[2:])


class _HermitianSpectra(TorchFunctionMode):
    """The library inverts spectra that are not Hermitian, which devices treat differently. This does as a CPU does."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is not torch.fft.irfftn:
            return function(*args, **kwargs or {})
        spectrum = args[0]
        leading = list(kwargs["dim"])[:-1]
        mirrored = spectrum.flip(leading).roll([1] * len(leading), leading) if leading else spectrum
        # Only the frequencies 0 and size / 2 of the last axis hold their own conjugates.
        own = 2 * torch.arange(spectrum.shape[-1], device=spectrum.device) % kwargs["s"][-1] == 0
        return function(torch.where(own, (spectrum + mirrored.conj()) / 2, spectrum), **kwargs)


def _perceptron(layers: Any, values: Tensor) -> Tensor:
    """The library's two-layer channel MLP, on the last dimension."""
    first, second = layers.fcs
    return linear(gelu(linear(values, first.weight[..., 0], first.bias)), second.weight[..., 0], second.bias)


def _repeat_last(values: Tensor, axis: int) -> Tensor:
    return torch.cat([values, values.narrow(axis, -1, 1)], axis)


def _resample(values: Tensor, axis: int, size: int) -> Tensor:
    return torch.fft.irfft(torch.fft.rfft(values, dim=axis, norm="forward"), size, axis, "forward")


def _drop_metadata(module: nn.Module, state: dict[str, Any], *_: Any) -> None:
    """The library adds its arguments, a function among them, which safe and strict loading both refuse."""
    state.pop("_metadata", None)
