"""Read runs that a model is to be scored on, in that model's terms."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION, Ensemble, Field
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.runs.read import read_runs

__all__ = ["read_matching_runs"]


def read_matching_runs(source: Any, spaces: dict[str, Space], request: Mapping[str, Any]) -> Ensemble:
    """Runs of a model's variables, on any points. What lies outside the model's domain becomes a gap."""
    runs = read_runs(source, **{**request, "screen": False})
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
        fields[name] = _within(_reordered(field, names), space, runs.source) if names else field
    return Ensemble({SOLUTION: fields.pop(SOLUTION), **fields}, runs.source)


def _reordered(field: Field, names: tuple[str, ...]) -> Field:
    domain = field.space.domain
    if domain.names == names:
        return field
    order = [domain.names.index(name) for name in names]
    arrays = {name: getattr(domain, name)[..., order] for name in ("nodes", "lower", "upper", "periodic", "holes")}
    space = replace(field.space, domain=replace(domain, names=names, shape=None, **arrays))
    return Field(space, field.values, None if field.positions is None else field.positions[..., order])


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
