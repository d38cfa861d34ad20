"""From what users pass, files or arrays, to a planner."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.space import Space
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.contrastive import Contrastive
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.planner import Planner, resolve_goal
from fnc_lightning.errors import InputError
from fnc_lightning.inference.langevin import LangevinSampler
from fnc_lightning.inference.posterior import Sampler
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.io.regions import read_region
from fnc_lightning.io.sensor_files import read_readings, read_sites
from fnc_lightning.sensors.noise import Noise, resolve_noise
from fnc_lightning.sensors.readings import Readings, Sites
from fnc_lightning.surrogates.surrogate import Surrogate

__all__ = ["DesignOptions", "as_sites", "checked_seed", "make_planner", "make_sampler", "one_snapshot", "plan_around"]


class DesignOptions(TypedDict, total=False):
    """What `Model.place`, `Model.campaign` and `Model.evaluate` all take. Sites are files, arrays or a `Layout`.

    Attributes:
        goal: ``parameter`` (the default, where there is one), ``solution`` or ``joint``.
        candidates: The only sites allowed. An array of ``noise`` then has an entry for each.
        cost: Of each candidate, where they are an array.
        budget: The most that the new sensors may cost; a sensor costs 1 by default.
        existing: Sensors that are installed already.
        exclude: Forbidden regions: GeoJSON, shapely geometries, or boxes such as ``{"x": (0, 0.5)}``.
        min_spacing: The least distance from a new sensor to any other.
        failure: The chance that a sensor fails.
        region: Where the goal matters, given like ``exclude``.
        bound: ``pce``, ``ace`` or ``nmc``, to refine positions with one of the paper's estimators.
        seed: Of all random numbers.
    """

    goal: str | None
    candidates: Any
    cost: Any
    budget: float | None
    existing: Any
    exclude: Any
    min_spacing: float
    failure: float
    region: Any
    bound: str | None
    seed: int


def make_planner(
    surrogate: Surrogate, noise: Noise | None, readings: Any = None, **options: Unpack[DesignOptions]
) -> Planner:
    if unknown := set(options) - set(DesignOptions.__annotations__):
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
    space, given = surrogate.spaces[SOLUTION], {key: value for key, value in options.items() if value is not None}
    parts: dict[str, Any] = {key: given[key] for key in ("min_spacing", "budget", "failure") if key in given}
    if "candidates" in given:
        parts["candidates"] = as_sites(given["candidates"], space, noise, given.get("cost"), outside="drop")
    elif "cost" in given:
        raise InputError("A cost for each site needs candidates.")
    for key in {"exclude", "region"} & set(given):
        items = given[key]
        parts[key] = read_region(space, *(items if isinstance(items, list | tuple) else [items]))

    # Where candidates bring their own noise, sensors elsewhere are taken to be like the typical one.
    default = _typical_noise(parts["candidates"], space) if parts.get("candidates") and not _is_plain(noise) else noise
    own = resolve_noise(default, space, 1)[0]  # type: ignore[arg-type]
    default = _typical_noise(Sites.alike(space.domain.nodes[:1], own), space)
    if "existing" in given:
        parts["existing"] = as_sites(given["existing"], space, default)
    bound: Any = given.get("bound")
    if bound not in (None, "pce", "ace", "nmc"):
        raise InputError(f"The bound is {bound!r}, but must be pce, ace or nmc.")
    if bound and "candidates" in given:
        raise InputError("A bound moves sensors continuously, so it cannot be used with candidates.")
    sizes: dict[str, Any] = {"outer": 32, "contrasts": 31} if bound == "ace" else {}  # ACE decodes N * L functions.
    contrastive = None if bound is None else Contrastive(bound, **sizes)
    goal, seed = resolve_goal(surrogate, options.get("goal")), checked_seed(given.get("seed", 0))
    return Planner(
        surrogate, own, one_snapshot(readings, space, default), goal, Constraints(**parts), contrastive, seed=seed
    )


def plan_around(
    surrogate: Surrogate, layout: Sites, noise: Noise | None, **options: Unpack[DesignOptions]
) -> tuple[Planner, Sites]:
    """A planner to go with fixed sensors, and those of them that are not also among its existing ones."""
    space = surrogate.spaces[SOLUTION]
    if not len(layout):
        raise InputError("The layout has no sensors.")
    planner = make_planner(surrogate, noise if _is_plain(noise) else _typical_noise(layout, space), **options)
    existing = planner.constraints.existing or Sites.empty(space)
    return planner, layout.select(~space.domain.coincide(layout.positions, existing.positions).any(1))


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"The seed is {seed!r}, but must be a whole number from 0 to {2**32 - 1}.")
    return int(seed)


def as_sites(source: Any, space: Space, noise: Noise | None, cost: Any = None, outside: Any = "refuse") -> Sites:
    if isinstance(source, Layout):
        own = noise is None
        return source.sites if own else replace(source.sites, noise=resolve_noise(noise, space, len(source)))  # type: ignore[arg-type]
    if isinstance(source, str | Path):
        return read_sites(source, space, noise, outside)
    return Sites.from_arrays(space, source, noise, cost)  # type: ignore[arg-type]


def one_snapshot(source: Any, space: Space, noise: Noise | None) -> Readings:
    """Readings from a file with one case, or from a pair of positions and values."""
    if source is None:
        return Readings.empty(space)
    if not isinstance(source, str | Path):
        return Readings.from_arrays(space, source[0], source[1], noise)  # type: ignore[arg-type]
    cases = list(read_readings(source, space, noise).values())
    if len(cases) > 1:
        raise InputError(f"{source} holds {len(cases)} cases, and this takes the readings of one.")
    return cases[0] if cases else Readings.empty(space)


def make_sampler(name: str, chains: int | None, step_size: float | None = None) -> Sampler:
    if chains is not None and not 2 <= chains <= 100_000:
        raise InputError(f"The number of chains is {chains}, but must be from 2 to 100,000.")
    settings: dict[str, Any] = {"chains": chains} if chains else {}
    if name == "smc":
        return TemperedSampler(**settings)
    if name != "langevin":
        raise InputError(f"The sampler is {name!r}, but must be smc or langevin.")
    if step_size is not None and not step_size > 0:
        raise InputError(f"The step size is {step_size:g}, but must be above zero.")
    return LangevinSampler(**settings, **({"step_size": step_size} if step_size else {}))  # type: ignore[arg-type]


def _is_plain(noise: Noise | None) -> bool:
    """Whether it is the same for all sensors."""
    return all(np.isscalar(each) for each in (noise.values() if isinstance(noise, Mapping) else [noise]))


def _typical_noise(sites: Sites, space: Space) -> dict[str, float]:
    by_variable = {name: sites.noise[:, channels] for name, channels in space.slices.items()}
    return {
        name: float(np.median(each[read])) for name, each in by_variable.items() if (read := np.isfinite(each)).any()
    }
