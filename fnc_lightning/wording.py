"""How scores and methods are written, on the terminal and in files alike."""

from collections.abc import Mapping
from typing import Any

__all__ = ["method_name", "with_error"]


def method_name(kind: str) -> str:
    return "kriging" if kind == "gaussian" else kind


def with_error(scores: Mapping[str, Any], name: str = "unexplained_variance") -> str:
    value, error = scores[name], scores[f"{name}_se"]
    return "–" if value is None else f"{value:.3g}" + (f" ± {error:.2g}" if error and error > 1e-6 * value else "")
