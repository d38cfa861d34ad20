"""The neural field, as a model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import SOLUTION, VECTOR, Ensemble
from fnc_lightning.core.space import Space
from fnc_lightning.inference.prior import Prior
from fnc_lightning.networks.low_rank import Prediction
from fnc_lightning.networks.neural_field import EMBEDDING, NeuralField
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.surrogates.belief import Belief
from fnc_lightning.surrogates.conditional import Conditional, Sampler
from fnc_lightning.surrogates.field.code import Code
from fnc_lightning.surrogates.known import snapshot_readings
from fnc_lightning.surrogates.mixture.belief import LocalBelief
from fnc_lightning.surrogates.mixture.conditional import LocalConditional
from fnc_lightning.surrogates.protocol import Emulator, OwnError, Surrogate

__all__ = ["FieldSurrogate"]

_MOST_WEIGHED_POINTS = 1024


class FieldSurrogate(Surrogate):
    """The solution is a `Trend` in the code, plus what a `NeuralField` gives in units of the trend's residuals.

    Args:
        spaces: The fields.
        code: Arguments of the `Code`.
        network: Those of the `NeuralField`, from ``width`` on.
    """

    kind = "field"
    description = "a neural field"
    has_likelihood = True
    slopes: Tensor
    signatures: Tensor
    basis: Tensor
    spread: Tensor
    measured_error: Tensor

    def __init__(self, spaces: dict[str, Space], code: dict[str, Any], network: dict[str, Any]) -> None:
        super().__init__(spaces)
        self._network = network
        self.code = Code(**code)
        domain = spaces[SOLUTION].domain
        nodes = len(domain.nodes)
        channels = spaces[SOLUTION].model_channels
        place_size = domain.dims + int(domain.periodic.sum()) + EMBEDDING
        self.network = NeuralField(place_size, self.code.size, channels, **network)
        self.embedding = nn.Parameter(torch.zeros(nodes, EMBEDDING))
        self.register_buffer("slopes", torch.zeros(nodes, channels, 1 + self.code.size))
        self.register_buffer("signatures", torch.zeros(nodes, channels, len(self.code.table), 1 + len(self.code.sizes)))
        self.register_buffer("basis", torch.zeros(nodes, channels, network["basis_size"]))
        self.register_buffer("spread", torch.ones(channels))
        self.register_buffer("measured_error", torch.tensor([1.0, 0.0, 0.0]))

    def settings(self) -> dict[str, Any]:
        return {"code": self.code.settings, "network": self._network}

    @property
    def is_sampled(self) -> bool:
        return True

    @property
    def own_error(self) -> OwnError:
        return OwnError(*self.measured_error.tolist())

    def condition(self, evidence: Evidence, sampler: Sampler, generator: torch.Generator) -> Conditional:
        """For the few snapshots that its likelihood does not serve, the mixture of its runs stands in."""
        return LocalConditional(self, snapshot_readings(self, evidence, same_noise=True))

    def belief(self, evidence: Evidence, sensors: Sequence[Observation]) -> Belief:
        """Likewise, for goals other than hidden numbers."""
        return LocalBelief(self, evidence)

    def emulate(self, points: Tensor) -> Emulator:
        stencil = self.scalings[SOLUTION].interpolator.stencil(points)
        return self._emulator(points, stencil, self.interpolation_variance(SOLUTION, points))

    def at_nodes(self, nodes: Tensor, inputs: Tensor) -> Prediction:
        """For training: at ``([runs,] points)``, given by their indices."""
        distinct, index = nodes.unique(return_inverse=True)
        points = self.scalings[SOLUTION].interpolator.nodes.to(self.device)[distinct].float()
        exact = points.new_zeros(len(points), len(self.spread))
        return self._emulator(points, lambda table: table[distinct], exact)(inputs, index)

    def trend_at(self, nodes: Tensor, inputs: Tensor) -> Tensor:
        """The mean without the network."""
        return self._trend(self.slopes, self.signatures, nodes, inputs, self.code(inputs))

    @torch.no_grad()
    def log_density(self, runs: Ensemble) -> np.ndarray:
        """The prior's density of the hidden numbers, and the field's of the solution given them."""
        solution = runs.fields[SOLUTION]
        some = np.random.default_rng(0).permutation(solution.values.shape[1])[:_MOST_WEIGHED_POINTS]
        inputs = self.inputs_of(runs)
        densities = Prior.of(self).log_density(inputs[:, : self.spaces[VECTOR].model_channels])
        for run in range(len(runs)):
            points, values = self.scalings[SOLUTION].scaled(solution.select(slice(run, run + 1)), some)
            every = torch.arange(len(some), device=self.device)
            prediction = self.emulate(points.reshape(len(some), -1))(inputs[[run]], every)
            densities[run] += float(prediction.log_prob(values.flatten(1)))
        return densities

    def _emulator(self, points: Tensor, at: Callable[[Tensor], Tensor], between: Tensor) -> Emulator:
        """``at`` takes a table from the nodes to the points, where interpolation adds the variance ``between``."""
        places = self.network.place(torch.cat([self._coordinates(points), 5 * at(self.embedding)], 1))
        slopes = at(self.slopes)
        signatures = at(self.signatures)
        basis = at(self.basis)

        def predict(inputs: Tensor, index: Tensor) -> Prediction:
            codes = self.code(inputs)
            own = self.network(places[index], basis[index].flatten(-3, -2), codes)
            trend = self._trend(slopes, signatures, index, inputs, codes)
            spread = self.spread.repeat(index.shape[-1])
            mean = torch.addcmul(trend[..., None, :], own.mean, spread)
            variance = torch.addcmul(between[index].flatten(-2)[..., None, :], own.variance, spread.square())
            return Prediction(own.log_weights, mean, own.factors * spread[:, None], variance)

        return predict

    def _trend(self, slopes: Tensor, signatures: Tensor, index: Tensor, inputs: Tensor, codes: Tensor) -> Tensor:
        slope = slopes[index].flatten(-3, -2)
        trend = slope[..., 0] + torch.einsum("...vc,...c->...v", slope[..., 1:], codes)
        if not self.code.places:
            return trend
        channels = torch.arange(len(self.spread), device=self.device)
        signature = signatures[index[..., None], channels, self.code.place(inputs)[..., None, None]]
        return trend + (signature.flatten(-3, -2) * self.code.strengths(inputs)[..., None, :]).sum(-1)

    def _coordinates(self, points: Tensor) -> Tensor:
        periodic = torch.as_tensor(self.spaces[SOLUTION].domain.periodic, device=points.device)
        angles = 2 * torch.pi * points[:, periodic]
        return torch.cat([3.4 * (points[:, ~periodic] - 0.5), 1.4 * angles.cos(), 1.4 * angles.sin()], 1)
