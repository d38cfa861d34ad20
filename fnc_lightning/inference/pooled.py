"""The posterior of the hidden numbers from any number of windows, by weighing particles."""

import copy
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import CONDITIONS, VECTOR
from fnc_lightning.inference.importance import ImportanceSampler, effective_count
from fnc_lightning.inference.prior import Prior
from fnc_lightning.inference.resampling import systematic
from fnc_lightning.inference.window_misfit import window_surprise
from fnc_lightning.inference.window_solution import WindowSolution
from fnc_lightning.inference.windows import Windows
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.surrogates.conditional import Conditional, Diagnostics, Gaussians, JointDraws, window_generator
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["Particles", "Pooled"]

_LEAST_CHAINS = 64
_MOST_STAGES = 16
# Particles from the prior.
_PER_STATE = 3
_MOST_FIRST = 4096
_FOR_MARGINALS = 1024
_FOR_SOLUTION = 32  # Each is decoded at every point, in every window.
_FOR_CHECKS = 8
_MOST_WORK_FOR_DRAWS = 2e6  # Values that are predicted to make many draws differ.


class Particles:
    """Scaled vectors, weighted by the likelihood of some windows.

    That is tempered for the model's own error, which repeats in every window, and for a calibration's caution.

    Args:
        windows: The readings.
        chains: Particles from the prior. Sampling goes on until half as many are effective.
        generator: Of all draws.
        given: Scaled entries of the vector that are known, with NaN for the others.
        repeats: For forecasts: how many windows each stands for. Where errors last, more would add little.
    """

    def __init__(
        self,
        windows: Windows,
        chains: int,
        generator: np.random.Generator,
        given: Tensor | None = None,
        repeats: float = 1.0,
    ) -> None:
        self.windows = windows
        self._given = given
        surrogate = windows.surrogate
        self._prior = prior = Prior.of(surrogate)
        first = max(chains, min(_PER_STATE * len(prior.chances), _MOST_FIRST))
        self._sampler = sampler = ImportanceSampler(prior, self._log_likelihood, first, generator)
        best = np.argsort(-sampler.log_likelihoods)[: 2 * _FOR_CHECKS]
        shares = windows.model_shares(self._vectors(sampler.states[best], sampler.scores[best]))
        repeats = 1.0 if any(group.effects.any() for group in windows.groups) else repeats
        self.power = repeats * surrogate.own_error.power(max(windows.count, 1) * repeats, *shares)
        if surrogate.calibration is not None:
            self.power *= float(surrogate.calibration.power)
        sampler.refine(self.power, chains / 2, max(chains // 2, 64), _MOST_STAGES)
        size = effective_count(sampler.weights(self.power))
        self.diagnostics = Diagnostics(size >= max(16, chains / 16), size)

    def evenly(self, count: int, factor: float = 1.0, generator: torch.Generator | None = None) -> Tensor:
        """Equally weighted ones, ``(count, channels)``, with the likelihood's power times the ``factor``."""
        sampler = self._sampler
        order = np.lexsort([*sampler.scores.T[::-1], sampler.states])  # Makes the choice stratified.
        weights = torch.as_tensor(sampler.weights(self.power * factor)[order], device=self.windows.surrogate.device)
        chosen = order[systematic(weights, count, generator).cpu().numpy()]
        return self._vectors(sampler.states[chosen], sampler.scores[chosen])

    def for_draws(self, count: int) -> "Particles":
        """With enough of them that so many draws seldom repeat, as far as that is quick."""
        more = copy.copy(self)
        more._sampler = self._sampler.copy()
        affordable = int(_MOST_WORK_FOR_DRAWS / max(self.windows.values, 16) / 4)
        if affordable >= 64:
            more._sampler.refine(self.power, 2 * count, min(affordable, max(2 * count, 256)), 4)
        return more

    def _log_likelihood(self, states: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return self.windows.log_likelihood(self._vectors(states, scores)).cpu().double().numpy()

    def _vectors(self, states: np.ndarray, scores: np.ndarray) -> Tensor:
        vectors = self._prior.vectors(states, scores)
        return vectors if self._given is None else torch.where(self._given.isnan(), vectors, self._given)


class Pooled(Conditional):
    """Particles for the parameter; and given each, a window's solution in closed form."""

    draws_classes = True

    def __init__(self, surrogate: Surrogate, evidence: Evidence, chains: int, generator: torch.Generator) -> None:
        self._surrogate = surrogate
        self._evidence = evidence
        self._window = 0
        self._seed = int(torch.randint(2**40, (), generator=generator, device=generator.device))
        given = surrogate.scalings[VECTOR].of_plain(evidence.given[VECTOR][0]) if VECTOR in evidence.given else None
        self.particles = Particles(
            Windows(surrogate, evidence), max(chains, _LEAST_CHAINS), np.random.default_rng(self._seed), given
        )
        self.diagnostics = self.particles.diagnostics
        self._few = self.particles.evenly(_FOR_SOLUTION)
        self._for_draws: dict[int, Particles] = {}

    @property
    def surprise(self) -> np.ndarray:
        return window_surprise(self.particles.windows, self._evidence, self.particles.evenly(_FOR_CHECKS))

    def in_window(self, index: int) -> Conditional:
        own = copy.copy(self)
        own._window = index
        vars(own).pop("_solution", None)
        return own

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        if field not in (VECTOR, CONDITIONS):
            return self._solution.gaussians(points)
        centres = self.particles.evenly(_FOR_MARGINALS) if field == VECTOR else self._solution.conditions
        return Gaussians(centres, torch.zeros_like(centres[:1]))

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        if count not in self._for_draws:
            self._for_draws[count] = self.particles.for_draws(count)
        return self._draws(self._for_draws[count], count, generator)

    def quick_draws(self, count: int, generator: torch.Generator) -> JointDraws:
        return self._draws(self.particles, count, generator)

    def _draws(self, particles: Particles, count: int, generator: torch.Generator) -> JointDraws:
        hidden = particles.evenly(count, generator=generator)
        hidden = hidden[torch.randperm(count, generator=generator, device=hidden.device)]
        own = window_generator(generator, self._window)
        solutions: list[WindowSolution] = []

        def drawn(field: str, points: Tensor) -> Tensor:
            if field == VECTOR:
                return hidden
            if not solutions:
                window = self._evidence.select([self._window])
                solutions.extend(WindowSolution(self._surrogate, window, some, own) for some in hidden.split(1024))
            return torch.cat([each.conditions if field == CONDITIONS else each.draw(points) for each in solutions])

        return drawn

    @cached_property
    def _solution(self) -> WindowSolution:
        generator = torch.Generator(self._surrogate.device).manual_seed(self._seed)
        return WindowSolution(self._surrogate, self._evidence.select([self._window]), self._few, generator)
