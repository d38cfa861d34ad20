"""What sensors are placed to learn about."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from fnc_lightning.core.ensemble import CONDITIONS, is_hidden
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["DETECTION", "Goal", "goal_text", "goal_variables", "resolve_goal"]

# One of the kinds below, or some variables' names.
Goal: TypeAlias = str | tuple[str, ...]

DETECTION = "detection"
_KINDS = ("parameter", "solution", "joint", DETECTION)


def resolve_goal(surrogate: Surrogate, goal: str | Sequence[str] | None) -> Goal:
    """The parameter by default, where one varies."""
    hidden = any(scaling.variance.any() for name, scaling in surrogate.scalings.items() if is_hidden(name))
    names = list(dict.fromkeys([goal] if isinstance(goal, str) else goal or ["parameter" if hidden else "solution"]))
    if names == ["parameter"] and not hidden:
        raise InputError("The goal is the parameter, but the model has none that varies. Aim at the solution.")
    if len(names) == 1 and names[0] in _KINDS:
        return names[0]
    known = goal_variables(surrogate.spaces, "joint")
    for name in names:
        if name not in known:
            raise InputError(
                f"The goal is {name!r}, but must be one of {', '.join(_KINDS)}, or some of {', '.join(known)}."
            )
    return tuple(names)


def goal_variables(spaces: Mapping[str, Space], goal: Goal) -> dict[str, str]:
    """Each of them, with its field."""
    every = {name: field for field, space in spaces.items() if field != CONDITIONS for name in space.slices}
    if isinstance(goal, tuple):
        return {name: field for name, field in every.items() if name in goal}
    return {
        name: field for name, field in every.items() if goal == "joint" or is_hidden(field) == (goal == "parameter")
    }


def goal_text(goal: Goal) -> str:
    return goal if isinstance(goal, str) else ", ".join(goal)
