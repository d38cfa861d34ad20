"""What is read from a user's runs, and an account of it."""

import numpy as np

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, Ensemble
from fnc_lightning.core.space import Space
from fnc_lightning.io.runs.request import listed

__all__ = ["describe_runs"]

_ROLES = {SOLUTION: "Read by sensors", CONDITIONS: "Conditions, known when sensors are read"}


def describe_runs(runs: Ensemble) -> str:
    """What was taken for runs, positions and variables, with ranges, transforms and anything odd."""
    counted = f"along {runs.counted_by}" if runs.counted_by else "one in each file"
    lines = [f"{runs.source}: {len(runs):,} runs, {counted}"]
    for key, field in runs.fields.items():
        space = field.space
        lines.append(f"{_ROLES.get(key, 'Hidden')}{_points(space)}")
        sample = field.values[:: len(runs) // 200 + 1]
        for variable in space.variables:
            low, high = field.extremes(variable.name)
            own = sample[..., space.slices[variable.name]]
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
    if runs.unused:
        lines.append(f"Not used: {listed(runs.unused)}")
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
