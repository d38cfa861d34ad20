"""Arrange panels in a matplotlib Figure, and render it. Nothing here touches pyplot's global state."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

__all__ = ["SENSOR", "Panel", "arrange", "png"]

SENSOR: dict[str, Any] = {"marker": "o", "markersize": 6, "markerfacecolor": "white", "markeredgecolor": "black"}


@dataclass(frozen=True)
class Panel:
    """One Axes of a figure.

    Attributes:
        title: With any user's text in it made `plain`.
        draw: Fills the Axes.
        dims: Of the domain that it shows; from three on, the Axes is 3-D.
    """

    title: str
    draw: Callable[[Any], None]
    dims: int = 0


def arrange(panels: Sequence[Panel], columns: int = 2, size: tuple[float, float] = (3.6, 3.0)) -> Figure:
    """Panels of ``size`` inches in rows, above one legend of all that they label."""
    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    # The engine underrates colour bars beside Axes of fixed shape, so the right edge gets a margin.
    layout = ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.1, rect=(0, 0, 0.975, 1))
    figure = Figure((size[0] * columns, size[1] * rows + 0.4), layout=layout)
    entries: dict[str, Any] = {}
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number, projection="3d" if panel.dims > 2 else None)
        axes.set_title(panel.title, size=11)
        panel.draw(axes)
        entries |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels())}
    if entries:
        across = max(1, int(figure.get_figwidth() / (0.6 + 0.075 * max(map(len, entries)))))
        figure.legend(
            handles=entries.values(), labels=list(entries), loc="outside lower center", ncols=across, frameon=False
        )
    return figure


def png(figure: Figure, dpi: int = 130) -> bytes:
    with warnings.catch_warnings(), io.BytesIO() as file:
        # A name in a script that the font lacks is drawn as boxes, which users can see for themselves.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format="png", dpi=dpi, metadata={"Software": None})
        return file.getvalue()
