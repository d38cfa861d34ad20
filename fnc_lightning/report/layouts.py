"""Plots of a layout: where its sensors stand, and what each is expected to add."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fnc_lightning.core.space import Space
from fnc_lightning.design.layout import Layout
from fnc_lightning.io.regions import read_region
from fnc_lightning.io.sensor_files import read_sites
from fnc_lightning.report.drawing import draw_domain, draw_points, draw_region
from fnc_lightning.report.figures import SENSOR, Panel, arrange
from fnc_lightning.report.palette import EXCLUDED, KRIGING, MODEL
from fnc_lightning.sensors.readings import Sites

__all__ = ["plot_expected_error", "plot_layout"]

_MOST_NUMBERED = 60


def plot_layout(layout: Layout, *, exclude: Any = None, candidates: Any = None, existing: Any = None) -> Figure:
    """The sensors on their domain, numbered in the layout's order.

    Args:
        layout: From `Model.place`.
        exclude: Regions to shade,
        candidates: sites to dot, and
        existing: installed sensors to mark; each as `Model.place` takes it.
    """
    space, domain = layout.space, layout.space.domain

    def draw(axes: Any) -> None:
        draw_domain(axes, space)
        if exclude is not None:
            items = exclude if isinstance(exclude, list | tuple) else [exclude]
            draw_region(axes, read_region(space, *items), EXCLUDED)
            axes.plot([], [], "s", color=EXCLUDED, alpha=0.3, markersize=10, label="excluded")
        if candidates is not None:
            draw_points(axes, domain, _positions(candidates, space), marker=".", color="0.45", label="candidate")
        if existing is not None:
            draw_points(axes, domain, _positions(existing, space), marker="s", color="black", label="existing sensor")
        numbered = len(layout) <= _MOST_NUMBERED
        style = SENSOR | {"markersize": 13 if numbered else 5, "markeredgecolor": MODEL, "markeredgewidth": 1.5}
        draw_points(axes, domain, layout.positions, numbered, label="sensor", **style)

    return arrange([Panel("", draw, domain.dims)], size=(6.4, 1.6 if domain.dims == 1 else 4.6))


def plot_expected_error(layout: Layout, kriging: Layout | None = None) -> Figure:
    """The share of the goal's variance that is expected to stay unexplained, against the number of sensors.

    Args:
        layout: From `Model.place`.
        kriging: The same from `Model.kriging`, to draw beside it.
    """
    curves = [("this model", layout, MODEL, "o-")] + ([] if kriging is None else [("kriging", kriging, KRIGING, "s--")])

    def draw(axes: Any) -> None:
        for label, each, colour, line in curves:
            axes.plot(each.expected_error, line, color=colour, markersize=5 if len(each) <= 40 else 0, label=label)
        errors = np.concatenate([each.expected_error for _, each, _, _ in curves])
        if 0 < errors.min() < errors.max() / 30:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
        else:
            axes.set_ylim(bottom=0)
        goal = "all variables" if layout.goal == "joint" else f"the {layout.goal}"
        axes.set(xlabel="number of sensors", ylabel=f"unexplained variance of {goal}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(color="0.9")

    return arrange([Panel("", draw)], size=(6.4, 3.4))


def _positions(source: Any, space: Space) -> np.ndarray:
    if isinstance(source, Sites | Layout):
        return source.positions
    if isinstance(source, str | Path):
        return read_sites(source, space, 1.0, "drop").positions
    return Sites.from_arrays(space, source, 1.0).positions
