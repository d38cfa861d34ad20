"""The ways in which users state their sensors' noise."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError

__all__ = ["Noise", "as_numbers", "noise_by_variable", "resolve_noise", "variable_of_channel"]

Noise: TypeAlias = float | Mapping[str, float] | ArrayLike


def as_numbers(values: object, what: str) -> np.ndarray:
    """A float64 copy, with NaN for what is masked."""
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError("they are complex")
        return np.ma.array(values, dtype=np.float64, copy=True).filled(np.nan).view(np.ndarray)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers, in rows of equal length: {error}.") from error


def variable_of_channel(space: Space) -> np.ndarray:
    """Each channel's index among the variables, ``(channels,)``."""
    return np.repeat(np.arange(len(space.variables)), [part.stop - part.start for part in space.slices.values()])


def resolve_noise(noise: Noise, space: Space, count: int) -> np.ndarray:
    """Standard deviations, ``(count, channels)``, infinite for what is not read.

    Args:
        noise: A number; a mapping from the variables that are read; or an array with a value per sensor
            ``(count,)``, per variable ``(variables,)``, ``(count, variables)`` or ``(count, channels)``.
        space: The variables.
        count: How many sensors there are.
    """
    if not isinstance(noise, Mapping) and as_numbers(noise, "noise").shape == (count, space.channels):
        return _positive(noise, "noise")
    return noise_by_variable(noise, space, count)[:, variable_of_channel(space)]


def noise_by_variable(noise: Noise, space: Space, count: int) -> np.ndarray:
    """The same for each variable, ``(count, variables)``."""
    names = list(space.slices)
    shape = (count, len(names))
    if isinstance(noise, Mapping):
        if not noise or set(noise) - set(names):
            given = ", ".join(repr(name) for name in noise if name not in names) or "no variable"
            raise InputError(f"noise is given for {given}, but sensors can read {', '.join(names)}.")
        columns = [_positive(noise.get(name, np.inf), f"noise of {name}") for name in names]
        if any(column.shape not in ((), (count,)) for column in columns):
            raise InputError(f"noise of a variable must be one number, or one for each of the {count} sensors.")
        return np.stack([np.broadcast_to(column, count) for column in columns], axis=1)
    values = _positive(noise, "noise")
    if values.size == 1 and np.isinf(values).all():
        raise InputError("noise is infinite, so the sensors would read nothing.")
    if values.shape == (count,):
        if count == len(names) and len(set(values)) > 1:
            raise InputError(
                f"noise has {count} values, which could be one per sensor or one per variable. "
                f"Give the shape ({count}, 1) for sensors, or a mapping from {', '.join(names)}."
            )
        values = values[:, None]
    try:
        return np.broadcast_to(values, shape).copy()
    except ValueError:
        raise InputError(
            f"noise has shape {values.shape}. Give one number, one per sensor ({count}), "
            f"one per variable ({len(names)}), or the shape {shape}."
        ) from None


def _positive(noise: object, what: str) -> np.ndarray:
    if noise is None:
        raise InputError(f"{what} is missing. Give the sensors' standard deviation, in the data's units.")
    values = as_numbers(noise, what)
    if (wrong := values[~(values > 0)]).size:
        raise InputError(f"{what} is {wrong[0]:g}, but must be a standard deviation above zero, in the data's units.")
    return values
