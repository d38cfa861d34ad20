"""The ways in which users state their sensors' noise."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError

__all__ = ["Noise", "as_numbers", "noise_by_variable", "resolve_noise", "split_percent"]

Noise: TypeAlias = float | str | Mapping[str, float | str] | ArrayLike

_PERCENT = re.compile(r"(?:(.*[^eE\s])\s*\+)?\s*(.+?)\s*%")
_PERCENT_FIRST = re.compile(r"(.+%)\s*\+\s*(.+)")


def as_numbers(values: object, what: str) -> np.ndarray:
    """A float64 copy, with NaN for what is masked."""
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError("they are complex")
        return np.ma.array(values, dtype=np.float64, copy=True).filled(np.nan).view(np.ndarray)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers, in rows of equal length: {error}.") from error


def split_percent(text: str) -> tuple[str, str]:
    """The two numbers of ``0.1+5%``, as text. One that is left out is 0."""
    match = _PERCENT.fullmatch(_PERCENT_FIRST.sub(r"\2+\1", text.strip()))
    return (match[1] or "0", match[2]) if match else (text, "0")


def resolve_noise(noise: Noise | None, space: Space, count: int) -> np.ndarray:
    """Absolute and relative standard deviations, ``(2, count, channels)``. The first is infinite for what is not read.

    Args:
        noise: A number, or text such as ``5%`` or ``0.1+5%``; a mapping from the variables that are read; or an array
            with a value per sensor ``(count,)``, per variable ``(variables,)``, ``(count, variables)`` or
            ``(count, channels)``.
        space: The variables.
        count: How many sensors there are.
    """
    if not isinstance(noise, Mapping) and (parts := _parts(noise, "noise")).shape[1:] == (count, space.channels):
        return parts
    return space.per_channel(noise_by_variable(noise, space, count))


def noise_by_variable(noise: Noise | None, space: Space, count: int) -> np.ndarray:
    """The same for each variable, ``(2, count, variables)``."""
    names = list(space.slices)
    shape = (count, len(names))
    if isinstance(noise, Mapping):
        if not noise or set(noise) - set(names):
            given = ", ".join(repr(name) for name in noise if name not in names) or "no variable"
            raise InputError(f"noise is given for {given}, but sensors can read {', '.join(names)}.")
        columns = [_parts(noise.get(name, np.inf), f"noise of {name}") for name in names]
        if any(column.shape[1:] not in ((), (count,)) for column in columns):
            raise InputError(f"noise of a variable must be one number, or one for each of the {count} sensors.")
        return np.stack([np.broadcast_to(column.reshape(2, -1), (2, count)) for column in columns], axis=-1)
    parts = _parts(noise, "noise")
    if parts[0].size == 1 and np.isinf(parts[0]).all():
        raise InputError("noise is infinite, so the sensors would read nothing.")
    if parts.shape[1:] == (count,):
        if count == len(names) and np.ptp(parts, axis=1).any():
            raise InputError(
                f"noise has {count} values, which could be one per sensor or one per variable. "
                f"Give the shape ({count}, 1) for sensors, or a mapping from {', '.join(names)}."
            )
        parts = parts[..., None]
    try:
        return np.stack([np.broadcast_to(part, shape) for part in parts])
    except ValueError:
        raise InputError(
            f"noise has shape {parts.shape[1:]}. Give one number, one per sensor ({count}), "
            f"one per variable ({len(names)}), or the shape {shape}."
        ) from None


def _parts(noise: Any, what: str) -> np.ndarray:
    if noise is None:
        raise InputError(f"{what} is missing. Give the sensors' standard deviation, in the data's units.")
    if isinstance(noise, str):
        try:
            parts = np.array([float(each) for each in split_percent(noise)]) / [1, 100]
        except ValueError:
            raise InputError(f"{what} is {noise!r}, but must be such as 0.1, 5% or 0.1+5%.") from None
    else:
        parts = np.stack([absolute := as_numbers(noise, what), np.zeros_like(absolute)])
    if (wrong := parts[0][~((parts >= 0).all(0) & parts.any(0) & np.isfinite(parts[1]))]).size:
        given = noise if isinstance(noise, str) else f"{wrong[0]:g}"
        raise InputError(f"{what} is {given}, but must be a standard deviation above zero, in the data's units.")
    return parts
