"""What is known before the next sensors are read, as a mixture of Gaussians over all values."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.region import Region
from fnc_lightning.errors import InputError
from fnc_lightning.inference.likelihood import Likelihood
from fnc_lightning.inference.linearise import approximate_posterior, spread_points

__all__ = ["GOALS", "Belief", "Moments", "Target"]

GOALS = ("parameter", "solution", "joint")

_IGNORED_WEIGHT = 0.01  # The lightest components cost as much time as the others, and change no layout.
_DECODED_POINTS = 400_000  # About half a second of decoding.
_LEAST_NODES, _MOST_VALUES, _DIRECTIONS = 256, 2048, 96


@dataclass(frozen=True)
class Moments:
    """In component ``k`` the values are ``mean[k] + scatter[k] @ noise + basis @ factors``, plus a nugget.

    Attributes:
        mean: ``(components, values)``.
        scatter: ``(components, values, cubature points)``.
        basis: ``(values, factors)``.
        nugget: ``(values,)``.
    """

    mean: Tensor
    scatter: Tensor
    basis: Tensor
    nugget: Tensor

    def select(self, values: Tensor, weights: Tensor) -> "Moments":
        scaled = weights[:, None]
        return Moments(
            self.mean[:, values] * weights,
            self.scatter[:, values] * scaled,
            self.basis[values] * scaled,
            self.nugget[values] * weights.square(),
        )


@dataclass(frozen=True)
class Target:
    """The goal variables along their leading directions, scaled so that they vary by 1 in all over the runs.

    Attributes:
        moments: In float64.
        variance: Within each component, over all directions, ``(components,)``.
    """

    moments: Moments
    variance: Tensor


class Belief:
    """The linearised posterior given the readings so far.

    Attributes:
        log_weights: Of the components.
    """

    @torch.no_grad()
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.surrogate = likelihood, likelihood.surrogate
        mixture, _ = approximate_posterior(likelihood)
        weights, order = mixture.log_weights.exp().sort()
        mixture = mixture.select(order[weights.cumsum(0) > _IGNORED_WEIGHT])
        self.log_weights = mixture.log_weights
        self._latents = spread_points(mixture).flatten(0, 1)
        self._factor_means = likelihood.factor_mean(self._latents)

    @property
    def affordable_points(self) -> int:
        """At how many points `moments` takes a fraction of a second."""
        return max(_LEAST_NODES, _DECODED_POINTS // len(self._latents))

    def moments(self, field: str, points: Tensor) -> Moments:
        """Of a field's scaled values at points in the unit box; differentiable in the points."""
        probe = self.surrogate.probe(field, points)
        values = probe(self._latents)
        if len(self.likelihood):
            values = values + self._factor_means @ probe.basis.T
        values = values.view(len(self.log_weights), len(values) // len(self.log_weights), len(probe.nugget))
        mean = values.mean(1)
        scatter = (values - mean[:, None]).mT / values.shape[1] ** 0.5
        return Moments(mean, scatter, self.likelihood.remaining(probe.basis), probe.nugget)

    @torch.no_grad()
    def target(self, goal: str, region: Region | None = None) -> Target:
        """The goal's variables, each with an equal say. A region of interest restricts the functions among them."""
        fields = [
            name for name in self.surrogate.spaces if goal == "joint" or (name == SOLUTION) == (goal == "solution")
        ]
        if region is not None and not any(self._shares_coordinates(name) for name in fields):
            raise InputError(
                f"A region of interest needs a goal that varies over the sensors' domain, and the {goal} does not."
            )
        parts = [part for name in fields for part in self._variables(name, region)]
        if not parts:
            where = "" if region is None else " in that region"
            raise InputError(f"The {goal} is the same in all runs{where}, so no sensor can tell anything about it.")
        share = len(parts) ** -0.5
        mean, scatter = (share * torch.cat([getattr(part, name) for part in parts], 1) for name in ("mean", "scatter"))
        basis = share * torch.cat([part.basis for part in parts])
        nugget = share**2 * torch.cat([part.nugget for part in parts])

        roots = (self.log_weights / 2).exp()[:, None]
        apart = (mean - roots.square().T @ mean) * roots
        directions = _leading_directions(
            torch.cat([apart.T, (scatter * roots[..., None]).transpose(0, 1).flatten(1), basis], 1)
        )
        moments = Moments(
            (mean @ directions).double(),
            (directions.T @ scatter).double(),
            (directions.T @ basis).double(),
            (nugget @ directions.square()).double(),
        )
        return Target(moments, (scatter.square().sum((1, 2)) + basis.square().sum() + nugget.sum()).double())

    def _shares_coordinates(self, field: str) -> bool:
        return set(self.surrogate.spaces[field].domain.names) == set(self.surrogate.spaces[SOLUTION].domain.names)

    def _variables(self, field: str, region: Region | None) -> list[Moments]:
        space, scaling = self.surrogate.spaces[field], self.surrogate.scalings[field]
        generator = np.random.default_rng(0)
        nodes = generator.permutation(len(space.domain.nodes))
        if region is not None and self._shares_coordinates(field):
            columns = [space.domain.names.index(name) for name in region.domain.names]
            nodes = nodes[region.contains(space.domain.nodes[:, columns])[nodes]]
            if not len(nodes):
                raise InputError("The region of interest holds no point of the runs.")
        nodes = nodes[: min(self.affordable_points, _MOST_VALUES)]
        moments = self.moments(field, scaling.points(space.domain.nodes[nodes]))
        variance = scaling.variance[_on(nodes, scaling.variance)].flatten()
        parts = []
        for channels in space.slices.values():
            own = np.arange(len(variance)).reshape(len(nodes), -1)[:, channels].ravel()
            values = _on(generator.permutation(own)[:_MOST_VALUES], variance)
            if (total := variance[values].sum()) > 0:
                parts.append(moments.select(values, total.rsqrt().expand(len(values))))
        return parts


def _on(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(array, device=like.device)


def _leading_directions(root: Tensor) -> Tensor:
    """Orthonormal columns that span most of ``root``'s range, largest first."""
    sketch = np.random.default_rng(0).standard_normal((root.shape[1], min(_DIRECTIONS, len(root))), np.float32)
    span = torch.linalg.qr(root @ _on(sketch, root)).Q
    span = torch.linalg.qr(root @ (root.T @ span)).Q
    inside = span.T @ root
    return span @ torch.linalg.eigh(inside.double() @ inside.double().T).eigenvectors.flip(1).float()
