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
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.design.belief import Belief, Moments, Target
from fnc_lightning.sensors.observation import Observation

__all__ = ["Forecast", "Measurements"]

_SCENARIOS = 1024  # Time grows with them; with fewer, the search fits their noise.
_BETWEEN_DIRECTIONS = 8  # Of the target, along which components' means are compared.
_MOST_CHANNELS = 8  # Of a sensor; a step costs their square.
_NUMBERS_AT_ONCE = 500_000  # Keeps a step in the processor's cache.


@dataclass(frozen=True)
class Measurements:
    """Alternative sensors, or sets of them, with values in units of their noise. All in float64.

    Attributes:
        mean: ``(components, options, values)``.
        scatter: ``(components, options, values, cubature points)``.
        basis: ``(1, options, values, factors)``.
        cross: Covariance with the target, ``(components, options, values, directions)``.
    """

    mean: Tensor
    scatter: Tensor
    basis: Tensor
    cross: Tensor

    @classmethod
    def of(cls, moments: Moments, observation: Observation, target: Target) -> "Measurements":
        """One option for each sensor, from the moments of the values that they read."""
        precision = 1 / observation.widened(moments.nugget).noise
        mean = moments.mean.unflatten(1, precision.shape) * precision
        scatter = moments.scatter.unflatten(1, precision.shape) * precision[..., None]
        basis = moments.basis[None].unflatten(1, precision.shape) * precision[..., None]
        if precision.shape[1] > _MOST_CHANNELS:
            # A long series says most of what it has to say in a few combinations of its entries.
            with torch.no_grad():
                signal = torch.cat([(mean - mean.mean(0))[..., None], scatter], -1).permute(1, 2, 0, 3).flatten(2)
                signal = torch.cat([signal / len(mean) ** 0.5, basis[0]], -1)
                leading = torch.linalg.svd(signal, full_matrices=False).U[..., :_MOST_CHANNELS].mT
            mean, scatter, basis = (leading @ mean[..., None])[..., 0], leading @ scatter, leading @ basis
        cross = _times(scatter, target.moments.scatter.mT) + basis @ target.moments.basis.T
        return cls(mean, scatter, basis, cross)

    def __len__(self) -> int:
        return self.mean.shape[1]

    def __getitem__(self, indices: Tensor | list[int] | slice) -> "Measurements":
        if isinstance(indices, list):
            indices = torch.tensor(indices, dtype=torch.long, device=self.mean.device)
        return Measurements(*(part[:, indices] for part in self._parts))

    def join(self, other: "Measurements") -> "Measurements":
        return Measurements(*(torch.cat(pair, 1) for pair in zip(self._parts, other._parts)))

    def together(self) -> "Measurements":
        """All of these as one option."""
        return Measurements(*(part.flatten(1, 2)[:, None] for part in self._parts))

    @property
    def _parts(self) -> tuple[Tensor, ...]:
        return self.mean, self.scatter, self.basis, self.cross

    @property
    def covariance(self) -> Tensor:
        identity = torch.eye(self.mean.shape[-1], dtype=self.mean.dtype, device=self.mean.device)
        return self.scatter @ self.scatter.mT + self.basis @ self.basis.mT + identity


@dataclass(frozen=True)
class _Step:
    """What each option would add: the rows of `Forecast`, with a dimension for the options after the components."""

    loadings: Tensor
    whitening: Tensor
    cross: Tensor
    innovations: Tensor
    draws: Tensor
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
        scatter: ``(components, values, cubature points)``.
        basis: ``(components, values, factors)``.
        cross: ``(components, values, directions)``.
        innovations: The scenarios' readings as each component sees them, ``(components, values, scenarios)``.
        draws: The same in their true component, ``(values, scenarios)``.
        variance: What is left of the target's within each component, ``(components,)``.
        log_joint: Of component and readings, over the density of the draws, ``(components, scenarios)``.
        estimates: Each component's posterior mean of the target, ``(components, directions, scenarios)``.
    """

    log_weights: Tensor
    labels: Tensor
    seed: int
    scatter: Tensor
    basis: Tensor
    cross: Tensor
    innovations: Tensor
    draws: Tensor
    variance: Tensor
    log_joint: Tensor
    estimates: Tensor

    @classmethod
    def without_sensors(cls, belief: Belief, target: Target, seed: int) -> "Forecast":
        moments, components = target.moments, len(belief.log_weights)
        count = _SCENARIOS if components > 1 else 1
        # The golden ratio spreads every leading part of the scenarios evenly over the components.
        levels = torch.arange(1, count + 1, device=moments.mean.device) * 0.6180339887 % 1
        labels = torch.searchsorted(belief.log_weights.exp().cumsum(0), levels).clamp(max=components - 1)
        sizes = (moments.scatter.shape[-1], moments.basis.shape[-1], moments.mean.shape[-1])
        scatter, basis, cross = (moments.mean.new_zeros(components, 0, size) for size in sizes)
        innovations = belief.log_weights.new_zeros(components, 0, count)
        log_joint = belief.log_weights[:, None].expand(-1, count)
        estimates = moments.mean[:, :_BETWEEN_DIRECTIONS, None].float().expand(-1, -1, count)
        rows = (scatter, basis, cross, innovations, innovations[0])
        return cls(belief.log_weights, labels, seed, *rows, target.variance, log_joint, estimates)

    def error(self) -> Tensor:
        """The share of the target's variance that is expected to stay unexplained."""
        return self._error(self.variance[:, None], self.log_joint[:, None], self.estimates[:, None])[0]

    def information(self) -> Tensor:
        """The expected information gain about everything, in nats."""
        return -self.log_joint.logsumexp(0).mean()

    def errors(self, options: Measurements, scenarios: int) -> Tensor:
        """`error` with each of the options added, from the first few scenarios."""
        steps = self._steps(options, scenarios)
        return torch.cat([self._error(step.variance, step.log_joint, step.estimates) for step in steps])

    def informations(self, options: Measurements, scenarios: int) -> Tensor:
        return torch.cat([-step.log_joint.logsumexp(0).mean(1) for step in self._steps(options, scenarios)])

    def add(self, sensors: Measurements) -> "Forecast":
        """With all of these sensors as well."""
        if not len(sensors):
            return self
        option = sensors.together()
        step = self._step(option, len(self.labels))
        whitening, loadings = step.whitening[:, 0], step.loadings[:, 0]
        return replace(
            self,
            scatter=torch.cat([self.scatter, whitening @ (option.scatter[:, 0] - loadings @ self.scatter)], 1),
            basis=torch.cat([self.basis, whitening @ (option.basis[:, 0] - loadings @ self.basis)], 1),
            cross=torch.cat([self.cross, step.cross[:, 0]], 1),
            innovations=torch.cat([self.innovations, step.innovations[:, 0]], 1),
            draws=torch.cat([self.draws, step.draws]),
            variance=step.variance[:, 0],
            log_joint=step.log_joint[:, 0],
            estimates=step.estimates[:, 0],
        )

    def _steps(self, options: Measurements, scenarios: int) -> Iterator[_Step]:
        scenarios = min(scenarios, len(self.labels))
        size = max(1, _NUMBERS_AT_ONCE // self.estimates[..., :scenarios].numel())
        return (self._step(options[start : start + size], scenarios) for start in range(0, len(options), size))

    def _step(self, options: Measurements, scenarios: int) -> _Step:
        loadings = _times(options.scatter, self.scatter.mT) + _times(options.basis, self.basis.mT)
        root, whitening = _root_and_inverse(options.covariance - loadings @ loadings.mT)
        cross = _mix(whitening, options.cross - _times(loadings, self.cross))
        variance = self.variance[:, None] - cross.square().sum((2, 3))

        labels, values = self.labels[:scenarios], options.mean.shape[-1]
        normal = np.random.default_rng([self.seed, len(self.draws)]).standard_normal((scenarios, values), np.float32)
        draws = torch.as_tensor(normal.T, device=labels.device)
        expected = options.mean[..., None].float() + _times(loadings.float(), self.innovations[..., :scenarios])
        own = labels.expand(1, *expected.shape[1:])
        readings = expected.gather(0, own) + torch.einsum("nouv,vn->oun", root.float()[labels], draws)
        innovations = _mix(whitening.float(), readings - expected)
        volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True).float()
        surprise = volume + (innovations.square().sum(2) - draws.square().sum(0)) / 2
        log_joint = self.log_joint[:, None, :scenarios] - surprise
        gains = cross[..., :_BETWEEN_DIRECTIONS].mT.float()
        estimates = self.estimates[:, None, :, :scenarios] + _mix(gains, innovations)
        return _Step(loadings, whitening, cross, innovations, draws, variance, log_joint, estimates)

    def _error(self, variance: Tensor, log_joint: Tensor, estimates: Tensor) -> Tensor:
        # The floor keeps the exponential away from denormal numbers, which are very slow.
        shares = (log_joint - log_joint.amax(0).detach()).clamp(min=-40).softmax(0)[:, :, None]
        between = (shares * (estimates - (shares * estimates).sum(0)).square()).sum((0, 2)).mean(1)
        return self.log_weights.exp().double() @ variance + between


def _times(stacked: Tensor, matrices: Tensor) -> Tensor:
    """``(components or 1, options, values, n)`` times each component's ``(n, m)``, in one large product each."""
    return (stacked.flatten(1, 2) @ matrices).unflatten(1, stacked.shape[1:3])


def _mix(matrices: Tensor, rows: Tensor) -> Tensor:
    """A matrix product that is quick for the many one-by-one matrices of single-channel sensors."""
    return matrices * rows if matrices.shape[-1] == 1 else matrices @ rows


def _root_and_inverse(covariance: Tensor) -> tuple[Tensor, Tensor]:
    if covariance.shape[-1] == 1:
        return covariance.clamp(min=1).sqrt(), covariance.clamp(min=1).rsqrt()
    root = torch.linalg.cholesky_ex(covariance).L
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return root, torch.linalg.solve_triangular(root, identity, upper=False)
