"""Plots of a layout: where its sensors stand, and what each is expected to add."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fnc_lightning.core.space import Space, Variable
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.route import Route
from fnc_lightning.io.regions import read_region
from fnc_lightning.io.sensor_files import read_sites
from fnc_lightning.report.drawing import colour_scale, draw_domain, draw_points, draw_region, draw_values
from fnc_lightning.report.figures import SENSOR, Panel, arrange
from fnc_lightning.report.palette import EXCLUDED, KRIGING, MODEL
from fnc_lightning.report.quantities import Quantity, plain
from fnc_lightning.sensors.footprint import Footprints
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.wording import goal_phrase

__all__ = ["plot_expected_error", "plot_layout", "plot_site"]

_MOST_NUMBERED = 60


def plot_layout(layout: Layout, *, exclude: Any = None, candidates: Any = None, existing: Any = None) -> Figure:
    """The sensors on their domain, numbered in the layout's order.

    Args:
        layout: From `Model.place`.
        exclude: Regions to shade,
        candidates: sites to dot, and
        existing: installed sensors to mark; each as `Model.place` takes it.
    """
    return plot_site(layout, exclude, candidates, existing)


def plot_site(
    layout: Layout,
    exclude: Any,
    candidates: Any,
    existing: Any,
    route: Route | None = None,
    gains: np.ndarray | None = None,
) -> Figure:
    """The same with any route, on a map of what one more sensor would gain at each node."""
    space = layout.space
    domain = layout.space.domain
    positions = layout.sites.positions

    def draw(axes: Any) -> None:
        if gains is None:
            draw_domain(axes, space)
        else:
            _draw_gains(axes, layout, gains)
        if route is not None and domain.dims > 1:
            draw_points(axes, domain, np.vstack([route.start, positions]), linestyle="-", color=MODEL, label="route")
        if route is not None:
            draw_points(axes, domain, route.start[None], marker="^", markersize=9, color="black", label="start")
        if layout.sites.observation.averages:
            draw_points(
                axes,
                domain,
                Footprints.of(layout.sites, space).positions,
                marker=".",
                markersize=2,
                color=MODEL,
                label="footprint",
            )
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
        draw_points(axes, domain, positions, numbered, label="sensor", **style)

    return arrange(
        [Panel("", draw, domain.dims)], size=(6.4, 4.6 if domain.dims > 1 else 1.6 if gains is None else 2.8)
    )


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
        left = (
            "share of events missed"
            if layout.goal == "detection"
            else f"unexplained variance of {plain(goal_phrase(layout.goal))}"
        )
        axes.set(xlabel="number of sensors", ylabel=left)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(color="0.9")

    return arrange([Panel("", draw)], size=(6.4, 3.4))


def _draw_gains(axes: Any, layout: Layout, gains: np.ndarray) -> None:
    unit = {"joint": "nats", "detection": "share of events"}.get(layout.goal, "share of the variance")
    gain = Variable(f"gain of one more sensor ({unit})", {}, ())
    quantity = Quantity(replace(layout.space, variables=(gain,)), gain, slice(0, 1))
    if not quantity.coloured:
        return draw_values(axes, quantity, gains, color="0.4")
    scale = colour_scale(gains, np.zeros(1), colours="YlGn")
    draw_values(axes, quantity, gains[:, None], scale)
    axes.set_facecolor("0.85")
    axes.figure.colorbar(scale, ax=axes, label=gain.name, shrink=0.8)


def _positions(source: Any, space: Space) -> np.ndarray:
    if isinstance(source, Sites | Layout):
        return (source.sites if isinstance(source, Layout) else source).positions
    if isinstance(source, str | Path):
        return read_sites(source, space, 1.0, "drop").positions
    return Sites.from_arrays(space, source, 1.0).positions
