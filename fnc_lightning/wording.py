"""How scores and methods are written, on the terminal and in files alike."""

from collections.abc import Mapping
from typing import Any

__all__ = ["goal_phrase", "method_name", "with_error"]


def goal_phrase(goal: str) -> str:
    return {"joint": "all variables", "parameter": "the parameter", "solution": "the solution"}.get(goal, goal)


def method_name(kind: str) -> str:
    return "kriging" if kind == "gaussian" else kind


def with_error(scores: Mapping[str, Any], name: str = "unexplained_variance") -> str:
    value, error = scores[name], scores[f"{name}_se"]
    return "–" if value is None else f"{value:.3g}" + (f" ± {error:.2g}" if error and error > 1e-6 * value else "")
