r"""The error and the information to expect from sensors that have not been read yet.

The belief is a mixture of Gaussians over the target :math:`t` and the readings :math:`y`. In component :math:`k`, with
:math:`\mathrm{Cov}_k(y) = L_k L_k^T`, the innovations :math:`e_k = L_k^{-1} (y - E_k y)` and
:math:`G_k = L_k^{-1} \mathrm{Cov}_k(y, t)` give, as in a Gaussian sum filter (Alspach and Sorenson, 1972),

.. math::
    m_k = E_k t + G_k^T e_k, \quad v_k = \mathrm{tr}\,\mathrm{Cov}_k(t) - |G_k|^2, \quad
    r_k \propto \pi_k \exp(-|e_k|^2 / 2) / \det L_k

for the posterior mean, the variance that is left, and the responsibilities. By the law of total variance the expected
error is :math:`\sum_k \pi_k v_k + E_y \sum_k r_k |m_k - \sum_j r_j m_j|^2`, and the expected information gain is
:math:`E \log p(y | \text{values}) / p(y)`. Expectations over :math:`y` are means over simulated readings, the
scenarios, so nothing is bounded by a number of contrastive samples. One more sensor adds rows to each :math:`L_k`.

Real runs can be the scenarios too. The error is then that of :math:`\sum_k r_k m_k` against their true targets, which
does not take the mixture at its word.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.design.measurements import Measurements, times
from fnc_lightning.design.target import Target

__all__ = ["Forecast"]

_SCENARIOS = 1024  # Time grows with them; with fewer, the search fits their noise.
_MOVING_DIRECTIONS = 8  # Of the target, along which readings move components' means apart. Time grows with them.
_NUMBERS_AT_ONCE = 500_000  # Keeps a step in the processor's cache.


@dataclass(frozen=True)
class _Step:
    """What each option would add: the rows of `Forecast`, with a dimension for the options after the components."""

    loadings: Tensor
    whitening: Tensor
    cross: Tensor
    innovations: Tensor
    variance: Tensor
    log_joint: Tensor
    estimates: Tensor


@dataclass(frozen=True)
class Forecast:
    """A belief with some sensors added. Their values are whitened in order, as by a growing Cholesky factor.

    Attributes:
        log_weights: ``(components,)``.
        labels: Each scenario's true component, ``(scenarios,)``.
        seed: Of the scenarios.
        scatter: ``(components, values, members)``.
        basis: ``(components, values, factors)``.
        cross: ``(components, values, directions)``.
        innovations: The scenarios' readings as each component sees them, ``(components, values, scenarios)``.
        variance: What is left of the target's within each component, ``(components,)``.
        log_joint: Of component and readings, over the density of the errors, ``(components, scenarios)``.
        estimates: Each component's posterior mean along the moving directions, ``(components, moving, scenarios)``.
        resting: Its mean along the others, ``(components, directions)``.
        truth: The real runs' targets, ``(directions, scenarios)``, if those are the scenarios.
    """

    log_weights: Tensor
    labels: Tensor
    seed: int
    scatter: Tensor
    basis: Tensor
    cross: Tensor
    innovations: Tensor
    variance: Tensor
    log_joint: Tensor
    estimates: Tensor
    resting: Tensor
    truth: Tensor | None

    @classmethod
    def without_sensors(cls, log_weights: Tensor, target: Target, seed: int, real: bool = False) -> "Forecast":
        moments = target.moments
        components = len(log_weights)
        variance = target.variance
        count = len(moments.observed) if real else _SCENARIOS if components > 1 else 1
        sizes = (moments.scatter.shape[-1], moments.basis.shape[-1], moments.mean.shape[-1])
        rows = [moments.mean.new_zeros(components, 0, size) for size in sizes] + [
            log_weights.new_zeros(components, 0, count)
        ]
        if real:  # The scenarios' own errors take the place of the variance along the target's directions.
            variance = (
                variance - moments.scatter.square().sum((1, 2)) - moments.basis.square().sum() - moments.nugget.sum()
            )
        centre = log_weights.exp().double() @ moments.mean  # Keeps differences of squares accurate in float32.
        moving, resting = (moments.mean - centre).float().tensor_split([_MOVING_DIRECTIONS], 1)
        beliefs = log_weights[:, None].expand(-1, count), moving[..., None].expand(-1, -1, count), resting
        return cls(
            log_weights,
            _labels(log_weights, count),
            seed,
            *rows,
            variance,
            *beliefs,
            (moments.observed - centre).float().T if real else None,
        )  # type: ignore[call-arg]

    def given(self, sensors: Measurements) -> "Forecast":
        """After these sensors have read what they observed in their one run."""
        read = replace(self, truth=self.resting).add(
            replace(sensors, observed=sensors.observed.expand(-1, -1, -1, len(self.labels)))
        )
        log_weights = read.log_joint[:, 0].log_softmax(0)
        resting = read.resting
        resting = resting + (read.innovations[:, None, :, 0] @ read.cross[..., _MOVING_DIRECTIONS:].float())[:, 0]
        variance = self.variance - read.cross.square().sum((1, 2))
        log_joint = log_weights[:, None].expand_as(read.log_joint)
        labels = _labels(log_weights, len(self.labels))
        return replace(
            read,
            log_weights=log_weights,
            labels=labels,
            variance=variance,
            log_joint=log_joint,
            resting=resting,
            truth=None,
        )

    def thinned(self, scenarios: int) -> "Forecast":
        """With only the first few scenarios."""
        names = ("labels", "innovations", "log_joint", "estimates")
        return replace(self, **{name: getattr(self, name)[..., :scenarios] for name in names})

    def error(self) -> Tensor:
        """The share of the target's variance that is expected to stay unexplained."""
        return self._error(self.variance[:, None], self.log_joint[:, None], self.estimates[:, None])[0]

    def information(self) -> Tensor:
        """The expected information gain about everything, in nats."""
        return -self.log_joint.logsumexp(0).mean()

    def errors(self, options: Measurements, among: Tensor, scenarios: int) -> Tensor:
        """`error` with each of some options added, from the first few scenarios."""
        steps = self._steps(options, among, scenarios)
        return torch.cat([self._error(step.variance, step.log_joint, step.estimates) for step in steps])

    def informations(self, options: Measurements, among: Tensor, scenarios: int) -> Tensor:
        return torch.cat([-step.log_joint.logsumexp(0).mean(1) for step in self._steps(options, among, scenarios)])

    def add(self, sensors: Measurements) -> "Forecast":
        """With all of these sensors as well."""
        if not len(sensors):
            return self
        option = sensors.together()
        step = self._step(option, len(self.labels))
        whitening = step.whitening[:, 0]
        loadings = step.loadings[:, 0]
        return replace(
            self,
            scatter=torch.cat([self.scatter, whitening @ (option.scatter[:, 0] - loadings @ self.scatter)], 1),
            basis=torch.cat([self.basis, whitening @ (option.basis[:, 0] - loadings @ self.basis)], 1),
            cross=torch.cat([self.cross, step.cross[:, 0]], 1),
            innovations=torch.cat([self.innovations, step.innovations[:, 0]], 1),
            variance=step.variance[:, 0],
            log_joint=step.log_joint[:, 0],
            estimates=step.estimates[:, 0],
        )

    def _steps(self, options: Measurements, among: Tensor, scenarios: int) -> Iterator[_Step]:
        scenarios = min(scenarios, len(self.labels))
        each = len(self.log_weights) * scenarios * max(self.estimates.shape[1], options.mean.shape[-1] // 2)
        return (self._step(options[some], scenarios) for some in among.split(max(1, _NUMBERS_AT_ONCE // each)))

    def _step(self, options: Measurements, scenarios: int) -> _Step:
        shared = options.basis.flatten(0, 2) @ self.basis.flatten(0, 1).T
        shared = shared.view(*options.basis.shape[1:3], *self.basis.shape[:2]).movedim(2, 0)
        loadings = times(options.scatter, self.scatter.mT) + shared
        root, whitening = _root_and_inverse(options.covariance - _mix(loadings, loadings.mT), options.noise)
        cross = _mix(whitening, options.cross - times(loadings, self.cross))
        variance = self.variance[:, None] - cross[..., 0 if self.truth is None else _MOVING_DIRECTIONS :].square().sum(
            (2, 3)
        )

        expected = times(loadings.float(), self.innovations[..., :scenarios]) + options.mean[..., None].float()
        volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True).float()
        if self.truth is None:
            labels = self.labels[:scenarios]
            values = options.mean.shape[-1]
            normal = np.random.default_rng([self.seed, self.cross.shape[1]]).standard_normal(
                (scenarios, values), np.float32
            )
            draws = torch.as_tensor(normal.T, device=labels.device)
            readings = expected.gather(0, labels.expand(1, *expected.shape[1:]))
            readings = readings + torch.einsum("nouv,vn->oun", root.float()[labels], draws)
            own = _log_det(options.noise).float().expand(len(root), -1)[labels].T + draws.square().sum(0)
        else:
            readings = options.observed[..., :scenarios]
            own = volume.new_zeros(())
        innovations = _mix(whitening.float(), readings - expected)
        squares = innovations[:, :, 0].square() if innovations.shape[2] == 1 else innovations.square().sum(2)
        log_joint = torch.add(self.log_joint[:, None, :scenarios] - volume, squares - own, alpha=-0.5)
        estimates = self.estimates[:, None, :, :scenarios] + _mix(
            cross[..., :_MOVING_DIRECTIONS].mT.float(), innovations
        )
        return _Step(loadings, whitening, cross, innovations, variance, log_joint, estimates)

    def _error(self, variance: Tensor, log_joint: Tensor, estimates: Tensor) -> Tensor:
        # The floor keeps the exponential away from denormal numbers, which are very slow.
        weights = (log_joint - log_joint.amax(0).detach()).clamp(min=-40).exp()
        total = weights.sum(0)
        weighted = weights[:, :, None] * estimates
        mean = weighted.sum(0) / total[:, None]
        if self.resting.shape[1]:
            mean = torch.cat([mean, torch.tensordot(self.resting.T, weights, 1).transpose(0, 1) / total[:, None]], 1)
        if self.truth is None:
            squares = (weighted * estimates).sum(0).sum(1) + torch.tensordot(self.resting.square().sum(1), weights, 1)
            between = squares / total - mean.square().sum(1)
        else:
            between = (mean - self.truth[:, : log_joint.shape[-1]]).square().sum(1)
        return self.log_weights.exp().double() @ variance + between.mean(1)


def _labels(log_weights: Tensor, count: int) -> Tensor:
    """The golden ratio spreads every leading part of the scenarios evenly over the components."""
    levels = torch.arange(1, count + 1, device=log_weights.device) * 0.6180339887 % 1
    return torch.searchsorted(log_weights.exp().cumsum(0), levels).clamp(max=len(log_weights) - 1)


def _mix(matrices: Tensor, rows: Tensor) -> Tensor:
    """A matrix product that is quick for the many small matrices of single-channel sensors."""
    if matrices.shape[-2] == rows.shape[-1] == 1:
        return (matrices * rows.mT).sum(-1, keepdim=True)
    return matrices * rows if matrices.shape[-1] == 1 else matrices @ rows


def _log_det(matrices: Tensor) -> Tensor:
    return matrices[..., 0, 0].log() if matrices.shape[-1] == 1 else torch.linalg.slogdet(matrices).logabsdet


def _root_and_inverse(covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    if covariance.shape[-1] == 1:
        root = torch.maximum(covariance, noise).sqrt()  # Rounding must not take away from the noise.
        return root, 1 / root
    root = torch.linalg.cholesky_ex(covariance).L
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return root, torch.linalg.solve_triangular(root, identity, upper=False)
