"""Which hidden variables and conditions are categories, and of what classes."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fnc_lightning.core.chunks import chunks
from fnc_lightning.core.transform import Transform
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.request import Part, Request, listed

__all__ = ["find_categories"]

_MOST_CLASSES = 2000


def find_categories(parts: list[Part], request: Request, named: Collection[str]) -> dict[str, Transform]:
    """Text, booleans, CF's flags, and those that the user has ``named``."""
    for name in set(named) - set(request.inputs):
        reason = (
            "sensors read numbers"
            if name in request.solution
            else f"the hidden variables{' and conditions' * bool(request.condition)} are {listed(request.inputs)}"
        )
        raise InputError(f"--categorical names {name!r}, but {reason}.")
    found = {}
    for name in request.inputs:
        variable = parts[0].dataset.variables[name]
        flags = np.atleast_1d(variable.attrs.get("flag_values", [])).tolist()
        meanings = str(variable.attrs.get("flag_meanings", "")).split()
        if name not in named and not flags and variable.dtype.kind not in "bOSUT":
            continue
        values = _distinct(parts, name)
        if values and isinstance(values[0], str):
            found[name] = Transform("categorical", classes=tuple(values))
        elif values:
            labels = dict(zip(flags, meanings)) if len(flags) == len(set(meanings)) else {}
            whole = [each if isinstance(each, bool) or each != int(each) else int(each) for each in values]
            classes = [labels.get(each, str(each)) for each in whole] if labels else whole
            found[name] = Transform("categorical", classes=tuple(classes), codes=tuple(map(float, values)))
    return found


def _distinct(parts: list[Part], name: str) -> list[Any]:
    values: set[Any] = set()
    for part in parts:
        for runs in chunks((len(part), *(part.dataset.sizes[dim] for dim in part.dims(name)))):
            found = (
                each.decode(errors="replace") if isinstance(each, bytes) else each
                for each in pd.factorize(part.load(name, runs).values.ravel())[1].tolist()
            )
            values |= {each.strip() if isinstance(each, str) else each for each in found} - {"", np.inf, -np.inf}
            if len(values) > _MOST_CLASSES:
                raise InputError(
                    f"{part.name}: {name} has over {_MOST_CLASSES:,} different values, too many for a category."
                )
    if len({isinstance(each, str) for each in values}) > 1 or not all(
        isinstance(each, str | int | float) for each in values
    ):
        raise InputError(f"{parts[0].name}: {name} must hold either text or numbers.")
    return sorted(values)
