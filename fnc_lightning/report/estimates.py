"""The numbers behind the plots of a posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.ensemble import CONDITIONS
from fnc_lightning.errors import InputError
from fnc_lightning.inference.marginals import CategoryMarginals, Marginals
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.report.quantities import Quantity, quantities

__all__ = ["Estimate", "estimates", "position_among"]

_FUNCTION_SAMPLES = 4
_SCALAR_SAMPLES = 1000


@dataclass(frozen=True)
class Estimate:
    """A posterior of one quantity. Arrays are ``(nodes, channels)``, and the samples have one more axis in front.

    A category has a ``probability`` along one more axis at the end. Its other values are classes' indices, the mean
    that of the likeliest; its ``std`` is the chance that this one is wrong.
    """

    quantity: Quantity
    mean: np.ndarray
    std: np.ndarray
    q05: np.ndarray
    q95: np.ndarray
    samples: np.ndarray
    truth: np.ndarray | None
    probability: np.ndarray | None = None


def estimates(posterior: Posterior, truth: Mapping[Any, Any] | None, fields: Sequence[str] = ()) -> list[Estimate]:
    """Of every quantity or of some fields', the solution's first. ``truth`` holds one run of any of the variables."""
    spaces = {name: space for name, space in posterior.surrogate.spaces.items() if name != CONDITIONS}
    shown = [each for space in spaces.values() for each in quantities(space)]
    names = dict.fromkeys(each.variable.name for each in shown)
    if truth is not None and not any(name in truth for name in names):
        raise InputError(f"The truth has none of the model's variables, which are {', '.join(names)}.")
    found = []
    for field in fields or spaces:
        space = posterior.surrogate.spaces[field]
        chunks = [each for _, each in posterior.marginals(field, space.domain.nodes)]
        samples = posterior.draws(_FUNCTION_SAMPLES if space.domain.dims else _SCALAR_SAMPLES, {field: space})[field]
        for quantity in quantities(space):
            name = quantity.variable.name
            start = space.slices[quantity.variable.name].start
            own = slice(quantity.channels.start - start, quantity.channels.stop - start)
            parts = [_statistics(chunk[name]) for chunk in chunks]
            statistics = {key: np.concatenate([part[key] for part in parts])[:, own] for key in parts[0]}
            drawn = samples[: None if quantity.kind == "scalar" else _FUNCTION_SAMPLES, :, quantity.channels]
            known = quantity.at_nodes(truth[name]) if truth is not None and name in truth else None
            found.append(Estimate(quantity, **statistics, samples=drawn, truth=known))
    return found


def _statistics(marginals: Marginals | CategoryMarginals) -> dict[str, np.ndarray]:
    if isinstance(marginals, Marginals):
        return marginals.summary()
    likeliest = marginals.probability.argmax(-1).astype(float)
    chances = marginals.probability
    return dict.fromkeys(("mean", "q05", "q95"), likeliest) | {"std": 1 - chances.max(-1), "probability": chances}


def position_among(found: list[Estimate], domain: Domain) -> tuple[str, list[Estimate]] | None:
    """Scalars named ``NAME_<coordinate>``, one for each coordinate, are a position: its name, and those scalars."""
    scalars = {
        each.quantity.name: each for each in found if each.quantity.kind == "scalar" and each.probability is None
    }
    for name in scalars:
        stem = name.removesuffix(f"_{domain.names[0]}")
        if stem != name and all(f"{stem}_{axis}" in scalars for axis in domain.names):
            parts = [scalars[f"{stem}_{axis}"] for axis in domain.names]
            # A wind_x and wind_y far outside the domain are no place in it.
            if (np.abs(domain.to_unit(np.array([each.mean.item() for each in parts])) - 0.5) < 0.75).all():
                return stem, parts
    return None
