"""A kind of sensor, as a user describes it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fnc_lightning.core.domain import KM_PER_DEGREE
from fnc_lightning.core.geography import map_axes
from fnc_lightning.core.space import Space
from fnc_lightning.core.units import metres_in
from fnc_lightning.errors import InputError
from fnc_lightning.sensors.noise import Noise, as_numbers, resolve_noise
from fnc_lightning.sensors.observation import Observation

__all__ = ["ByVariable", "Instrument", "as_length", "by_channel", "checked"]

ByVariable: TypeAlias = float | Mapping[str, float] | None


@dataclass(frozen=True)
class Instrument:
    """What is None is left as it is.

    Attributes:
        noise: The independent error's standard deviation.
        detection_limit: Below which it reads only that it is below.
        bias: The standard deviation of an error that all of one sensor's readings of a variable share.
        footprint: The radius of a disc whose mean it reads.
    """

    noise: Noise | None = None
    detection_limit: ByVariable = None
    bias: ByVariable = None
    footprint: float | str | None = None

    @classmethod
    def of(cls, given: "Noise | Instrument | None") -> "Instrument":
        return given if isinstance(given, Instrument) else cls(given)

    def observation(self, space: Space, count: int) -> Observation:
        """Of so many sensors of this kind."""
        return self.over(Observation.plain(resolve_noise(self.noise, space, count)[0], space.domain.dims), space)

    def over(self, known: Observation, space: Space) -> Observation:
        """Those sensors, with what this describes in place of what they had."""
        count = len(known.noise)
        changes = {}
        if self.noise is not None:
            changes["noise"], changes["relative"] = resolve_noise(self.noise, space, count)
        if self.detection_limit is not None:
            changes["limit"] = np.tile(by_channel(self.detection_limit, space, "detection limit", -np.inf), (count, 1))
        if self.bias is not None:
            changes["bias"] = np.tile(by_channel(self.bias, space, "bias", 0.0), (count, 1))
        if self.footprint is not None:
            changes["radius"] = np.full(count, as_length(self.footprint, space, "footprint"))
        return checked(replace(known, **changes), space)


def checked(sensors: Observation, space: Space) -> Observation:
    """Refuse what has no meaning for these variables or on these points."""
    for variable in space.variables:
        own = space.slices[variable.name]
        censors = np.isfinite(sensors.limit[:, own]).any() or np.isfinite(sensors.saturation[:, own]).any()
        if variable.transform.kind == "circular" and (censors or sensors.relative[:, own].any()):
            raise InputError(f"{variable.name} is circular, so it can have neither a limit nor noise in per cent.")
    if sensors.averages and space.stations:
        raise InputError(
            "The runs have values only at named stations, so there is no area or line to take a mean over."
        )
    if (sensors.reach.any(1) & (sensors.radius > 0)).any():
        raise InputError("A sensor reads the mean over a disc or along a line, not both. Give it a radius of 0.")
    return sensors


def as_length(given: float | str, space: Space, what: str) -> float:
    """A number in the data's units, which on a sphere are degrees of arc, or such as ``500km`` or ``40 ft``."""
    match = re.fullmatch(r"\s*(.*?[\d.])\s*([A-Za-z]+)\s*", str(given))
    metres = metres_in(match[2]) if match else None
    try:
        length = float(match[1] if match and metres else given)
    except (TypeError, ValueError):
        raise InputError(f"The {what} is {given!r}, but must be a number, or such as 500km.") from None
    if not 0 <= length < np.inf:
        raise InputError(f"The {what} is {given}, but must be zero or more.")
    if metres is None:
        return length
    if space.domain.sphere:
        return length * metres / (1000 * KM_PER_DEGREE)
    names = space.domain.names
    plane = [names[axis] for axis in map_axes(names)] if len(names) > 1 else names
    units = {
        metres_in(str(space.coords[name].attrs.get("units", ""))) if name in space.coords else None for name in plane
    }
    if len(units) > 1 or (unit := units.pop()) is None:
        raise InputError(
            f"The {what} is {given}, but the runs give {', '.join(plane)} no unit of length. Give a number."
        )
    return length * metres / unit


def by_channel(given: Any, space: Space, what: str, default: float) -> np.ndarray:
    given = given if isinstance(given, Mapping) else dict.fromkeys(space.slices, given)
    for name, value in given.items():
        if name not in space.slices:
            raise InputError(f"The {what} is given for {name!r}, but sensors can read {', '.join(space.slices)}.")
        number = as_numbers(value, f"The {what}")
        if number.ndim or not default <= number < np.inf:
            raise InputError(
                f"The {what} is {value}, but must be one finite number{', zero or more' * (default == 0)}."
            )
    return space.per_channel([float(given.get(name, default)) for name in space.slices])
