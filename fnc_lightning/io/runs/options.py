"""What a user says about runs: which variables are what, and how to read them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from fnc_lightning.errors import InputError

__all__ = ["RunOptions"]


@dataclass(frozen=True)
class RunOptions:
    """Make one with `from_dict`, which takes each option in all the forms that users give it.

    Attributes:
        solution: The variables that sensors read.
        parameter: The hidden variables.
        condition: The simulator's inputs that are measured when sensors are read.
        run_dim: The dimensions or columns that count runs, where that is not evident.
        coordinates: The variables or columns that give positions, where that is not evident.
        periodic: Coordinates that wrap around, as ``NAME`` or ``NAME=PERIOD``.
        series_dim: A dimension of which a sensor reads every entry, such as time.
        transform: By variable, the scale on which a model works.
        bounds: By variable, the two ends of its range; None for an open one.
        categorical: Hidden variables and conditions whose numbers stand for classes.
        circular: Directions, and their periods; None where the units give it.
        weights: A variable that says how much each point counts, in place of the cells' areas.
    """

    solution: tuple[str, ...]
    parameter: tuple[str, ...] = ()
    condition: tuple[str, ...] = ()
    run_dim: tuple[str, ...] = ()
    coordinates: tuple[str, ...] = ()
    periodic: tuple[str, ...] = ()
    series_dim: str | None = None
    transform: dict[str, str] = field(default_factory=dict)
    bounds: dict[str, list[float | None]] = field(default_factory=dict)
    categorical: tuple[str, ...] = ()
    circular: dict[str, float | None] = field(default_factory=dict)
    weights: str | None = None

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """Of the options, as keywords and configs have them."""
        return tuple(each.name for each in fields(cls))

    @classmethod
    def from_dict(cls, given: "Mapping[str, Any] | RunOptions") -> "RunOptions":
        """One name will do for a list, and a list of ``VAR=...`` for a mapping. None means not given."""
        if isinstance(given, RunOptions):
            return given
        if unknown := set(given) - set(cls.names()):
            raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
        bounds = {
            name: _numbers("bounds", name, ends.split(":") if isinstance(ends, str) else ends)
            for name, ends in _as_mapping(given.get("bounds")).items()
        }
        circular = {
            name: _numbers("circular", name, [period])[0] for name, period in _as_mapping(given.get("circular")).items()
        }
        return cls(
            solution=_as_names(given.get("solution")),
            parameter=_as_names(given.get("parameter")),
            condition=_as_names(given.get("condition")),
            run_dim=_as_names(given.get("run_dim")),
            coordinates=_as_names(given.get("coordinates")),
            periodic=_as_names(given.get("periodic")),
            series_dim=given.get("series_dim"),
            transform=_as_mapping(given.get("transform")),
            bounds=bounds,
            categorical=_as_names(given.get("categorical")),
            circular=circular,
            weights=given.get("weights"),
        )

    def to_dict(self) -> dict[str, Any]:
        """The plain form that configs and manifests hold."""
        always = {
            "solution": list(self.solution),
            "parameter": list(self.parameter),
            "coordinates": list(self.coordinates),
            "periodic": list(self.periodic),
            "run_dim": self.run_dim[0] if len(self.run_dim) == 1 else list(self.run_dim) or None,
            "series_dim": self.series_dim,
        }
        # Finished models are known by this dict, so options that came later appear only where they are used.
        optional = {
            "transform": dict(self.transform),
            "bounds": dict(self.bounds),
            "circular": dict(self.circular),
            "categorical": list(self.categorical),
            "weights": self.weights,
            "condition": list(self.condition),
        }
        return always | {key: value for key, value in optional.items() if value}


def _as_names(names: Any) -> tuple[str, ...]:
    if isinstance(names, str | Path | int):
        return (str(names),)
    return () if names is None else tuple(map(str, names))


def _as_mapping(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    return {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in _as_names(given))}


def _numbers(option: str, name: str, values: Any) -> list[float | None]:
    try:
        return [None if each in (None, "") or np.isinf(float(each)) else float(each) for each in values]
    except (TypeError, ValueError):
        form = "LOW:HIGH" if option == "bounds" else "a period"
        raise InputError(f"--{option} of {name} is {values!r}, but must be {form}.") from None
