"""Read runs that a model is to be scored on, in that model's terms."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION, Ensemble, Field
from fnc_lightning.core.geography import into_domain
from fnc_lightning.core.space import Space
from fnc_lightning.core.stations import Stations, station_labels
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.runs.options import RunOptions
from fnc_lightning.io.runs.read import read_requested

__all__ = ["read_matching_runs"]


def read_matching_runs(
    source: Any, spaces: dict[str, Space], options: RunOptions | Mapping[str, Any], screen: bool = True
) -> Ensemble:
    """Runs of a model's variables, on any points. What lies outside the model's domain becomes a gap.

    Cases of several windows come one after the other, with each window as a run.
    """
    runs = read_requested(source, replace(RunOptions.from_dict(options), weights=None), screen, spaces)
    fields = {}
    for name, space in spaces.items():
        field = runs.fields.get(name)
        names = space.domain.names
        if (
            field is None
            or field.space.channel_labels != space.channel_labels
            or set(field.space.domain.names) != set(names)
        ):
            where = f"over {', '.join(names)}" if names else "as plain numbers"
            raise InputError(f"{runs.source} does not match the model, which has {', '.join(space.slices)} {where}.")
        own = tuple(
            replace(each, transform=known.transform) for each, known in zip(field.space.variables, space.variables)
        )
        field = replace(field, space=replace(field.space, variables=own))
        fields[name] = (
            _within(_aligned(_reordered(field, names), space, runs.source), space, runs.source) if names else field
        )
    return replace(runs, fields={SOLUTION: fields.pop(SOLUTION), **fields})


def _reordered(field: Field, names: tuple[str, ...]) -> Field:
    domain = field.space.domain
    if domain.names == names:
        return field
    order = [domain.names.index(name) for name in names]
    arrays = {name: getattr(domain, name)[..., order] for name in ("nodes", "lower", "upper", "periodic", "holes")}
    sphere = domain.sphere and (order.index(domain.sphere[0]), order.index(domain.sphere[1]))
    moved = replace(
        domain, names=names, shape=None, sphere=sphere, units=tuple(domain.units[axis] for axis in order), **arrays
    )
    space = replace(field.space, domain=moved, given_weights=field.space.weights)
    return Field(space, field.values, None if field.positions is None else field.positions[..., order])


def _aligned(field: Field, space: Space, source: str) -> Field:
    """With the model's longitudes, stations and weights."""
    own = field.space
    domain = own.domain
    stations = Stations.of(space)
    nodes = into_domain(domain.nodes, space.domain)
    # Points that are only counted say nothing of the model's names.
    if stations and own.stations and not (_only_counted(own) and _has_text(space)):
        names = station_labels(own.on_nodes(own.coords[own.stations]))
        if not stations.placed or set(names) <= set(stations.names(space.domain.nodes)):
            nodes[:, stations.axes] = stations.positions(names, [source] * len(names))
    if not np.array_equal(nodes, domain.nodes):
        box = {name: getattr(space.domain, name) for name in ("lower", "upper", "periodic")}
        own = replace(
            own, domain=replace(domain, nodes=nodes, holes=nodes[:0], shape=None, **box), given_weights=own.weights
        )
    if space.given_weights is not None:
        own = replace(
            own, given_weights=space.given_weights[space.domain.neighbours(space.domain.nodes, nodes)[1][:, 0]]
        )
    positions = field.positions
    if positions is not None:
        positions = into_domain(positions.reshape(-1, domain.dims), space.domain).reshape(positions.shape)
    return Field(own, field.values, positions)


def _only_counted(space: Space) -> bool:
    names = space.coords[str(space.stations)].values
    return names.dtype.kind in "iu" and np.array_equal(names, np.arange(len(names)))


def _has_text(space: Space) -> bool:
    return space.coords[str(space.stations)].dtype.kind not in "iuf"


def _within(field: Field, space: Space, source: str) -> Field:
    positions = field.space.domain.nodes if field.positions is None else field.positions
    inside = space.domain.padded().contains(positions.reshape(-1, space.domain.dims)).reshape(positions.shape[:-1])
    if inside.all():
        return field
    if not inside.any():
        raise InputError(f"{source}: no point of {', '.join(space.slices)} is inside the model's domain.")
    message = f"{source}: {1 - inside.mean():.0%} of the points are outside the model's domain, and were left out."
    warnings.warn(message, TrustWarning, stacklevel=2)
    return replace(field, values=np.where(inside[..., None], field.values, np.nan))
