"""Fit the field: what has a closed form first, and then the network by maximum likelihood."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION, Ensemble
from fnc_lightning.errors import InputError
from fnc_lightning.surrogates.bank import Bank, leading_directions
from fnc_lightning.surrogates.field.code import Code
from fnc_lightning.surrogates.field.model import FieldSurrogate
from fnc_lightning.surrogates.field.trend import fit_trend
from fnc_lightning.surrogates.protocol import hides_few_numbers
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["field_losses", "untrained_field"]


def untrained_field(runs: Ensemble, training: np.ndarray, network: dict[str, Any]) -> FieldSurrogate:
    """With scalings, code, trend and basis fitted to the ``training`` runs."""
    if not hides_few_numbers(runs.spaces):
        raise InputError(
            f"{runs.source}: the field's code is the hidden numbers, so --parameter must name a few numbers or "
            "categories, and no function. Kriging, the mixture and the coupling take any parameter."
        )
    scalings = {name: Scaling.fit(field, training) for name, field in runs.fields.items()}
    bank = Bank.of_runs(scalings, runs, training, training[:0])
    code = Code.fit({name: each for name, each in scalings.items() if name != SOLUTION}, bank.inputs)
    values = bank.values(SOLUTION)
    trend = fit_trend(code, bank.inputs, values.flatten(1))
    residuals = trend.residuals.view(values.shape)
    spread = _by_variable(scalings[SOLUTION], residuals.square().mean((0, 1))).sqrt().clamp(min=1e-3)
    directions, strengths = leading_directions((residuals / spread).flatten(1).T, network["basis_size"])

    field = FieldSurrogate(runs.spaces, code.settings, network | {"basis_size": len(strengths)})
    field.code = code
    field.scalings.update(scalings)
    field.spread = spread
    field.slopes = trend.slopes.T.reshape(field.slopes.shape)
    field.signatures = trend.signatures.permute(2, 0, 1).reshape(field.signatures.shape)
    field.basis = (directions * strengths / len(bank) ** 0.5).reshape(field.basis.shape)
    scaling = scalings[SOLUTION]
    rough = values[:64].permute(1, 2, 0) + (scaling.mean / scaling.scale)[..., None]
    field.residuals[SOLUTION].amplitude = scaling.interpolator.amplitude(rough).float()
    return field


def field_losses(field: FieldSurrogate, runs: Ensemble, most_points: int, generator: torch.Generator) -> Tensor:
    """Each run's negative log-likelihood for a value, at a random subset of its points."""
    solution = runs.fields[SOLUTION]
    scaling = field.scalings[SOLUTION]
    nodes = torch.randperm(solution.values.shape[1], generator=generator)[:most_points]
    points, values = scaling.scaled(solution, nodes.numpy())
    if solution.positions is not None or not np.array_equal(solution.space.domain.nodes, scaling.space.domain.nodes):
        nearest = scaling.interpolator.nearest(points.flatten(0, -2).nan_to_num())
        nodes = torch.from_numpy(nearest).view(points.shape[:-1])
    # The same for all runs of a step, so that the gradient does not depend on how ranks share them.
    jitter = torch.randn(values.shape[1:], generator=generator).to(values) * field.network.least_spread
    values = (values + jitter * field.spread).flatten(1)
    prediction = field.at_nodes(nodes.to(field.device), field.inputs_of(runs))
    return -prediction.log_prob(values) / values.isfinite().sum(1).clamp(min=1)


def _by_variable(scaling: Scaling, by_channel: Tensor) -> Tensor:
    """Each variable's mean, for each of its channels."""
    return torch.cat(
        [by_channel[own].mean().expand(own.stop - own.start) for own in scaling.space.model_slices.values()]
    )
