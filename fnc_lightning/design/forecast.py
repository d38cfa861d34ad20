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

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.design.measurements import Measurements, times
from fnc_lightning.design.target import Target

__all__ = ["SCENARIOS", "Forecast", "Rows"]

SCENARIOS = 1024  # Time grows with them; with fewer, a search fits their noise.
_MOVING_DIRECTIONS = 8  # Of the target, along which readings move components' means apart. Time grows with them.


@dataclass(frozen=True)
class Rows:
    """What each option would add to :math:`L_k` and :math:`G_k`, with the dimensions ``(components, options)`` first.

    Attributes:
        loadings: On the earlier values, ``(values, earlier values)``.
        root: On its own, ``(values, values)``.
        whitening: The root's inverse.
        cross: ``(values, directions)``.
        variance: What it leaves of the target's.
    """

    loadings: Tensor
    root: Tensor
    whitening: Tensor
    cross: Tensor
    variance: Tensor

    @property
    def log_volume(self) -> Tensor:
        return self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1).float()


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
    def without_sensors(cls, log_weights: Tensor, target: Target, seed: int, scenarios: int, real: bool) -> "Forecast":
        moments = target.moments
        components = len(log_weights)
        variance = target.variance
        count = len(moments.observed) if real else scenarios if components > 1 else 1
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

    def error(self) -> Tensor:
        """The share of the target's variance that is expected to stay unexplained."""
        # The floor keeps the exponential away from denormal numbers, which are very slow.
        weights = (self.log_joint - self.log_joint.amax(0).detach()).clamp(min=-40).exp()
        weights = weights / weights.sum(0)
        weighted = weights[:, None] * self.estimates
        mean = torch.cat([weighted.sum(0), self.resting.T @ weights])
        if self.truth is None:
            squares = (weighted * self.estimates).sum((0, 1)) + self.resting.square().sum(1) @ weights
            between = squares - mean.square().sum(0)
        else:
            between = (mean - self.truth).square().sum(0)
        return self.log_weights.exp().double() @ self.variance + between.mean()

    def information(self) -> Tensor:
        """The expected information gain about everything, in nats."""
        return -self.log_joint.logsumexp(0).mean()

    def add(self, sensors: Measurements) -> "Forecast":
        """With all of these sensors as well."""
        if not len(sensors):
            return self
        option = sensors.together()
        rows = self.rows(option)
        whitening = rows.whitening[:, 0]
        loadings = rows.loadings[:, 0]
        cross = rows.cross[:, 0]
        scenarios = len(self.labels)
        residuals = self.readings(option, rows, scenarios)[:, 0].T.contiguous() - option.mean.mT.float()
        innovations = _mix(whitening.float(), residuals.baddbmm_(loadings.float(), self.innovations, alpha=-1))
        misfit = innovations.square().sum(1) - self.misfit_of_errors(option, scenarios).T
        return replace(
            self,
            scatter=torch.cat([self.scatter, whitening @ (option.scatter[:, 0] - loadings @ self.scatter)], 1),
            basis=torch.cat([self.basis, whitening @ (option.basis[:, 0] - loadings @ self.basis)], 1),
            cross=torch.cat([self.cross, cross], 1),
            innovations=torch.cat([self.innovations, innovations], 1) if loadings.numel() else innovations,
            variance=rows.variance[:, 0],
            log_joint=self.log_joint - rows.log_volume - misfit / 2,
            estimates=self.estimates + _mix(cross[..., :_MOVING_DIRECTIONS].mT.float(), innovations),
        )

    def rows(self, options: Measurements) -> Rows:
        shared = options.basis.flatten(0, 2) @ self.basis.flatten(0, 1).T
        shared = shared.view(*options.basis.shape[1:3], *self.basis.shape[:2]).movedim(2, 0)
        loadings = times(options.scatter, self.scatter.mT) + shared
        root, whitening = _root_and_inverse(options.covariance - _mix(loadings, loadings.mT), options.noise)
        cross = _mix(whitening, options.cross - times(loadings, self.cross))
        explained = cross if self.truth is None else cross[..., _MOVING_DIRECTIONS:]
        return Rows(loadings, root, whitening, cross, self.variance[:, None] - explained.square().sum((2, 3)))

    def readings(self, options: Measurements, rows: Rows, scenarios: int) -> Tensor:
        """In the first few scenarios, ``(scenarios, options, values)``."""
        if self.truth is not None:
            return options.observed[0, ..., :scenarios].permute(2, 0, 1)
        labels = self.labels[:scenarios]
        earlier = self.innovations[labels, :, torch.arange(scenarios, device=labels.device)]
        normal = torch.cat([earlier, self._draws(options, scenarios)], 1)
        roots = torch.cat([rows.loadings, rows.root], -1).float()
        return options.mean.float()[labels] + torch.einsum("sovn,sn->sov", roots[labels], normal)

    def misfit_of_errors(self, options: Measurements, scenarios: int) -> Tensor:
        """Minus twice the log density of those readings' errors, ``(scenarios, options)``."""
        if self.truth is not None:
            return self.truth.new_zeros(scenarios, 1)
        log_det = _log_det(options.noise).float().expand(len(self.log_weights), -1)
        return log_det[self.labels[:scenarios]] + self._draws(options, scenarios).square().sum(1, keepdim=True)

    def _draws(self, options: Measurements, scenarios: int) -> Tensor:
        """All options read the same noise, so that none wins by its luck."""
        generator = np.random.default_rng([self.seed, self.cross.shape[1]])
        normal = generator.standard_normal((scenarios, options.mean.shape[-1]), np.float32)
        return torch.as_tensor(normal, device=self.labels.device)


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
