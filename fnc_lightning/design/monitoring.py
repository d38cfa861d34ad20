r"""The error to expect in the hidden numbers, from sensors that are read in several windows or under known conditions.

Each case :math:`i` has readings :math:`y_i`, and weighs the particles :math:`j` of its group by
:math:`w_{ij} \propto \prod_w p(y_{iw} | \theta_j, c_w)`. The error is the mean variance under those weights. The truth
is one of the particles, so that this is the exact error for a prior that consists of them.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import VECTOR
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.objective import Objective, survivors
from fnc_lightning.design.scenarios import Outlooks, Scenarios
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["Monitoring", "goal_weights"]

_CONTRASTS = 16  # Of a case's particles, drawn by their weight, on which one more sensor is tried.
_HEATS = ((40, 40), (160, 10))  # On so many cases, so many of the best options go on.
_FINAL_CASES = 400
_OUTCOMES = 3  # Of failures, in a search.
_NUMBERS_AT_ONCE = 2_000_000


def goal_weights(scaling: Scaling, names: Collection[str]) -> Tensor:
    """On the vector's scaled channels, so that the variables of a goal vary by 1 in all, each with an equal say."""
    weights = torch.zeros_like(scaling.variance[0])
    for name in names:
        own = scaling.space.model_slices[name]
        weights[own] = (scaling.variance[0, own].sum() > 0) / scaling.variance[0, own].sum().clamp(min=1e-12).sqrt()
    return weights / (weights.square() @ scaling.variance[0]).clamp(min=1e-12).sqrt()


@dataclass(frozen=True)
class _State:
    """Of one group, once some sensors are read.

    Attributes:
        log_weights: ``(cases, particles)``.
        errors: Each case's posterior variance.
        gain: From a window's residuals to the mean of its factors, ``(particles, windows, factors, values)``.
        covariance: What that leaves of them, ``(particles, windows, factors, factors)``.
    """

    log_weights: Tensor
    errors: Tensor
    gain: Tensor
    covariance: Tensor


class Monitoring(Objective):
    """Options are `Outlooks`. The sensor that is tried next counts each of its values by itself."""

    def __init__(self, scenarios: Scenarios, names: Collection[str], constraints: Constraints) -> None:
        self.scenarios = scenarios
        self.failure = constraints.failure
        self.affordable_sites = scenarios.affordable_sites
        weights = goal_weights(scenarios.surrogate.scalings[VECTOR], names)
        self._targets = (scenarios.hidden * weights)[..., weights > 0]
        self._installed = self.options(constraints.existing) if constraints.existing else None

    def options(self, sites: Sites) -> Outlooks:
        return self.scenarios.outlooks(sites)

    def loss(self, layout: Outlooks) -> Tensor:
        sensors = self._with_installed(layout)
        outcomes = survivors(len(sensors), self.failure)
        return torch.stack(
            [chance * self._variances(sensors[working]).sum(-1).mean() for chance, working in outcomes]
        ).sum()

    def error(self, layout: Outlooks) -> float:
        return float(self.loss(layout))

    def information(self, layout: Outlooks) -> float:
        """As if each posterior were Gaussian, and no narrower than the particles can show."""
        targets = self._targets
        finest = targets.var(1).mean(0) * targets.shape[1] ** (-2 / targets.shape[2])
        before, after = (self._variances(self._with_installed(each)) + finest for each in (layout[:0], layout))
        return max(0.0, float((before / after).log().nan_to_num().sum(-1).mean()) / 2)

    def gains(self, layout: Outlooks, options: Outlooks, among: np.ndarray) -> np.ndarray:
        return self._gains(self._states(layout), options, _HEATS[-1][0], among)

    def best_addition(
        self, layout: Outlooks, options: Outlooks, among: np.ndarray, costs: np.ndarray | None = None
    ) -> int:
        states = self._states(layout)
        prices = np.ones(len(among)) if costs is None else costs
        for cases, kept in _HEATS:
            if len(among) > kept:
                gains = self._gains(states, options, cases, among)
                best = np.argsort((gains.min(initial=0) - gains) / prices)[:kept]
                among = among[best]
                prices = prices[best]
        return int(among[(self._gains(states, options, _FINAL_CASES, among) / prices).argmax()])

    def _with_installed(self, layout: Outlooks) -> Outlooks:
        return layout if self._installed is None else self._installed.join(layout)

    def _variances(self, sensors: Outlooks) -> Tensor:
        """Of each case's posterior, ``(cases, channels)``."""
        groups = enumerate(self._targets)
        return torch.cat([_variances(_log_weights(sensors, group), targets) for group, targets in groups])

    def _states(self, layout: Outlooks) -> list[tuple[Outlooks, list[_State]]]:
        """For a few sets of sensors that may be left working."""
        sensors = self._with_installed(layout)
        outcomes = survivors(len(sensors), self.failure)
        levels = (np.arange(_OUTCOMES) + 0.5) / _OUTCOMES
        chosen = np.unique(np.searchsorted(np.cumsum([chance for chance, _ in outcomes]), levels))
        working = [sensors[outcomes[index][1]] for index in chosen]
        return [(each, [_state(each, *group) for group in enumerate(self._targets)]) for each in working]

    def _gains(
        self, states: list[tuple[Outlooks, list[_State]]], options: Outlooks, cases: int, among: np.ndarray
    ) -> np.ndarray:
        """No case can gain more than the error that it has left, so cases are drawn in proportion to that."""
        if 2 * len(among) < len(options):
            options = options[among]
            among = np.arange(len(among))
        size = max(1, _NUMBERS_AT_ONCE // _CONTRASTS // options.factors[0, 0].numel())
        total = options.mean.new_zeros(len(options))
        for sensors, by_group in states:
            chances = torch.stack([state.errors for state in by_group])
            chances = (chances + 0.1 * chances.mean() + 1e-12).flatten()
            chances = (cases / len(states) * chances / chances.sum()).clamp(max=1)
            drawn = (chances.cumsum(0) + 0.5).floor().diff(prepend=chances.new_zeros(1)) > 0
            weights = (drawn / chances).view(len(by_group), -1)
            for group, state in enumerate(by_group):
                for some in filter(len, weights[group].nonzero()[:, 0].split(size)):
                    total += weights[group, some] @ self._gains_in(some, group, state, sensors, options)
        gains = total / (len(states) * len(self._targets) * self.scenarios.cases)
        return gains.nan_to_num().cpu().double().numpy()[among]

    def _gains_in(self, cases: Tensor, group: int, state: _State, sensors: Outlooks, options: Outlooks) -> Tensor:
        """``(cases, options)``. All options read the same noise, so that none wins by its luck."""
        particles, log_weights = _contrasts(state.log_weights[cases], cases)

        def taken(table: Tensor) -> Tensor:
            return table.index_select(0, particles.flatten()).unflatten(0, particles.shape)

        residuals = (sensors.readings[group, cases, None] - taken(sensors.mean[group])).flatten(-2)
        scores = taken(state.gain) @ residuals[..., None]
        factors = taken(options.factors[group]).flatten(3, 4)
        mean = taken(options.mean[group]).flatten(3) + (scores.mT @ factors.mT)[..., 0, :]
        shared = torch.linalg.vecdot(factors @ taken(state.covariance), factors)
        variance = taken(options.variance[group]).flatten(3) + shared.clamp(min=0)

        generator = torch.Generator(cases.device).manual_seed(int(cases[0]) + 1000 * group + 100_000 * len(sensors))
        shape = (len(cases), 1, mean.shape[2], 1, options.mean.shape[-1])
        normal = torch.randn(shape, generator=generator, device=cases.device).expand(-1, -1, -1, len(options), -1)
        readings = mean[:, :1] + variance[:, :1].sqrt() * normal.flatten(3)
        misfits = ((readings - mean).square() / variance + variance.log()).unflatten(3, (len(options), -1)).sum((2, 4))
        weights = _softmax(torch.cat([log_weights[..., None], log_weights[..., None] - misfits / 2], -1), 1)
        targets = self._targets[group, particles]
        variances = (weights * targets.square().sum(-1, keepdim=True)).sum(1) - (targets.mT @ weights).square().sum(1)
        return variances[:, :1] - variances[:, 1:]


def _log_weights(sensors: Outlooks, group: int) -> Tensor:
    """``(cases, particles)``. Each particle's whitening is applied to all cases in one product."""
    mean, variance, readings = (each[group].flatten(-2) for each in (sensors.mean, sensors.variance, sensors.readings))
    if not len(sensors):
        return mean.new_zeros(len(readings), len(mean))
    factors = sensors.factors[group].flatten(2, 3)
    root = torch.linalg.cholesky_ex(factors @ factors.mT + torch.diag_embed(variance)).L
    identity = torch.eye(root.shape[-1], device=root.device)
    whitening = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False)
    centres = whitening @ mean[..., None]
    squares = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum((1, 2))[:, None]
    for window in range(mean.shape[1]):
        white = torch.addmm(
            centres[:, window].flatten(0, 1), whitening[:, window].flatten(0, 1), readings[:, window].T, beta=-1
        )
        squares = squares + white.square_().view(len(mean), -1, len(readings)).sum(1)
    return (-squares.T / 2).nan_to_num(-1e30, -1e30, -1e30)


def _variances(log_weights: Tensor, targets: Tensor) -> Tensor:
    weights = _softmax(log_weights, 1)
    return (weights @ targets.square() - (weights @ targets).square()).clamp(min=0)


def _state(sensors: Outlooks, group: int, targets: Tensor) -> _State:
    factors = sensors.factors[group].flatten(2, 3)
    covariance = factors @ factors.mT + torch.diag_embed(sensors.variance[group].flatten(-2))
    gain = torch.cholesky_solve(factors, torch.linalg.cholesky_ex(covariance).L).mT.contiguous()
    left = torch.eye(factors.shape[-1], device=factors.device) - gain @ factors
    log_weights = _log_weights(sensors, group)
    return _State(log_weights, _variances(log_weights, targets).sum(1), gain, left)


def _contrasts(log_weights: Tensor, cases: Tensor) -> tuple[Tensor, Tensor]:
    """Each case's truth first, and then a systematic sample of the other particles; with their log weights."""
    own = log_weights.gather(1, cases[:, None])
    others = log_weights.scatter(1, cases[:, None], -1e30)
    levels = (torch.arange(_CONTRASTS - 1, device=cases.device) + 0.5) / (_CONTRASTS - 1)
    cumulative = _softmax(others, 1).cumsum(1)
    drawn = torch.searchsorted(cumulative, levels.expand(len(cases), -1).contiguous()).clamp(max=others.shape[1] - 1)
    each = others.logsumexp(1, keepdim=True) - np.log(_CONTRASTS - 1)
    return torch.cat([cases[:, None], drawn], 1), torch.cat([own, each.expand_as(drawn)], 1)


def _softmax(log_weights: Tensor, dim: int) -> Tensor:
    """The floor keeps the exponential away from denormal numbers, which are very slow."""
    return (log_weights - log_weights.amax(dim, keepdim=True)).clamp(min=-40).softmax(dim)
