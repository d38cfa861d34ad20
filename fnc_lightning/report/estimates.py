"""The numbers behind the plots of a posterior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fnc_lightning.core.domain import Domain
from fnc_lightning.errors import InputError
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.report.quantities import Quantity, quantities

__all__ = ["Estimate", "estimates", "position_among"]

_FUNCTION_SAMPLES, _SCALAR_SAMPLES = 4, 1000


@dataclass(frozen=True)
class Estimate:
    """A posterior of one quantity. Arrays are ``(nodes, channels)``, and the samples have one more axis in front."""

    quantity: Quantity
    mean: np.ndarray
    std: np.ndarray
    q05: np.ndarray
    q95: np.ndarray
    samples: np.ndarray
    truth: np.ndarray | None


def estimates(posterior: Posterior, truth: Mapping[Any, Any] | None) -> list[Estimate]:
    """Of every quantity, the solution's first. ``truth`` holds one run of any of the variables."""
    shown = [each for space in posterior.surrogate.spaces.values() for each in quantities(space)]
    names = dict.fromkeys(each.variable.name for each in shown)
    if truth is not None and not any(name in truth for name in names):
        raise InputError(f"The truth has none of the model's variables, which are {', '.join(names)}.")
    summary, few = posterior.to_xarray(), posterior.sample(_FUNCTION_SAMPLES)
    many = few
    if any(each.kind == "scalar" for each in shown):
        # At a single position, so that the functions cost next to nothing.
        many = posterior.sample(_SCALAR_SAMPLES, shown[0].space.domain.nodes[:1])
    found = []
    for quantity in shown:
        name = quantity.variable.name
        statistics = {key: quantity.at_nodes(summary[f"{name}_{key}"]) for key in ("mean", "std", "q05", "q95")}
        samples = quantity.at_nodes((many if quantity.kind == "scalar" else few)[name], ("sample",))
        known = quantity.at_nodes(truth[name]) if truth is not None and name in truth else None
        found.append(Estimate(quantity, **statistics, samples=samples, truth=known))
    return found


def position_among(found: list[Estimate], domain: Domain) -> tuple[str, list[Estimate]] | None:
    """Scalars named ``NAME_<coordinate>``, one for each coordinate, are a position: its name, and those scalars."""
    scalars = {each.quantity.name: each for each in found if each.quantity.kind == "scalar"}
    for name in scalars:
        stem = name.removesuffix(f"_{domain.names[0]}")
        if stem != name and all(f"{stem}_{axis}" in scalars for axis in domain.names):
            parts = [scalars[f"{stem}_{axis}"] for axis in domain.names]
            # A wind_x and wind_y far outside the domain are no place in it.
            if (np.abs(domain.to_unit(np.array([each.mean.item() for each in parts])) - 0.5) < 0.75).all():
                return stem, parts
    return None
