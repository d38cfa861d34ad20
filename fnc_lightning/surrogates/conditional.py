"""What a model gives once it is conditioned on evidence, and what it asks of a sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.networks.energies import Energy

__all__ = [
    "Conditional",
    "Diagnostics",
    "Draws",
    "Gaussians",
    "JointDraws",
    "LogDensity",
    "Sampler",
    "window_generator",
]

JointDraws = Callable[[str, Tensor], Tensor]  # From a field and points to ``(draws, values)``.


@dataclass(frozen=True)
class Diagnostics:
    """A sampler's own account of its run.

    Attributes:
        converged: Whether it reached the posterior, with enough effective samples.
        effective_samples: How many independent draws would estimate the posterior mean equally well.
    """

    converged: bool
    effective_samples: float


@dataclass(frozen=True)
class Draws:
    """Equally weighted latents, ``(count, latent_size)``, and how they were got."""

    latents: Tensor
    diagnostics: Diagnostics


class LogDensity(Protocol):
    """A posterior over latents, as its prior and a likelihood of so many values.

    Attributes:
        approximation: Where `approximate_posterior` keeps its result.
    """

    prior: Energy
    approximation: Any

    def __len__(self) -> int: ...

    def misfit(self, latents: Tensor) -> Tensor:
        """Errors that are standard normal under the true latents, ``(count, values)``."""

    def log_prob(self, latents: Tensor) -> Tensor:
        """The log likelihood up to a constant, ``(count,)``."""

    def is_met_by(self, draws: Tensor) -> bool:
        """Whether some of the draws come near to all values."""


class Sampler(Protocol):
    @property
    def chains(self) -> int: ...

    def __call__(self, likelihood: LogDensity, generator: torch.Generator) -> Draws: ...


@dataclass(frozen=True)
class Gaussians:
    """Each value's marginal, as an even mixture: ``centres`` ``(draws, values)``, and ``widths`` to broadcast."""

    centres: Tensor
    widths: Tensor


class Conditional(ABC):
    """A model given some evidence, in its scaled units. Points are in the unit box.

    Attributes:
        draws_classes: Whether its draws of a category are classes, and not Gaussian indicators.
    """

    diagnostics: Diagnostics
    draws_classes = False

    @property
    def surprise(self) -> np.ndarray:
        """How unlike the held-out runs each window's readings are, as a standard normal score. Empty if unchecked."""
        return np.empty(0)

    def quick_draws(self, count: int, generator: torch.Generator) -> JointDraws:
        """Like `draws`, though they may repeat."""
        return self.draws(count, generator)

    def in_window(self, index: int) -> "Conditional":
        """With that window's solution. For generators in the same state, all windows draw the same parameter."""
        return self

    @abstractmethod
    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        """With ``thin``, from few draws if each costs much."""

    @abstractmethod
    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        """A function that gives the same ``count`` joint draws of any field at any points."""


def window_generator(generator: torch.Generator, index: int) -> torch.Generator:
    """For what one window does not share with the others."""
    seed = int(torch.randint(2**40, (), generator=generator, device=generator.device))
    return torch.Generator(generator.device).manual_seed(seed + index)
