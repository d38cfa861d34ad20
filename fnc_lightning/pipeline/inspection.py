"""What is read from a user's runs, and an account of it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION, Ensemble
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError

__all__ = ["describe_runs", "reading_options"]


def reading_options(
    solution: Any,
    parameter: Any = None,
    run_dim: Any = None,
    coordinates: Any = None,
    periodic: Any = None,
    series_dim: str | None = None,
    transform: Any = None,
    bounds: Any = None,
    categorical: Any = None,
    circular: Any = None,
    weights: str | None = None,
) -> dict[str, Any]:
    """The arguments of `train`, in the plain form that configs hold. Lists of ``VAR=...`` become mappings."""
    names = {"solution": solution, "parameter": parameter, "coordinates": coordinates, "periodic": periodic}
    run_dims = _as_list(run_dim)
    options = {key: _as_list(value) for key, value in names.items()}
    optional = {
        "transform": _as_mapping(transform),
        "bounds": {
            name: _numbers("bounds", name, ends.split(":") if isinstance(ends, str) else ends)
            for name, ends in _as_mapping(bounds).items()
        },
        "circular": {name: _numbers("circular", name, [period])[0] for name, period in _as_mapping(circular).items()},
        "categorical": _as_list(categorical),
        "weights": weights,
    }
    one_or_more = run_dims[0] if len(run_dims) == 1 else run_dims or None
    return (
        options
        | {"run_dim": one_or_more, "series_dim": series_dim}
        | {key: each for key, each in optional.items() if each}
    )


def describe_runs(runs: Ensemble) -> str:
    """What was taken for runs, positions and variables, with ranges, transforms and anything odd."""
    counted = f"along {runs.counted_by}" if runs.counted_by else "one in each file"
    lines = [f"{runs.source}: {len(runs):,} runs, {counted}"]
    for key, field in runs.fields.items():
        space = field.space
        lines.append(f"{'Read by sensors' if key == SOLUTION else 'Hidden'}{_points(space)}")
        sample = field.values[:: len(runs) // 200 + 1]
        for variable in space.variables:
            (low, high), own = field.extremes(variable.name), sample[..., space.slices[variable.name]]
            notes = [f"a series along {', '.join(variable.folded)} ({own.shape[-1]} values)"] * bool(variable.folded)
            if not variable.transform.classes:
                notes.append(f"{low:.6g} to {high:.6g} {variable.attrs.get('units', '')}".strip())
            notes.append(f"transform: {variable.transform}")
            notes += [f"{np.isnan(own).mean():.0%} gaps"] * bool(np.isnan(own).mean() >= 0.005)
            notes += ["the same in all runs"] * (
                not (np.fmax.reduce(own) > np.fmin.reduce(own)).any() and (low == high or len(sample) == len(runs))
            )
            if (
                not variable.transform.classes
                and key != SOLUTION
                and not space.domain.dims
                and high - low > 2
                and (own == np.round(own)).all()
            ):
                notes.append("whole numbers: if they are labels, say --categorical")
            lines.append(f"  {variable.name}: {'; '.join(notes)}")
    axes = runs.spaces[SOLUTION].domain.names
    for name in (name for name in axes if len(axes) > 1 and name.lower() in ("t", "time")):
        lines.append(f"Each sensor reads at one {name} only. If it records all along, say --series-dim {name}.")
    return "\n".join(lines)


def _points(space: Space) -> str:
    domain = space.domain
    if not domain.dims:
        return ", as plain values:"
    kind = (
        f"stations named by {space.stations}"
        if space.stations
        else f"points of a {' × '.join(map(str, domain.shape))} grid"
        if domain.shape
        else "points"
    )
    ends = space.coordinate_texts(np.stack([domain.nodes.min(0), domain.nodes.max(0)]))
    axes = [
        f"{name} {'' if name in space.coords else '(an index, for want of a coordinate) '}"
        f"from {low} to {high}{', wrapping' * bool(wraps)}"
        for (name, (low, high)), wraps in zip(ends.items(), domain.periodic)
    ]
    notes = ["on a sphere"] * bool(domain.sphere) + [f"{len(domain.holes):,} more have no values"] * bool(
        len(domain.holes)
    )
    notes += ["weighted as given" if space.given_weights is not None else "weighted by area"] * bool(
        np.ptp(space.weights) > 0
    )
    return f", at {len(domain.nodes):,} {kind} ({'; '.join(axes + notes)}):"


def _as_list(names: Any) -> list[str]:
    return [str(names)] if isinstance(names, str | Path | int) else [str(name) for name in names or ()]


def _as_mapping(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    return {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in _as_list(given))}


def _numbers(option: str, name: str, values: Any) -> list[float | None]:
    try:
        return [None if each in (None, "") or np.isinf(float(each)) else float(each) for each in values]
    except (TypeError, ValueError):
        raise InputError(
            f"--{option} of {name} is {values!r}, but must be {'LOW:HIGH' if option == 'bounds' else 'a period'}."
        ) from None
