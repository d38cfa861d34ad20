"""Placing sensors by the paper's contrastive bounds: their settings, and what they need of a belief."""

from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from torch import Tensor

from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.conditional import Sampler

__all__ = ["Bound", "Contrastive", "Differentiable"]


@dataclass(frozen=True)
class Contrastive:
    """Settings for placing sensors by stochastic gradients of a bound on the joint information gain.

    Args:
        bound: Prior contrastive, adaptive contrastive, or nested Monte Carlo.
        outer: N, the simulated readings in a step.
        contrasts: L, the draws that each is compared with.
        steps: Of gradient ascent.
        random_start: Start from random positions, as the paper does, and not from the default method's layout.
    """

    bound: Literal["pce", "ace", "nmc"] = "pce"
    outer: int = 64
    contrasts: int = 255
    steps: int = 100
    random_start: bool = False


class Bound(Protocol):
    """Minus a bound, as a function of ``(sensors, dims)`` in the unit box."""

    def __call__(self, points: Tensor) -> Tensor: ...

    def parameters(self) -> list[Tensor]:
        """Of a network that is trained alongside."""


@runtime_checkable
class Differentiable(Protocol):
    """A belief that has gradients in the sensors' positions, so that they can move between the listed places."""

    def bound(self, settings: Contrastive, sampler: Sampler, fixed: Sites, moving: Sites, seed: int) -> Bound: ...
