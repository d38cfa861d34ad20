"""Measure how much of the field's error is its own, and so repeats in every window of a case."""

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION, VECTOR, Ensemble
from fnc_lightning.core.split import Split
from fnc_lightning.surrogates.field.fitting import field_losses
from fnc_lightning.surrogates.field.model import FieldSurrogate

__all__ = ["measure_own_error"]

_SUBSETS, _POINTS = 16, 8
_MOST_RUNS = 3000
_NEIGHBOURS = 4


def measure_own_error(field: FieldSurrogate, runs: Ensemble, split: Split) -> dict[str, float]:
    r"""Set the field's `own_error`, and return the two measurements behind it.

    A fit that has used up the share :math:`g` of the runs' scatter is that much too sure of itself, and errs by about
    as much. That is the ``overfit``: how much worse held-out runs score than training runs, in nats a value.

    What it has failed to fit pulls the hidden numbers the same way in runs that are alike. That is the ``underfit``:
    the correlation between neighbouring runs' scores, the gradients of their log-likelihoods.
    """
    with torch.no_grad():
        losses = [_mean_loss(field, runs.select(each[: _MOST_RUNS // 3])) for each in (split.training, split.held_out)]
    overfit = max(0.0, losses[1] - losses[0])
    underfit = max(0.0, _score_correlation(field))
    field.measured_error = torch.tensor([np.exp(2 * overfit), min(1.0, overfit + underfit)], dtype=torch.float32)
    return {"overfit": overfit, "underfit": underfit}


def _mean_loss(field: FieldSurrogate, runs: Ensemble) -> float:
    losses = [field_losses(field, runs, _POINTS, torch.Generator().manual_seed(seed)) for seed in range(_SUBSETS)]
    return float(torch.cat(losses).mean())


@torch.enable_grad()
def _score_correlation(field: FieldSurrogate) -> float:
    bank = field.runs
    inputs = bank.inputs[:_MOST_RUNS]
    size = field.spaces[VECTOR].model_channels
    neighbours = torch.cdist(inputs[:, :size], inputs[:, :size]).fill_diagonal_(torch.inf)
    neighbours = neighbours.topk(min(_NEIGHBOURS, len(inputs) - 1), largest=False).indices
    generator = torch.Generator().manual_seed(0)
    shared = total = inputs.new_zeros(size)
    for _ in range(_SUBSETS):
        nodes = torch.randperm(len(field.embedding), generator=generator)[:_POINTS]
        scores = _scores(field, nodes, inputs, bank.values(SOLUTION)[: len(inputs), nodes].flatten(1))[:, :size]
        shared = shared + (scores * scores[neighbours].mean(1)).sum(0)
        total = total + scores.square().sum(0)
    return float((shared / total.clamp(min=1e-12))[total > 0].mean().nan_to_num())


def _scores(field: FieldSurrogate, nodes: Tensor, inputs: Tensor, values: Tensor) -> Tensor:
    """With their tails cut, lest a few wild runs decide."""
    tracked = inputs.clone().requires_grad_()
    scores = torch.autograd.grad(field.at_nodes(nodes, tracked).log_prob(values).sum(), tracked)[0].nan_to_num()
    limit = scores.abs().quantile(0.9, 0)
    return scores.clamp(-limit, limit)
