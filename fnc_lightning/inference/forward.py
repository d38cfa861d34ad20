"""The forward direction: what a user gives as known, on the model's own nodes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.space import Space, Variable
from fnc_lightning.errors import InputError
from fnc_lightning.sensors.noise import as_numbers
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["given_values"]


def given_values(surrogate: Surrogate, parameter: Mapping[Any, Any], source: str) -> dict[str, np.ndarray]:
    """Values of some hidden variables or conditions, each a number or an array on its training coordinates."""
    hidden = {name: space for name, space in surrogate.spaces.items() if name != SOLUTION}
    names = [name for space in hidden.values() for name in space.slices]
    unknown = [] if isinstance(parameter, xr.Dataset) else [name for name in parameter if name not in names]
    if unknown or not any(name in parameter for name in names):
        found = f"{unknown[0]!r} is not" if unknown else "it holds nothing that is"
        raise InputError(
            f"{source}: {found} a parameter or a condition of the model, which has {', '.join(names) or 'none'}."
        )
    given = {}
    for field, space in hidden.items():
        values = np.full((len(space.cells), space.channels), np.nan)
        for variable in space.variables:
            if variable.name in parameter:
                values[:, space.slices[variable.name]] = _on_nodes(parameter[variable.name], variable, space, source)
        if np.isfinite(values).any():
            given[field] = values
    return given


def _on_nodes(given: Any, variable: Variable, space: Space, source: str) -> np.ndarray:
    dims = tuple(dim for dim in variable.dims if space.sizes[dim] > 1)
    shape = tuple(space.sizes[dim] for dim in dims)
    if isinstance(given, xr.DataArray) and set(given.squeeze().dims) == set(dims):
        given = given.squeeze().transpose(*dims)
        for dim in set(dims) & set(given.coords) & set(space.coords):
            theirs = given[dim].values
            ours = space.coords[dim].values
            if (
                theirs.shape == ours.shape
                and theirs.dtype.kind in "fi"
                and not np.allclose(theirs, ours, 1e-5, 1e-6 * np.ptp(ours))
            ):
                raise InputError(f"{source}: {variable.name} has other values of {dim} than the training runs.")
    if variable.transform.classes:
        labels = np.asarray(given)
        given = variable.transform.indices(np.asarray(given))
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
