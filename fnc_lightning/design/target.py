"""The goal's variables, as the moments that a forecast needs."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.region import Region
from fnc_lightning.core.space import Space
from fnc_lightning.design.goals import Goal, goal_text, goal_variables
from fnc_lightning.errors import InputError
from fnc_lightning.surrogates.bank import leading_directions
from fnc_lightning.surrogates.belief import Belief, Moments

__all__ = ["Target", "in_region"]

# A sample of a field, and its leading directions, tell layouts apart well enough.
_MOST_VALUES = 2048
_DIRECTIONS = 96
_FEW_VALUES = 128


@dataclass(frozen=True)
class Target:
    """The goal variables along their leading directions, scaled so that they vary by 1 in all over the runs.

    Attributes:
        moments: In float64.
        variance: Within each component, over all directions, ``(components,)``.
    """

    moments: Moments
    variance: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, belief: Belief, goal: Goal, region: Region | None = None, rough: bool = False) -> "Target":
        """Each variable has an equal say. A region of interest restricts the functions among them."""
        spaces = {name: scaling.space for name, scaling in belief.scalings.items()}
        variables = goal_variables(spaces, goal)
        fields = list(dict.fromkeys(variables.values()))
        if region is not None and not any(_shares_coordinates(spaces[name], region) for name in fields):
            raise InputError(
                "A region of interest needs a goal that varies over the sensors' domain, "
                f"and the {goal_text(goal)} does not."
            )
        parts = [
            part
            for field in fields
            for part in _variables(belief, field, variables, region, _FEW_VALUES if rough else _MOST_VALUES)
        ]
        if not parts:
            where = "" if region is None else " in that region"
            raise InputError(
                f"The {goal_text(goal)} is the same in all runs{where}, so no sensor can tell anything about it."
            )
        whole = Moments.joined(parts)
        whole = whole.select(slice(None), whole.nugget.new_full(whole.nugget.shape, len(parts) ** -0.5))
        mean = whole.mean
        scatter = whole.scatter
        basis = whole.basis
        nugget = whole.nugget

        roots = (belief.log_weights / 2).exp()[:, None]
        apart = (mean - roots.square().T @ mean) * roots
        root = torch.cat([apart.T, (scatter * roots[..., None]).transpose(0, 1).flatten(1), basis], 1)
        directions = leading_directions(root, _DIRECTIONS)[0]
        moments = Moments(
            (mean @ directions).double(),
            (directions.T @ scatter).double(),
            (directions.T @ basis).double(),
            (nugget @ directions.square()).double(),
            whole.observed @ directions,
        )
        return cls(moments, (scatter.square().sum((1, 2)) + basis.square().sum() + nugget.sum()).double())


def in_region(space: Space, region: Region | None) -> np.ndarray:
    """Which nodes a region of interest keeps: all, of a field that has other coordinates."""
    if region is None or not _shares_coordinates(space, region):
        return np.ones(len(space.domain.nodes), bool)
    return region.contains(space.domain.nodes[:, [space.domain.names.index(name) for name in region.domain.names]])


def _shares_coordinates(space: Space, region: Region) -> bool:
    return set(space.domain.names) == set(region.domain.names)


def _variables(belief: Belief, field: str, wanted: dict[str, str], region: Region | None, most: int) -> list[Moments]:
    scaling = belief.scalings[field]
    space = scaling.space
    generator = np.random.default_rng(0)
    nodes = generator.permutation(len(space.domain.nodes))
    nodes = nodes[(in_region(space, region) & (space.weights > 0))[nodes]][: min(belief.affordable_points(field), most)]
    if not len(nodes):
        raise InputError("The region of interest holds no point of the runs.")
    moments = belief.moments(field, scaling.points(space.domain.nodes[nodes]))
    variance = scaling.variance[nodes].flatten()
    areas = variance.new_tensor(np.repeat(space.weights[nodes], space.model_channels))
    parts = []
    for channels in (own for name, own in space.model_slices.items() if name in wanted):
        own = np.arange(len(variance)).reshape(len(nodes), -1)[:, channels].ravel()
        values = generator.permutation(own)[:_MOST_VALUES]
        if (total := variance[values] @ areas[values]) > 0:
            parts.append(moments.select(values, (areas[values] / total).sqrt()))
    return parts
