"""From what users pass, files or arrays, to a planner."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, Unpack, cast

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.geography import into_domain
from fnc_lightning.core.space import Space
from fnc_lightning.core.stations import Stations
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.contrastive import Contrastive
from fnc_lightning.design.goals import DETECTION, Goal, resolve_goal
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.planner import Planner
from fnc_lightning.design.route import Route
from fnc_lightning.design.schedule import Schedule
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.inference.langevin import LangevinSampler
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.io.evidence_arrays import conditions_table, evidence_at
from fnc_lightning.io.regions import read_region
from fnc_lightning.io.sensor_files import read_evidence, read_sites
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.footprint import time_axes
from fnc_lightning.sensors.instrument import ByVariable, Instrument, as_length
from fnc_lightning.sensors.noise import Noise, as_numbers
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites, as_positions
from fnc_lightning.sensors.threshold import GivenThreshold, Threshold
from fnc_lightning.surrogates.conditional import Sampler
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = [
    "DesignOptions",
    "as_sites",
    "checked_seed",
    "instrument_of",
    "make_planner",
    "make_sampler",
    "one_case",
    "plan_around",
]

_NEGLIGIBLE = 1e-30


class DesignOptions(TypedDict, total=False):
    """What `Model.place`, `Model.campaign` and `Model.evaluate` all take. Sites are files, arrays or a `Layout`.

    Attributes:
        goal: ``parameter`` (the default, where there is one), ``solution``, ``joint``, ``detection``, or some
            variables' names.
        threshold: For detection, the value to reach, or such as ``"<46"`` for a drop; one or a mapping by variable.
        windows: How often the sensors will be read, under fresh conditions, for one cause.
        conditions: A table of the conditions to expect: a file, a data frame or a mapping. By default, the runs'.
        detection_limit: Below which a sensor reads only that it is below; likewise.
        bias: The standard deviation of an error that all readings of one sensor share; likewise.
        footprint: The radius of a disc whose mean each sensor reads.
        candidates: The only sites allowed. An array of ``noise`` then has an entry for each.
        cost: Of each candidate, where they are an array.
        budget: The most that the new sensors may cost; a sensor costs 1 by default.
        existing: Sensors that are installed already.
        exclude: Forbidden regions: GeoJSON, shapely geometries, or boxes such as ``{"x": (0, 0.5)}``.
        min_spacing: The least distance from a new sensor to any other. Lengths may be such as ``"500km"``.
        route_length: The most that one instrument may travel, visiting the new sites in order.
        start: Where it starts: a position or a station's name. By default, where the last reading was made.
        failure: The chance that a sensor fails.
        region: Where the goal matters, given like ``exclude``.
        bound: ``pce``, ``ace`` or ``nmc``, to refine positions with one of the paper's estimators.
        discount: Whether to leave out readings that no run comes near. They are named in a warning either way.
        seed: Of all random numbers.
    """

    goal: str | Sequence[str] | None
    threshold: GivenThreshold | None
    windows: int | None
    conditions: Any
    detection_limit: ByVariable
    bias: ByVariable
    footprint: float | str | None
    candidates: Any
    cost: Any
    budget: float | None
    existing: Any
    exclude: Any
    min_spacing: float | str
    route_length: float | str | None
    start: Any
    failure: float
    region: Any
    bound: str | None
    discount: bool
    seed: int


def make_planner(
    surrogate: Surrogate, noise: Noise | None, readings: Any = None, **options: Unpack[DesignOptions]
) -> Planner:
    if unknown := set(options) - set(DesignOptions.__annotations__):
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
    space = surrogate.spaces[SOLUTION]
    given = {key: value for key, value in options.items() if value is not None}
    goal = resolve_goal(surrogate, options.get("goal"))
    seed = checked_seed(given.get("seed", 0))
    threshold = _threshold(goal, space, given, readings)
    instrument = instrument_of(noise, options)
    parts: dict[str, Any] = {key: given[key] for key in ("budget", "failure") if key in given}
    parts["min_spacing"] = _length(given.get("min_spacing", 0.0), space, "minimum spacing")
    if "candidates" in given:
        parts["candidates"] = _on_stations(
            as_sites(given["candidates"], space, instrument, given.get("cost"), outside="drop"), space
        )
    elif "cost" in given:
        raise InputError("A cost for each site needs candidates.")
    for key in {"exclude", "region"} & set(given):
        items = given[key]
        parts[key] = read_region(space, *(items if isinstance(items, list | tuple) else [items]))

    # Where candidates bring their own noise, sensors elsewhere are taken to be like the typical one.
    if parts.get("candidates") and not _is_plain(instrument.noise):
        instrument = replace(instrument, noise=_typical_noise(parts["candidates"].observation, space))
    sensor = instrument.observation(space, 1)
    instrument = replace(instrument, noise=_typical_noise(sensor, space))
    if "existing" in given:
        parts["existing"] = as_sites(given["existing"], space, instrument)
    evidence = one_case(readings, surrogate.spaces, instrument)
    table = conditions_table(surrogate.spaces, given["conditions"]) if "conditions" in given else None
    constraints = Constraints(**parts, route=_route(space, given, evidence.joined()))
    planner = Planner(
        surrogate,
        sensor,
        evidence,
        goal,
        constraints,
        None,
        seed=seed,
        threshold=threshold,
        discount=options.get("discount", True),
        schedule=Schedule(cast(int, given.get("windows", 1)), table),
    )
    _check_sensors(planner)
    return replace(planner, contrastive=_contrastive(planner, given["bound"])) if "bound" in given else planner


def instrument_of(noise: Noise | None, options: Mapping[str, Any]) -> Instrument:
    threshold = options.get("threshold")
    if noise is None and threshold is not None:  # Detection goes by the true values, of the variables that have one.
        noise = dict.fromkeys(threshold, _NEGLIGIBLE) if isinstance(threshold, Mapping) else _NEGLIGIBLE
    return Instrument(noise, options.get("detection_limit"), options.get("bias"), options.get("footprint"))


def plan_around(
    surrogate: Surrogate, layout: Sites, noise: Noise | None, **options: Unpack[DesignOptions]
) -> tuple[Planner, Sites]:
    """A planner to go with fixed sensors, and those of them that are not also among its existing ones."""
    space = surrogate.spaces[SOLUTION]
    if not len(layout):
        raise InputError("The layout has no sensors.")
    planner = make_planner(
        surrogate, noise if _is_plain(noise) else _typical_noise(layout.observation, space), **options
    )
    existing = planner.constraints.existing or Sites.empty(space)
    route = planner.constraints.route
    new = layout.select(~space.domain.coincide(layout.positions, existing.positions).any(1))
    if route and route.spare(new.positions) < 0:
        raise InputError(
            f"The layout needs a route of length {route.length - route.spare(new.positions):.4g}, "
            f"and not {route.length:g}."
        )
    return replace(planner, fixed=new), new


def checked_seed(seed: Any) -> int:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"The seed is {seed!r}, but must be a whole number from 0 to {2**32 - 1}.")
    return int(seed)


def as_sites(
    source: Any, space: Space, noise: Noise | Instrument | None, cost: Any = None, outside: Any = "refuse"
) -> Sites:
    """A `Layout` keeps its own sensors, but for what ``noise`` describes."""
    if isinstance(source, Layout):
        return replace(source.sites, observation=Instrument.of(noise).over(source.sites.observation, space))
    if isinstance(source, str | Path):
        return read_sites(source, space, noise, outside)
    return Sites.from_arrays(space, source, noise, cost)


def one_case(source: Any, spaces: Mapping[str, Space], noise: Noise | Instrument | None) -> Evidence:
    """From a file with one case, or from positions, values and perhaps conditions."""
    space = spaces[SOLUTION]
    if source is None:
        return Evidence.empty(space)
    if not isinstance(source, str | Path):
        positions, *rest = source
        if isinstance(positions, Layout):
            return evidence_at(spaces, as_sites(positions, space, noise), *rest)
        points = as_positions(positions, space, "reading")
        return evidence_at(spaces, Sites.of(points, Instrument.of(noise).observation(space, len(points))), *rest)
    cases = list(read_evidence(source, spaces, noise).values())
    if len(cases) > 1:
        raise InputError(f"{source} holds {len(cases)} cases, and this takes the readings of one.")
    return cases[0] if cases else Evidence.empty(space)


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


def _typical_noise(sensors: Observation, space: Space) -> dict[str, str]:
    typical = {}
    for name, own in space.slices.items():
        if (read := np.isfinite(sensors.noise[:, own])).any():
            absolute, relative = (float(np.median(each[:, own][read])) for each in (sensors.noise, sensors.relative))
            typical[name] = f"{absolute!r}+{100 * relative!r}%"
    return typical


def _threshold(goal: Goal, space: Space, given: Mapping[str, Any], readings: Any) -> Threshold | None:
    if (goal == DETECTION) != ("threshold" in given):
        raise InputError("The goal of detection and a threshold go together: give both or neither.")
    if goal != DETECTION:
        return None
    if readings is not None or "region" in given:
        raise InputError("Detection counts whole events before they happen, so it takes neither readings nor a region.")
    if given.get("windows", 1) != 1 or "conditions" in given:
        raise InputError("Detection counts each run as one event, so it takes neither windows nor conditions.")
    return Threshold.parse(given["threshold"], space)


def _length(given: Any, space: Space, what: str) -> float:
    length = as_length(given, space, what)
    stations = Stations.of(space)
    if length and stations and not stations.placed:
        raise InputError(f"The stations have no coordinates, so a {what} has no meaning.")
    return length


def _route(space: Space, given: Mapping[str, Any], readings: Readings) -> Route | None:
    if "route_length" not in given and "start" not in given:
        return None
    if "route_length" not in given or ("start" not in given and not len(readings)):
        raise InputError("A route needs both its length and its start.")
    if time_axes(space):
        raise InputError("A route runs through space, but here time is a position too. Train with --series-dim.")
    start = given.get("start", readings.positions[-1:])
    stations = Stations.of(space)
    names = space.domain.names
    if isinstance(start, Mapping) and set(start) == set(names):
        start = [start[name] for name in names]
    if stations and np.size(start) == 1 < len(names):
        start = as_positions(start, space, "start")
    # It may lie outside the domain, as a depot or a harbour does.
    position = as_numbers(start, "The start").reshape(1, -1)
    if position.shape[1] != len(names) or not np.isfinite(position).all():
        raise InputError(f"The start must be one position: {', '.join(names)}.")
    return Route(
        space.domain, into_domain(position, space.domain)[0], _length(given["route_length"], space, "route's length")
    )


def _on_stations(sites: Sites, space: Space) -> Sites:
    if (stations := Stations.of(space)) is None or (named := stations.names(sites.positions) != "").all():
        return sites
    message = (
        f"Sensors stand only on the runs' stations, so {np.sum(~named)} of the {len(sites)} candidates were left out."
    )
    warnings.warn(message, TrustWarning, stacklevel=4)
    return sites.select(named)


def _check_sensors(planner: Planner) -> None:
    space = planner.surrogate.spaces[SOLUTION]
    constraints = planner.constraints
    for sensors in (
        planner.sensor,
        *(each.observation for each in (constraints.candidates, constraints.existing) if each),
    ):
        if sensors.bias.any() and time_axes(space):
            raise InputError(
                "A bias is shared over a sensor's times, but here each time is placed by itself. "
                "Train with --series-dim."
            )
        if planner.threshold is not None:
            threshold = np.broadcast_to(np.nan_to_num(planner.threshold.levels, posinf=np.nan), sensors.noise.shape)
            if (3 * np.hypot(sensors.deviation(threshold), sensors.bias) > np.abs(threshold)).any():
                message = (
                    "The threshold is within three standard deviations of the sensors' error. "
                    "Detection goes by the true values, so expect false and missed alarms."
                )
                warnings.warn(message, TrustWarning, stacklevel=4)


def _contrastive(planner: Planner, bound: Any) -> Contrastive:
    if bound not in ("pce", "ace", "nmc"):
        raise InputError(f"The bound is {bound!r}, but must be pce, ace or nmc.")
    if not planner.moves_sensors:
        raise InputError(
            "A bound moves plain sensors continuously, so it cannot be used with candidates, a route, detection, other "
            "sensors, transformed values, windows, the mixture, the field, or points that are not on a grid."
        )
    sizes: dict[str, Any] = {"outer": 32, "contrasts": 31} if bound == "ace" else {}  # ACE decodes N * L functions.
    return Contrastive(bound, **sizes)
