"""What is known before the next sensors are read, as a mixture of Gaussians over all values."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.sites import Sites

__all__ = ["Belief", "Moments", "Sensed", "weighty"]

_IGNORED_WEIGHT = 0.01  # The lightest components cost as much time as the others, and change no layout.


@dataclass(frozen=True)
class Moments:
    """In component ``k`` the values are ``mean[k] + scatter[k] @ noise + basis @ factors``, plus a nugget.

    Attributes:
        mean: ``(components, values)``.
        scatter: ``(components, values, members)``.
        basis: ``(values, factors)``.
        nugget: ``(values,)``.
        observed: The values in real runs that the components were not fitted to, ``(runs, values)``; there may be none.
    """

    mean: Tensor
    scatter: Tensor
    basis: Tensor
    nugget: Tensor
    observed: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Moments"]) -> "Moments":
        axes = {"mean": 1, "scatter": 1, "basis": 0, "nugget": 0, "observed": 1}
        return cls(*(torch.cat([getattr(part, name) for part in parts], axis) for name, axis in axes.items()))

    def select(self, values: Any, weights: Tensor) -> "Moments":
        scaled = weights[:, None]
        return Moments(
            self.mean[:, values] * weights,
            self.scatter[:, values] * scaled,
            self.basis[values] * scaled,
            self.nugget[values] * weights.square(),
            self.observed[:, values] * weights,
        )


@dataclass(frozen=True)
class Sensed:
    """What some sensors read. The first dimension of their errors has an entry for each component, or one for all.

    Attributes:
        moments: Of the readings less their errors, over ``sensors * channels`` values.
        variance: Of the independent errors, ``(components, sensors, channels)``; infinite for what is not read.
        bias: A root of the shared errors' covariance, ``(components, sensors, channels, variables)``.
    """

    moments: Moments
    variance: Tensor
    bias: Tensor


class Belief(ABC):
    """A mixture, whose components have the ``log_weights``.

    Attributes:
        scalings: The model's, by field.
        is_exact: Whether it is the very distribution that inference uses, with the runs' own spread.
    """

    scalings: Any
    log_weights: Tensor
    is_exact = True

    @abstractmethod
    def affordable_points(self, field: str) -> int:
        """At how many points `moments` takes a fraction of a second."""

    @abstractmethod
    def moments(self, field: str, points: Tensor) -> Moments:
        """Of a field's scaled values at points in the unit box."""

    @abstractmethod
    def sense(self, sites: Sites, points: Tensor | None = None) -> Sensed:
        """The sites' sensors, at their own positions or moved to ``points``."""

    def pending(self) -> list[Sensed]:
        """Readings that the components have not been conditioned on yet, as the one run that is observed."""
        return []

    def folds(self) -> list["Belief"]:
        """Beliefs that each leave out other real runs, on which a layout can then be tried."""
        return []

    def closer(self, sensor: Observation) -> "Belief | None":
        """A belief that shows more detail around the readings, to search on. Its errors are not those to expect."""
        return None


def weighty(log_weights: Tensor) -> Tensor:
    """All components but the lightest."""
    weights, order = log_weights.softmax(0).sort()
    return order[weights.cumsum(0) > _IGNORED_WEIGHT]
