"""Measure how much of the field's error is its own, and so repeats in every window of a case."""

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION, VECTOR, Ensemble
from fnc_lightning.core.split import Split
from fnc_lightning.surrogates.field.fitting import field_losses
from fnc_lightning.surrogates.field.model import FieldSurrogate

__all__ = ["measure_own_error"]

_SUBSETS = 16
_POINTS = 8
_MOST_RUNS = 3000
_NEIGHBOURS = 4
_MOST_OVERFIT = 1.0  # Also of any one run: among few, a single wild one would else decide.


def measure_own_error(field: FieldSurrogate, runs: Ensemble, split: Split) -> dict[str, float]:
    r"""Set the field's `own_error`, and return the measurements behind it.

    The ``overfit`` :math:`g` is how much worse the runs that were set aside score than training runs, in nats a value.
    A fit that has used up some of the runs' scatter is too sure of itself, and errs by what it has used.

    What it has failed to fit pulls the hidden numbers the same way in runs that are alike. That is the ``underfit``
    :math:`u`: the correlation between neighbouring runs' scores, the gradients of their log-likelihoods.

    Errors that are finer than the runs' spacing show in neither. They come from the network, and so are taken to grow
    with the ``nonlinearity`` :math:`n`: the share that it explains of what a linear trend leaves.

    .. math:: \text{inflation} = e^{4 g}, \qquad \text{correlation} = 1.5 g + 0.11 n, \qquad
        \text{fine correlation} = u

    The factors make 90% intervals cover 90% in simulated cases of one and of eight windows.
    """
    with torch.no_grad():
        fitted, aside = (
            _run_losses(field, runs.select(each[: _MOST_RUNS // 3]))
            for each in (split.training, np.r_[split.held_out, split.unseen])
        )
        nonlinearity = max(0.0, 1 - _relative_error(field))
    worst = fitted.median() + _MOST_OVERFIT
    overfit = float((aside.minimum(worst).mean() - fitted.minimum(worst).mean()).clamp(0, _MOST_OVERFIT))
    underfit = max(0.0, _score_correlation(field))
    correlation = min(1.0, 1.5 * overfit + 0.11 * nonlinearity)
    field.measured_error = torch.tensor([np.exp(4 * overfit), correlation, underfit], dtype=torch.float32)
    return {"overfit": overfit, "underfit": underfit, "nonlinearity": nonlinearity}


def _relative_error(field: FieldSurrogate) -> float:
    """Of the field's mean in the runs that it was not fitted to, over that of the trend alone."""
    bank = field.runs
    later = slice(-max(2 * bank.unseen, 2), None)
    nodes = torch.randperm(len(field.embedding), generator=torch.Generator().manual_seed(0))
    nodes = nodes[: len(_subsets(field)) * _POINTS]
    inputs = bank.inputs[later]
    values = bank.values(SOLUTION)[later][:, nodes].flatten(1)
    prediction = field.at_nodes(nodes, inputs)
    mean = (prediction.log_weights.exp()[..., None] * prediction.mean).sum(1)
    return float(
        (values - mean).square().mean() / (values - field.trend_at(nodes, inputs)).square().mean().clamp(min=1e-12)
    )


def _subsets(field: FieldSurrogate) -> range:
    """Fewer where each point has many values."""
    return range(max(3, round(_SUBSETS / len(field.spread) ** 0.5)))


def _run_losses(field: FieldSurrogate, runs: Ensemble) -> Tensor:
    losses = [field_losses(field, runs, _POINTS, torch.Generator().manual_seed(seed)) for seed in _subsets(field)]
    return torch.stack(losses).mean(0)


@torch.enable_grad()
def _score_correlation(field: FieldSurrogate) -> float:
    bank = field.runs
    inputs = bank.inputs[:_MOST_RUNS]
    size = field.spaces[VECTOR].model_channels
    neighbours = torch.cdist(inputs[:, :size], inputs[:, :size]).fill_diagonal_(torch.inf)
    neighbours = neighbours.topk(min(_NEIGHBOURS, len(inputs) - 1), largest=False).indices
    generator = torch.Generator().manual_seed(0)
    shared = total = inputs.new_zeros(size)
    for _ in _subsets(field):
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
