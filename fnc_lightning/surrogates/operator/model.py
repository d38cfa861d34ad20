"""The baselines: a prior over an input function, and a neural operator from it to the solution."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import SOLUTION, Ensemble, Field
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError
from fnc_lightning.networks.energies import Energy
from fnc_lightning.networks.fourier import FourierOperator
from fnc_lightning.networks.neural_spde import NeuralSPDE
from fnc_lightning.surrogates.latent.model import LatentSurrogate
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.operator.components import PrincipalComponents
from fnc_lightning.surrogates.operator.grid import Grid
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["OperatorSurrogate", "input_channels"]

_CELLS_IN_A_PASS = 8192  # Keeps the network's activations in the processor's cache.
_VALUES_IN_A_BATCH = 2**18


class OperatorSurrogate(LatentSurrogate):
    """Latents are the principal components of the input, which the operator maps to the solution on its grid.

    The input is the parameter or, where there is none, the solution's first variable. An input function is
    interpolated to the grid. Vectors, and functions of other coordinates, enter as constant channels.

    Args:
        spaces: The fields.
        sizes: How many latents each input field has.
        network: Its ``kind``, ``fno`` or ``neural_spde``, and that class's sizes.
        components: Of the prior's mixture.
        noise_shape: Of one run's driving noise, for an oracle: a vector, or ``([channels,] *grid)``.
        factors: The residual's rank.

    Attributes:
        given: How many of the solution's first channels are input.
    """

    kind = "fno"
    description = "a neural operator"
    landmarks: Tensor
    noise_scale: Tensor

    def __init__(
        self,
        spaces: dict[str, Space],
        sizes: dict[str, int],
        network: dict[str, Any],
        components: int = 1,
        noise_shape: list[int] | None = None,
        factors: int = 0,
    ) -> None:
        super().__init__(spaces, Energy(sum(sizes.values()), components), factors)
        channels = input_channels(spaces)
        # In the order of the spaces, since JSON need not keep that of the sizes.
        self.sizes = {name: sizes[name] for name in channels}
        self._network = network
        self.noise_shape = noise_shape
        self.given = channels.get(SOLUTION, 0)
        self.grid = Grid(spaces[SOLUTION])
        self.inputs: Any = nn.ModuleDict()
        self.inputs_on_grid: Any = nn.ModuleDict()
        for name, size in self.sizes.items():
            self.inputs[name] = PrincipalComponents(size, len(spaces[name].domain.nodes), channels[name])
            if spaces[name].domain.dims and set(spaces[name].domain.names) <= set(self.grid.domain.names):
                self.inputs_on_grid[name] = PrincipalComponents(size, len(self.grid.cells), channels[name])
        self.register_buffer("landmarks", self.grid.landmarks(self.scalings[SOLUTION]))
        self.register_buffer("noise_scale", torch.ones(()))
        self.noise = torch.zeros(1, _noise_channels(noise_shape, self.grid.shape), *self.grid.shape)
        inputs = sum(channels[name] if name in self.inputs_on_grid else size for name, size in self.sizes.items())
        self.network = self._make_network(
            inputs + self.landmarks.shape[1], spaces[SOLUTION].model_channels - self.given
        )
        self.solutions = Memo()
        self.register_load_state_dict_post_hook(lambda module, _: module.solutions.clear())

    @classmethod
    def restore(cls, spaces: dict[str, Space], settings: dict[str, Any], tensors: dict[str, Tensor]) -> Surrogate:
        from fnc_lightning.surrogates.operator.oracle import Oracle  # A subclass of this one.

        return (Oracle if settings.get("noise_shape") else cls)(spaces, **settings)

    def settings(self) -> dict[str, Any]:
        return {
            "sizes": self.sizes,
            "network": self._network,
            "components": len(self.prior.base),
            "noise_shape": self.noise_shape,
            **super().settings(),
        }

    def batch_size(self, points: int) -> int:
        """The same for any points, so that the same latents fall into the same, remembered, batches."""
        return max(1, _VALUES_IN_A_BATCH // max(scaling.mean.numel() for scaling in self.scalings.values()))

    def decode(self, latents: Tensor, field: str, points: Tensor) -> Tensor:
        if field == SOLUTION:
            return self.interpolate(self._recall(latents), field, points)
        return self.interpolate(self.inputs[field](self._split(latents)[field]), field, points)

    @torch.no_grad()
    def encode(self, runs: Ensemble) -> Tensor:
        return torch.cat(
            [
                torch.cat([self._project(name, some) for _, some in self.batches(runs.fields[name])])
                for name in self.sizes
            ],
            1,
        )

    def solve(self, latents: Tensor, noise: Tensor | None = None) -> Tensor:
        """The scaled solution ``(count, nodes, channels)``, with each run's `scaled_noise` or else the known one."""
        if not len(latents):
            return latents.new_zeros(0, *self.scalings[SOLUTION].mean.shape)
        noise = (self.noise.to(latents.device) if noise is None else noise).expand(len(latents), -1, *self.grid.shape)
        size = max(1, _CELLS_IN_A_PASS * (1 if self.device.type == "cpu" else 64) // math.prod(self.grid.shape))
        parts = [self.network(self._channels(some), own) for some, own in zip(latents.split(size), noise.split(size))]
        outputs = self.grid.collect(torch.cat(parts))
        return torch.cat([self.inputs[SOLUTION](latents), outputs], 2) if self.given else outputs

    def predict(self, runs: Ensemble, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The operator's scaled outputs at the runs' own points, and the true ones, with NaN in gaps."""
        field = runs.fields[SOLUTION]
        points, values = self.scalings[SOLUTION].scaled(field)
        outputs = self.solve(self.encode(runs), noise)
        if not self._on_nodes(SOLUTION, field):
            outputs = self.interpolate(outputs, SOLUTION, points)
        return outputs[..., self.given :], values[..., self.given :]

    def _make_network(self, inputs: int, outputs: int) -> nn.Module:
        sizes = dict(self._network)
        noises = self.noise.shape[1]
        if sizes.pop("kind") == "fno":
            return FourierOperator(self.grid.shape, self.grid.periodic, inputs, noises, outputs, **sizes)
        if not noises or noises % (steps := outputs * sizes.get("substeps", 1)):
            raise InputError(
                "The Neural SPDE is an oracle, and needs equally many increments of the driving noise in each time "
                f"step. There are {noises} increments" + (f" for {steps} steps." if noises else ".")
            )
        return NeuralSPDE(self.grid.shape, inputs, noises, outputs, **sizes)

    def _recall(self, latents: Tensor) -> Tensor:
        """`solve`, remembered: placement asks about the same latents at many sets of points."""
        if latents.requires_grad or next(self.network.parameters()).requires_grad:
            return self.solve(latents)
        key = (latents.cpu().numpy().tobytes(), latents.device, torch.is_inference_mode_enabled())
        return self.solutions(key, lambda: self.solve(latents))

    def _split(self, latents: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.sizes, latents.split(list(self.sizes.values()), 1)))

    def _channels(self, latents: Tensor) -> Tensor:
        """The network's input."""
        shape = self.grid.shape
        parts = [
            self.grid.spread(self.inputs_on_grid[name](own))
            if name in self.inputs_on_grid
            else own[(..., *[None] * len(shape))].expand(-1, -1, *shape)
            for name, own in self._split(latents).items()
        ]
        return torch.cat([*parts, self.landmarks.expand(len(latents), -1, *shape)], 1)

    def _project(self, name: str, field: Field) -> Tensor:
        components = self.inputs[name]
        points, values = self.scalings[name].scaled(field)
        basis = components.basis
        if not self._on_nodes(name, field):
            basis = self.interpolate(basis, name, points.flatten(0, -2)).unflatten(1, points.shape[:-1]).movedim(0, -3)
        return components.project(values[..., : basis.shape[-1]], basis)

    def _on_nodes(self, name: str, field: Field) -> bool:
        return field.positions is None and np.array_equal(field.space.domain.nodes, self.spaces[name].domain.nodes)

    def interpolate(self, values: Tensor, field: str, points: Tensor) -> Tensor:
        """From ``(count, nodes, channels)`` to ``([count,] points, dims)``."""
        stencil = self.scalings[field].interpolator.stencil(points.flatten(0, -2))
        if points.ndim == 2:
            return stencil(values.transpose(0, 1)).transpose(0, 1)
        runs = torch.arange(len(values), device=values.device).repeat_interleave(points.shape[1])
        neighbours = values[runs[:, None], stencil.indices]
        return (stencil.weights[..., None].float() * neighbours).sum(1).unflatten(0, points.shape[:2])


def input_channels(spaces: dict[str, Space]) -> dict[str, int]:
    """How many of each field's first channels the operator reads."""
    hidden = {name: space.model_channels for name, space in spaces.items() if name != SOLUTION}
    return hidden or {SOLUTION: next(iter(spaces[SOLUTION].model_slices.values())).stop}


def _noise_channels(noise_shape: list[int] | None, grid: tuple[int, ...]) -> int:
    if noise_shape is None:
        return 0
    return math.prod(noise_shape[: -len(grid)] if tuple(noise_shape[-len(grid) :]) == grid else noise_shape)
