"""Adaptive multiple importance sampling (Cornuet et al., 2012), for a few numbers and a discrete state."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

__all__ = ["ImportanceSampler", "StatePrior", "effective_count"]

_CENTRES = 48
_LEAST_EFFECTIVE = 16  # Particles that a tempered posterior must keep, to shape the next proposal.
_NEAREST_MASS = 0.35  # Of the posterior, from which a kernel takes its shape.
_KEEP_STATE = 0.75
# Of each kernel, so that the proposal's tails are the heavier.
_WIDE_SHARE = 0.2
_WIDE_FACTOR = 2.5
_POWERS = 0.75 ** np.arange(96)


class StatePrior(Protocol):
    chances: np.ndarray
    size: int

    def sample(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]: ...

    def log_prob(self, states: np.ndarray, scores: np.ndarray) -> np.ndarray: ...


def effective_count(weights: np.ndarray) -> float:
    return float(1 / np.square(weights).sum())


class ImportanceSampler:
    r"""Draws in stages, each from kernels around the posterior so far. No evaluation of the likelihood is wasted.

    With :math:`n_t` draws from the proposal :math:`q_t` of each stage, the first of which is the prior, every particle
    has the weight :math:`p(\theta) L(\theta) / \sum_t n_t q_t(\theta)`. While few particles carry it, proposals
    follow a tempered posterior, so that all modes are kept.

    Attributes:
        states: Of all particles, ``(count,)``,
        scores: ``(count, size)``,
        log_likelihoods: and theirs.
    """

    def __init__(
        self,
        prior: StatePrior,
        log_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray],
        count: int,
        generator: np.random.Generator,
    ) -> None:
        self._prior = prior
        self._log_likelihood = log_likelihood
        self._generator = generator
        self._first = count
        self._stages: list[tuple[int, _Kernels]] = []
        self.states, self.scores = prior.sample(count, generator)
        self.log_likelihoods = log_likelihood(self.states, self.scores)
        self._log_priors = prior.log_prob(self.states, self.scores)
        self._log_proposed = np.log(count) + self._log_priors

    def copy(self) -> "ImportanceSampler":
        """One that can be refined while this one stays as it is."""
        other = copy.copy(self)
        other._stages = list(self._stages)
        other._generator = copy.deepcopy(self._generator)
        return other

    @property
    def log_prior_weights(self) -> np.ndarray:
        """Under which the particles stand for the prior."""
        return self._log_priors - self._log_proposed

    def weights(self, power: float = 1.0) -> np.ndarray:
        """Under the likelihood to this power."""
        return _normalised(self.log_prior_weights + power * self.log_likelihoods)

    def refine(self, power: float, wanted: float, count: int, most_stages: int) -> None:
        """Add stages of ``count`` particles, until the effective number is as ``wanted``."""
        for _ in range(most_stages):
            if effective_count(self.weights(power)) >= wanted:
                return
            tempered = (self.weights(power * each) for each in _POWERS)
            enough = _LEAST_EFFECTIVE + 2 * self._prior.size
            weights = next((each for each in tempered if effective_count(each) >= enough), self.weights(0.0))
            self._add(_Kernels.around(self.states, self.scores, weights, self._prior.chances), count)

    def _add(self, kernels: "_Kernels", count: int) -> None:
        states, scores = kernels.sample(count, self._generator)
        log_priors = self._prior.log_prob(states, scores)
        self._stages.append((count, kernels))
        proposed = np.log(self._first) + log_priors
        for earlier_count, earlier in self._stages:
            proposed = np.logaddexp(proposed, np.log(earlier_count) + earlier.log_prob(states, scores))
        before = np.logaddexp(self._log_proposed, np.log(count) + kernels.log_prob(self.states, self.scores))
        self._log_proposed = np.r_[before, proposed]
        self._log_priors = np.r_[self._log_priors, log_priors]
        self.log_likelihoods = np.r_[self.log_likelihoods, self._log_likelihood(states, scores)]
        self.states = np.r_[self.states, states]
        self.scores = np.r_[self.scores, scores]


@dataclass(frozen=True)
class _Kernels:
    """An even mixture of Gaussians. Each keeps its centre's state, or else draws one by the ``chances``."""

    states: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    chances: np.ndarray

    @classmethod
    def around(cls, states: np.ndarray, scores: np.ndarray, weights: np.ndarray, prior: np.ndarray) -> "_Kernels":
        # In order of state, so that each gets its due number of centres.
        heavy = np.argsort(-weights)[:1024]
        heavy = heavy[np.argsort(states[heavy], kind="stable")]
        masses = np.bincount(states, weights, len(prior))
        states = states[heavy]
        scores = scores[heavy]
        weights = weights[heavy] / weights[heavy].sum()
        chosen = np.searchsorted(weights.cumsum(), (np.arange(_CENTRES) + 0.5) / _CENTRES)
        centred = scores - weights @ scores
        overall = (centred.T * weights) @ centred + 1e-12 * np.eye(scores.shape[1])
        white = centred @ np.linalg.inv(np.linalg.cholesky(overall)).T
        order = np.square(white[chosen, None] - white).sum(-1).argsort(1)
        near = weights[order] * (weights[order].cumsum(1) - weights[order] < _NEAREST_MASS)
        offsets = scores[order] - scores[chosen, None]
        local = (offsets * near[..., None]).swapaxes(1, 2) @ offsets / near.sum(1)[:, None, None]
        widths = np.trace(np.linalg.solve(overall, local), axis1=1, axis2=2) / max(scores.shape[1], 1)
        roots = np.linalg.cholesky(0.6 * local + (0.02 * widths[:, None, None] + 1e-4) * overall)
        flattened = np.sqrt(masses * prior)
        return cls(states[chosen], scores[chosen], roots, 0.9 * flattened / flattened.sum() + 0.1 * prior)

    def sample(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        kernels = generator.permutation(max(count, _CENTRES))[:count] % _CENTRES
        others = generator.choice(len(self.chances), count, p=self.chances)
        states = np.where(generator.random(count) < _KEEP_STATE, self.states[kernels], others)
        normal = generator.standard_normal((count, self.centres.shape[1], 1))
        factors = np.where(generator.random((count, 1)) < _WIDE_SHARE, _WIDE_FACTOR, 1.0)
        return states, self.centres[kernels] + factors * (self.roots[kernels] @ normal)[..., 0]

    def log_prob(self, states: np.ndarray, scores: np.ndarray) -> np.ndarray:
        size = scores.shape[1]
        white = np.linalg.inv(self.roots) @ (scores.T - self.centres[..., None])
        squares = np.square(white).sum(1).clip(max=3000)
        narrow = (1 - _WIDE_SHARE) * np.exp(-squares.clip(max=1000) / 2)
        wide = _WIDE_SHARE * np.exp(-squares / 2 / _WIDE_FACTOR**2) / _WIDE_FACTOR**size
        volumes = np.diagonal(self.roots, axis1=1, axis2=2).prod(1) * (2 * np.pi) ** (size / 2)
        chances = _KEEP_STATE * (self.states[:, None] == states) + (1 - _KEEP_STATE) * self.chances[states]
        return np.log(((narrow + wide) * chances / volumes[:, None]).mean(0))


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp((log_weights - log_weights.max()).clip(-600))
    return weights / weights.sum()
