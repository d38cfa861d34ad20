"""The forward direction: a known parameter as readings of its fields, and the joint density of whole runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr

from fnc_lightning.core.ensemble import SOLUTION, Ensemble
from fnc_lightning.core.space import Space, Variable
from fnc_lightning.errors import InputError
from fnc_lightning.inference.conditional import LocalLayout
from fnc_lightning.inference.likelihood import Likelihood
from fnc_lightning.progress import progress
from fnc_lightning.sensors.noise import as_numbers
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.surrogate import Surrogate

__all__ = ["log_density", "parameter_readings"]

# A known value counts as read with this share of its spread as noise. For a function, whose many values the code
# cannot all follow, more is needed to keep the posterior smooth.
_VECTOR_TOLERANCE, _FUNCTION_TOLERANCE = 0.01, 0.1
_MOST_POINTS = 1024


def parameter_readings(surrogate: Surrogate, parameter: Mapping[Any, Any], source: str) -> dict[str, Readings]:
    """Values of some or all hidden variables, each a number or an array on its training coordinates."""
    hidden = {name: space for name, space in surrogate.spaces.items() if name != SOLUTION}
    names = [name for space in hidden.values() for name in space.slices]
    unknown = [] if isinstance(parameter, xr.Dataset) else [name for name in parameter if name not in names]
    if unknown or not any(name in parameter for name in names):
        found = f"{unknown[0]!r} is not" if unknown else "it holds nothing that is"
        raise InputError(f"{source}: {found} a parameter of the model, which has {', '.join(names) or 'none'}.")
    readings = {}
    for field, space in hidden.items():
        values = np.full((len(space.cells), space.channels), np.nan)
        for variable in space.variables:
            if variable.name in parameter:
                values[:, space.slices[variable.name]] = _on_nodes(parameter[variable.name], variable, space, source)
        readings[field] = _as_readings(surrogate, field, space.domain.nodes, values, source)
    return readings


@torch.no_grad()
def log_density(surrogate: Surrogate, runs: Ensemble) -> np.ndarray:
    """Of each run's transformed values, up to one constant: that of its code, and of what the code leaves."""
    latents = surrogate.encode(runs)
    densities = -surrogate.prior(latents).double()
    for run in progress(range(len(runs) if surrogate.factors else 0), "Weighing runs"):
        readings = {
            name: _as_readings(
                surrogate,
                name,
                each.space.domain.nodes if each.positions is None else each.positions[run],
                each.values[run],
                runs.source,
            )
            for name, each in runs.fields.items()
        }
        if surrogate.is_local:
            layout = LocalLayout.of(surrogate, {name: each.sites for name, each in readings.items()})
            features = layout.features({name: each.values for name, each in readings.items()})
            densities[run] += layout.sum.weigh(features[None])[0].logsumexp(0)[0]
        else:
            densities[run] += Likelihood(surrogate, readings, linearised=True).log_prob(latents[[run]])[0]
    return densities.cpu().numpy()


def _as_readings(surrogate: Surrogate, field: str, positions: np.ndarray, values: np.ndarray, source: str) -> Readings:
    chosen = np.random.default_rng(0).permutation(len(positions))[:_MOST_POINTS]
    scaling, values = surrogate.scalings[field], np.array(values[chosen], np.float64)
    # Under the local mixture one noise serves all runs, so that they share their work.
    typical = scaling.space.from_model(scaling.mean.amin(0).cpu().numpy())
    unit = scaling.unit(
        np.broadcast_to(typical, values.shape) if surrogate.is_local else np.nan_to_num(values, nan=1.0)
    )
    sensors = Observation.plain(
        (_FUNCTION_TOLERANCE if positions.shape[1] else _VECTOR_TOLERANCE) * unit, positions.shape[1]
    )
    return Readings.of(Sites(positions[chosen], sensors, np.ones(len(chosen)), {}), values, (source,) * len(chosen))


def _on_nodes(given: Any, variable: Variable, space: Space, source: str) -> np.ndarray:
    dims = tuple(dim for dim in variable.dims if space.sizes[dim] > 1)
    shape = tuple(space.sizes[dim] for dim in dims)
    if isinstance(given, xr.DataArray) and set(given.squeeze().dims) == set(dims):
        given = given.squeeze().transpose(*dims)
        for dim in set(dims) & set(given.coords) & set(space.coords):
            theirs, ours = given[dim].values, space.coords[dim].values
            if (
                theirs.shape == ours.shape
                and theirs.dtype.kind in "fi"
                and not np.allclose(theirs, ours, 1e-5, 1e-6 * np.ptp(ours))
            ):
                raise InputError(f"{source}: {variable.name} has other values of {dim} than the training runs.")
    if variable.transform.classes:
        labels, given = np.asarray(given), variable.transform.indices(np.asarray(given))
        if (given < 0).any():
            raise InputError(f"{source}: {variable.name} has no class {labels[given < 0].tolist()[0]!r}.")
    values = as_numbers(np.asarray(given), f"{source}: {variable.name}").squeeze()
    if values.shape != shape:
        raise InputError(
            f"{source}: {variable.name} has shape {values.shape}, but one run of it has {dict(zip(dims, shape))}."
        )
    order = [dims.index(dim) for dim in (*space.point_dims, *variable.folded) if dim in dims]
    channels = space.slices[variable.name]
    return values.transpose(order).reshape(-1, channels.stop - channels.start)[space.cells]
