"""What the field's mean has in closed form: a trend in the code, and a signature for each place."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from fnc_lightning.surrogates.bank import leading_directions
from fnc_lightning.surrogates.field.code import Code

__all__ = ["Trend", "fit_trend"]

_RIDGE = 0.01
_SIGNATURE_RIDGE = 0.5
_SCORED_DIRECTIONS = 24


@dataclass(frozen=True)
class Trend:
    """Values are ``[1, code] @ slopes + strengths @ signatures[place] + residuals``.

    Attributes:
        slopes: ``(1 + code size, values)``.
        signatures: ``(places, strengths, values)``.
        residuals: ``(runs, values)``.
    """

    slopes: Tensor
    signatures: Tensor
    residuals: Tensor


def fit_trend(code: Code, inputs: Tensor, values: Tensor) -> Trend:
    """By ridge regression. On a network, neighbours on the map need not act alike, so each place has its own effect.

    Whether that is a constant, or grows with a hidden size, is decided by leaving each run out in turn.
    """
    plain = torch.cat([torch.ones(len(inputs), 1), code(inputs)], 1).double()
    strengths = code.strengths(inputs).double()
    signatures = values.new_zeros(len(code.table), strengths.shape[1], values.shape[1])
    slopes, residuals, _ = _ridge(plain, plain[:, :0], values.double())
    if not code.places:
        return Trend(slopes.float(), signatures, residuals.float())
    places = one_hot(code.place(inputs), len(code.table)).double()

    def effects(used: tuple[int, ...]) -> Tensor:
        return (places[..., None] * strengths[:, None, used]).flatten(1)

    def left_out_volume(used: tuple[int, ...]) -> float:
        _, errors, leverage = _ridge(plain, effects(used), directions)
        errors = errors / (1 - leverage[:, None])
        return float(torch.logdet(errors.T @ errors))

    directions = leading_directions(residuals, _SCORED_DIRECTIONS)[0]
    every = tuple(range(strengths.shape[1]))
    used = min(dict.fromkeys([(), *itertools.combinations(every, 1), every]), key=left_out_volume)
    coefficients, residuals, _ = _ridge(plain, effects(used), values.double())
    slopes, own = coefficients.float().tensor_split([plain.shape[1]])
    signatures[:, used] = own.view(len(code.table), len(used), values.shape[1])
    return Trend(slopes, signatures, residuals.float())


def _ridge(plain: Tensor, effects: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The coefficients, the residuals, and each run's leverage."""
    design = torch.cat([plain, effects], 1)
    ridges = design.new_tensor([_RIDGE] * plain.shape[1] + [_SIGNATURE_RIDGE] * effects.shape[1])
    weights = torch.linalg.solve(design.T @ design + ridges.diag(), design.T)
    coefficients = weights @ values
    return coefficients, values - design @ coefficients, (design * weights.T).sum(1)
