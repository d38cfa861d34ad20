"""The map between one variable's own units and the values that a model works with."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

__all__ = ["Transform"]

_LARGEST_EXPONENT = 300.0  # Keeps the inverse finite, squared too.


@dataclass(frozen=True)
class Transform:
    """Works along the last dimension, where each value becomes `width` neighbouring entries.

    Attributes:
        kind: ``none``, ``log``, ``asinh`` of ``(value - origin) / scale``, a ``circular`` variable's cosine and sine,
            or a ``categorical`` one's indicators. A category's value is the index of its class.
        origin: Of ``asinh``, or where a circle starts.
        scale: Below which ``asinh`` is linear, or the period.
        lower: The least value that a result may have,
        upper: and the greatest.
        classes: Of a category.
        codes: The numbers that stand for them in the runs, unless those hold text.
        two_valued: Whether the runs hold no value between ``lower`` and ``upper``, as in a field of two rocks.
    """

    kind: Literal["none", "log", "asinh", "circular", "categorical"] = "none"
    origin: float = 0.0
    scale: float = 1.0
    lower: float | None = None
    upper: float | None = None
    classes: tuple[Any, ...] = ()
    codes: tuple[float, ...] = ()
    two_valued: bool = False

    def __str__(self) -> str:
        if self.two_valued:
            return f"either {self.lower:.6g} or {self.upper:.6g}"
        shifted = f"(value − {self.origin:.4g})" if self.origin else "value"
        name = {
            "asinh": f"asinh({shifted} / {self.scale:.3g})",
            "circular": f"circular, period {self.scale:g}",
            "categorical": f"category of {len(self.classes)} classes",
        }.get(self.kind, self.kind)
        ends = {"at least": self.lower, "at most": self.upper}
        return ", ".join([name, *(f"{text} {end:.6g}" for text, end in ends.items() if end is not None)])

    @property
    def width(self) -> int:
        return {"circular": 2, "categorical": len(self.classes)}.get(self.kind, 1)

    @property
    def warps(self) -> bool:
        """Whether means in the model's units are not means in the variable's."""
        return self.kind in ("log", "asinh")

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "log":
            return np.log(np.maximum(values, np.finfo(values.dtype).tiny))
        return np.arcsinh((values - self.origin) / self.scale) if self.kind == "asinh" else self.embed(values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """With no regard to the bounds."""
        if not self.warps:
            return self.unembed(values)
        values = np.clip(values, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return np.exp(values) if self.kind == "log" else self.origin + self.scale * np.sinh(values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The length of the derivative of `forward`, for each value."""
        if self.kind == "log":
            return 1 / np.maximum(values, 1e-150)
        if self.kind == "asinh":
            return 1 / np.hypot(values - self.origin, self.scale)
        return np.full(values.shape, 2 * math.pi / self.scale if self.kind == "circular" else 1.0)

    def embed(self, values: np.ndarray) -> np.ndarray:
        """As vectors that can be averaged, and whose squared distance is the error: `forward` without the warp."""
        if self.kind == "circular":
            angles = 2 * math.pi / self.scale * values
            entries = np.stack([np.cos(angles), np.sin(angles)], -1)
        elif self.kind == "categorical":
            entries = np.where(
                np.isnan(values[..., None]), values[..., None], values[..., None] == np.arange(self.width)
            )
        else:
            return values
        return entries.reshape(*values.shape[:-1], values.shape[-1] * self.width)

    def unembed(self, values: np.ndarray) -> np.ndarray:
        if self.kind not in ("circular", "categorical"):
            return values
        entries = values.reshape(*values.shape[:-1], values.shape[-1] // self.width, self.width)
        if self.kind == "categorical":
            return np.where(np.isnan(entries[..., 0]), np.nan, entries.argmax(-1))
        return self.within_range(np.arctan2(entries[..., 1], entries[..., 0]) * self.scale / (2 * math.pi))

    def indices(self, values: np.ndarray) -> np.ndarray:
        """Of the classes that text or codes stand for: NaN for a gap, and -1 for what is unknown."""
        if values.dtype.kind == "S":
            values = np.char.decode(values, errors="replace")
        known = {key: index for keys in (self.classes, self.codes) for index, key in enumerate(keys)} | {"": np.nan}
        numbers, distinct = pd.factorize(values.ravel())
        found = [known.get(each.strip() if isinstance(each, str) else each, -1) for each in distinct.tolist()]
        return np.array([*found, np.nan])[numbers].reshape(values.shape)

    def within_range(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "circular":
            return self.origin + (values - self.origin) % self.scale
        return values if self.lower is None and self.upper is None else np.clip(values, self.lower, self.upper)

    def possible(self, values: np.ndarray) -> np.ndarray:
        """The nearest values that a run could have. A mean need not be one of them."""
        if self.two_valued and self.lower is not None and self.upper is not None:
            return np.where(values > (self.lower + self.upper) / 2, self.upper, self.lower)
        return self.within_range(values)
