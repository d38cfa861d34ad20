"""The one place that decides how evidence becomes a posterior."""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION, is_hidden
from fnc_lightning.inference.pooled import Pooled
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.surrogates.conditional import (
    Conditional,
    Diagnostics,
    Gaussians,
    JointDraws,
    Sampler,
    window_generator,
)
from fnc_lightning.surrogates.protocol import Surrogate, hides_few_numbers
from fnc_lightning.surrogates.real_sensors import errors_at, real_readings

__all__ = ["condition", "describe_routes", "pools_by_particles", "simulator_posterior"]


@torch.no_grad()
def condition(
    surrogate: Surrogate, evidence: Evidence, sampler: Sampler, generator: torch.Generator, refine: bool = True
) -> Conditional:
    """With ``refine``, a model that has networks for layouts uses them."""
    if not _by_particles(surrogate, evidence):  # Particles take a calibration as it is. All else takes it as noise.
        windows = tuple(real_readings(surrogate, each, len(evidence)) for each in evidence.windows)
        evidence = replace(evidence, windows=windows)
    elif surrogate.calibration is not None:
        refine = False
    conditional = simulator_posterior(surrogate, evidence, sampler, generator)
    if evidence.is_empty:
        return conditional
    if refine and surrogate.refiner and len(evidence) == 1:
        conditional = surrogate.refiner.refine(conditional, evidence)
    return conditional if surrogate.calibration is None else _Real(surrogate, conditional)


def simulator_posterior(
    surrogate: Surrogate, evidence: Evidence, sampler: Sampler, generator: torch.Generator
) -> Conditional:
    """The model's own, before any network for the layout."""
    if _by_particles(surrogate, evidence):
        return Pooled(surrogate, evidence, sampler.chains, generator)
    if len(evidence) == 1:
        return surrogate.condition(evidence, sampler, generator)
    if any(map(is_hidden, surrogate.spaces)):
        return surrogate.kriging.condition(evidence, sampler, generator)
    return _Separate(surrogate, evidence, sampler, generator)


def _by_particles(surrogate: Surrogate, evidence: Evidence) -> bool:
    if len(evidence) > 1:
        return pools_by_particles(surrogate)
    return _weighs_snapshots(surrogate) and not evidence.windows[0].sites.observation.averages


def _weighs_snapshots(surrogate: Surrogate) -> bool:
    return surrogate.has_likelihood or bool(surrogate.pooler and surrogate.calibration)


def pools_by_particles(surrogate: Surrogate) -> bool:
    """Heavy tails have no closed form, so a calibration takes even kriging there."""
    return hides_few_numbers(surrogate.spaces) and not (surrogate.pools_exactly and surrogate.calibration is None)


def describe_routes(surrogate: Surrogate) -> str:
    """The same choices, in words."""
    weighs = _weighs_snapshots(surrogate)
    snapshot = "by particles" if weighs else "by its sampler" if surrogate.is_sampled else "in closed form"
    if surrogate.refiner and not (weighs and surrogate.calibration):
        snapshot += ", and then by the layout's network"
    if pools_by_particles(surrogate):
        under = surrogate.pooler.description if surrogate.pooler else "the mixture of its runs"
        windows = "pooled by particles" + ("" if surrogate.has_likelihood else f", under {under}")
    else:
        windows = "pooled by kriging" if any(map(is_hidden, surrogate.spaces)) else "read one by one"
    return f"One window is read {snapshot}; several are {windows}."


class _Separate(Conditional):
    """Windows that have no parameter to share."""

    def __init__(self, surrogate: Surrogate, evidence: Evidence, sampler: Sampler, generator: torch.Generator) -> None:
        self._each = [
            surrogate.condition(evidence.select([index]), sampler, generator) for index in range(len(evidence))
        ]
        self._index = 0
        converged = all(each.diagnostics.converged for each in self._each)
        self.diagnostics = Diagnostics(converged, min(each.diagnostics.effective_samples for each in self._each))

    @property
    def surprise(self) -> np.ndarray:
        return np.concatenate([each.surprise for each in self._each])

    def in_window(self, index: int) -> Conditional:
        own = copy.copy(self)
        own._index = index
        return own

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        return self._each[self._index].gaussians(field, points, thin)

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        return self._each[self._index].draws(count, window_generator(generator, self._index))


class _Real(Conditional):
    """The real field is the simulator's plus its error. The shifts that all sensors share widen the first already."""

    def __init__(self, surrogate: Surrogate, simulated: Conditional) -> None:
        self._surrogate = surrogate
        self._simulated = simulated
        self.diagnostics = simulated.diagnostics
        self.draws_classes = simulated.draws_classes

    @property
    def surprise(self) -> np.ndarray:
        return self._simulated.surprise

    def in_window(self, index: int) -> Conditional:
        return _Real(self._surrogate, self._simulated.in_window(index))

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        own = self._simulated.gaussians(field, points, thin)
        if field != SOLUTION:
            return own
        errors = errors_at(self._surrogate, points, own.centres)
        return Gaussians(own.centres + errors.offset, (own.widths.square() + errors.variance + errors.lasting).sqrt())

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        return self._with_error(self._simulated.draws(count, generator), generator)

    def quick_draws(self, count: int, generator: torch.Generator) -> JointDraws:
        return self._with_error(self._simulated.quick_draws(count, generator), generator)

    def _with_error(self, own: JointDraws, generator: torch.Generator) -> JointDraws:
        def drawn(field: str, points: Tensor) -> Tensor:
            values = own(field, points)
            if field != SOLUTION:
                return values
            errors = errors_at(self._surrogate, points, values)
            normal = torch.randn(values.shape, generator=generator, device=values.device)
            return values + errors.offset + (errors.variance + errors.lasting).sqrt() * normal

        return drawn
