r"""What each of many sensors would add to a forecast, in a fraction of the time that adding each would take.

A few readings leave most components implausible in any one scenario. So each component keeps only some scenarios, by
priority sampling: those with the largest :math:`r / u`, for its responsibility
:math:`r` and a uniform :math:`u`. They get the weight :math:`\max(r, \tau)`, where :math:`\tau` is the first priority
that was left out, and so stand for all. The error comes out somewhat low, most with few sensors, so a screen only
ranks sensors: what a layout leaves is taken from the whole forecast.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.cores import side_by_side
from fnc_lightning.design.forecast import Forecast, Rows
from fnc_lightning.design.measurements import Measurements

__all__ = ["Gains", "Screen", "best_by_screening"]

Gains = Callable[[np.ndarray, int], np.ndarray]  # Of some options, in so many of the first scenarios.

_COMPONENTS = 16  # In an average scenario.
_FINALISTS = 16
_NUMBERS_AT_ONCE = 400_000  # Keeps a step in the processor's cache.
_LEAST_AT_ONCE = 8  # Options. They are the last dimension, and with fewer its loops are slow.


class Screen:
    """A forecast's first few scenarios, as ``(components, kept scenarios)`` pairs."""

    def __init__(self, forecast: Forecast, scenarios: int) -> None:
        self.forecast = forecast
        self._count = min(scenarios, len(forecast.labels))
        self._kept, self._log_weights = _likely_pairs(forecast, self._count)
        self._innovations = forecast.innovations.mT.take_along_dim(self._kept[..., None], 1)
        self._estimates = forecast.estimates.mT.take_along_dim(self._kept[..., None], 1)[..., None]

    def error_gains(self, options: Measurements, among: Tensor) -> Tensor:
        """By how much each of some options would lower `Forecast.error`."""
        before = self._error(self.forecast.variance[:, None], self._log_weights[..., None], self._estimates)
        return before - self._in_batches(self._errors, options, among)

    def information_gains(self, options: Measurements, among: Tensor) -> Tensor:
        """By how much each would raise `Forecast.information`."""
        return self._log_totals(self._log_weights[..., None]).mean() - self._in_batches(self._surprises, options, among)

    def _in_batches(self, work: Callable[[Measurements], Tensor], options: Measurements, among: Tensor) -> Tensor:
        each = self._kept.numel() * max(self._estimates.shape[2], options.mean.shape[-1] // 2)
        size = max(_NUMBERS_AT_ONCE // each, _LEAST_AT_ONCE // options.mean.shape[-1], 1)
        return torch.cat(list(side_by_side(lambda some: work(options[some]), among.split(size))))

    def _errors(self, options: Measurements) -> Tensor:
        rows = self.forecast.rows(options)
        innovations, log_joint = self._read(options, rows)
        cross = rows.cross[..., : self._estimates.shape[2]].float()
        if cross.shape[2] == 1:
            estimates = torch.addcmul(self._estimates, innovations, cross.permute(0, 2, 3, 1).contiguous())
        else:
            estimates = self._estimates + torch.einsum("ckvo,covd->ckdo", innovations, cross)
        return self._error(rows.variance, log_joint, estimates)

    def _surprises(self, options: Measurements) -> Tensor:
        """Minus the information, up to what all options share."""
        log_joint = self._read(options, self.forecast.rows(options))[1]
        return (self._log_totals(log_joint) + self.forecast.misfit_of_errors(options, self._count) / 2).mean(0)

    def _read(self, options: Measurements, rows: Rows) -> tuple[Tensor, Tensor]:
        """The innovations, ``(components, kept, values, options)``, and the pairs' new log weights."""
        readings = self.forecast.readings(options, rows, self._count).flatten(1)
        residuals = self._by_pair(readings) - options.mean.float().flatten(1)[:, None]
        residuals.baddbmm_(self._innovations, rows.loadings.float().flatten(1, 2).mT, alpha=-1)
        residuals = residuals.unflatten(2, options.mean.shape[1:]).mT
        whitening = rows.whitening.float()
        if whitening.shape[-1] == 1:
            innovations = residuals * whitening.permute(0, 2, 3, 1)
            squares = innovations[:, :, 0].square()
        else:
            innovations = torch.einsum("couv,ckvo->ckuo", whitening, residuals)
            squares = innovations.square().sum(2)
        return innovations, (self._log_weights[..., None] - rows.log_volume[:, None]).add_(squares, alpha=-0.5)

    def _error(self, variance: Tensor, log_joint: Tensor, estimates: Tensor) -> Tensor:
        forecast = self.forecast
        weights = self._relative_weights(log_joint)[0]
        total = self._by_scenario(weights).clamp(min=1)
        weighted = weights[:, :, None] * estimates
        mean = self._by_scenario(weighted) / total[:, None]
        if forecast.resting.shape[1]:
            every = weights.new_zeros(len(weights), *total.shape).scatter_(
                1, self._kept[..., None].expand_as(weights), weights
            )
            resting = torch.tensordot(forecast.resting.T, every, 1).transpose(0, 1)
            mean = torch.cat([mean, resting / total[:, None]], 1)
        if forecast.truth is None:
            squares = (weighted * estimates).sum(2).addcmul_(weights, forecast.resting.square().sum(1)[:, None, None])
            between = self._by_scenario(squares) / total - mean.square().sum(1)
        else:
            between = (mean - forecast.truth.T[: self._count, :, None]).square().sum(1)
        return forecast.log_weights.exp().double() @ variance + between.mean(0)

    def _log_totals(self, log_joint: Tensor) -> Tensor:
        weights, peaks = self._relative_weights(log_joint)
        return peaks + self._by_scenario(weights).clamp(min=1).log()

    def _relative_weights(self, log_joint: Tensor) -> tuple[Tensor, Tensor]:
        """Over each scenario's largest, and the log of that. The floor avoids denormal numbers, which are very slow."""
        flat = log_joint.flatten(0, 1)
        index = self._kept.reshape(-1, 1).expand_as(flat)
        peaks = flat.new_zeros(self._count, flat.shape[1]).scatter_reduce_(0, index, flat, "amax", include_self=False)
        return (log_joint - self._by_pair(peaks)).clamp_(min=-40).exp_(), peaks

    def _by_pair(self, by_scenario: Tensor) -> Tensor:
        return by_scenario.index_select(0, self._kept.flatten()).unflatten(0, self._kept.shape)

    def _by_scenario(self, by_pair: Tensor) -> Tensor:
        sums = by_pair.new_zeros(self._count, *by_pair.shape[2:])
        return sums.index_add_(0, self._kept.flatten(), by_pair.flatten(0, 1))


def best_by_screening(
    gains: Gains, looks: tuple[int, int, int], among: np.ndarray, costs: np.ndarray | None = None
) -> int:
    """The option with the most gain for its cost.

    All get a look in a few scenarios, an eighth of them one in more, and the best few one in all.
    """
    prices = np.ones(len(among)) if costs is None else costs
    for few, kept in zip(looks, (max(len(among) // 8, _FINALISTS), _FINALISTS)):
        if 0 < few < looks[-1] and kept < len(among):
            rough = gains(among, few)
            best = np.argsort((rough[np.isfinite(rough)].min(initial=0) - rough) / prices)[:kept]
            among = among[best]
            prices = prices[best]
    return int(among[(gains(among, looks[-1]) / prices).argmax()])


def _likely_pairs(forecast: Forecast, count: int) -> tuple[Tensor, Tensor]:
    """Each component's scenarios, and its log weight in them. A scenario's true component always keeps it."""
    log_weights = forecast.log_joint[:, :count].log_softmax(0)
    scenarios = torch.arange(count, device=log_weights.device)
    is_true = torch.zeros_like(log_weights, dtype=torch.bool)
    is_true[forecast.labels[:count], scenarios] = forecast.truth is None
    heaviest = float(log_weights.exp().nan_to_num().sum(1).maximum(is_true.sum(1)).max())
    size = math.ceil(max(_COMPONENTS * count / len(log_weights), 2 * heaviest))
    if size >= count:
        return scenarios.expand_as(log_weights).contiguous(), log_weights
    uniform = 1 - np.random.default_rng(forecast.seed).random(log_weights.shape, np.float32)
    priorities = log_weights - torch.as_tensor(uniform, device=log_weights.device).log()
    top = priorities.masked_fill(is_true, torch.inf).topk(size + 1, 1)
    kept = top.indices[:, :-1].contiguous()
    own = log_weights.gather(1, kept)
    return kept, torch.where(is_true.gather(1, kept), own, own.maximum(top.values[:, -1:]))
