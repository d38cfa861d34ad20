"""Fit the parts of a neural operator's surrogate that need no training loop."""

from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION, Ensemble
from fnc_lightning.errors import InputError
from fnc_lightning.surrogates.operator.components import PrincipalComponents
from fnc_lightning.surrogates.operator.model import OperatorSurrogate, input_channels
from fnc_lightning.surrogates.operator.oracle import Oracle
from fnc_lightning.surrogates.scaling import Scaling, affordable_runs

__all__ = ["untrained_operator", "with_residual"]

_MOST_RUNS = 2000  # For principal components, and for the residual.


def untrained_operator(
    runs: Ensemble,
    indices: np.ndarray,
    latent_size: int,
    network: dict[str, Any],
    driving_noise: np.ndarray | None = None,
) -> OperatorSurrogate:
    """With scalings and principal components fitted to some runs; ``driving_noise`` is that of all."""
    _require_operator(runs)
    channels = input_channels(runs.spaces)
    scalings = {name: Scaling.fit(field, indices) for name, field in runs.fields.items()}
    chosen = _affordable(runs, indices)
    functions = sum(bool(runs.spaces[name].domain.dims) for name in channels)
    inputs = {}
    for name, count in channels.items():
        most = max(1, latent_size // functions) if runs.spaces[name].domain.dims else latent_size
        inputs[name] = PrincipalComponents.fit(runs.fields[name].select(chosen), scalings[name], count, most)
    if not any(map(len, inputs.values())):
        raise InputError(f"{runs.source}: the operator's input is the same in all runs, so it has nothing to map.")

    noise_shape = None if driving_noise is None else list(driving_noise.shape[1:])
    kind = OperatorSurrogate if noise_shape is None else Oracle
    surrogate = kind(runs.spaces, {name: len(each) for name, each in inputs.items()}, network, 1, noise_shape)
    surrogate.scalings.update(scalings)
    surrogate.inputs.update(inputs)
    surrogate.landmarks = surrogate.grid.landmarks(scalings[SOLUTION])
    for name, on_grid in surrogate.inputs_on_grid.items():
        domain = surrogate.grid.domain
        positions = domain.nodes[:, [domain.names.index(axis) for axis in runs.spaces[name].domain.names]]
        points = scalings[name].points(runs.spaces[name].domain.wrap(positions)).clamp(0, 1)
        on_grid.basis = surrogate.interpolate(inputs[name].basis, name, points).contiguous()
    if driving_noise is not None:
        surrogate.noise_scale.fill_(float(np.sqrt(np.square(driving_noise[chosen], dtype=float).mean())) or 1.0)
    return surrogate


def with_residual(
    surrogate: OperatorSurrogate, runs: Ensemble, indices: np.ndarray, driving_noise: np.ndarray | None = None
) -> OperatorSurrogate:
    """An oracle needs the ``driving_noise`` of all runs."""
    chosen = _affordable(runs, indices)
    if isinstance(surrogate, Oracle) and driving_noise is not None:
        return (
            surrogate.bound(surrogate.scaled_noise(driving_noise[chosen]))
            .fit_residual(runs, chosen)
            .bound(surrogate.noise)
        )
    return surrogate.fit_residual(runs, chosen)


def _require_operator(runs: Ensemble) -> None:
    space = runs.spaces[SOLUTION]
    names = ", ".join(space.slices)
    if not 1 <= len(space.domain.shape or ()) <= 3:
        raise InputError(
            f"{runs.source}: a neural operator needs a grid with one to three axes, and {names} is not on one. "
            "The coupling and kriging work on any points."
        )
    if len(runs.fields) == len(space.variables) == 1:
        raise InputError(
            f"{runs.source}: a neural operator maps one variable to another, and there is only {names}. "
            "Name a parameter, or use the coupling."
        )


def _affordable(runs: Ensemble, indices: np.ndarray) -> np.ndarray:
    count = min(len(indices), _MOST_RUNS)
    return affordable_runs(indices[np.arange(count) * len(indices) // count], *runs.fields.values())
