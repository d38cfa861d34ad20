"""Plots for real monitoring: what more windows gain, and how far off the simulator is."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

from fnc_lightning.report.figures import Panel, arrange
from fnc_lightning.report.quantities import plain

__all__ = ["plot_error_by_windows", "plot_readings"]

_BLUE = "#0072b2"
_ORANGE = "#d55e00"


def plot_error_by_windows(errors: Mapping[int, float]) -> Figure:
    def draw(axes: Any) -> None:
        axes.semilogx(list(errors), list(errors.values()), "o-", color=_BLUE)
        axes.set_xticks(list(errors), [f"{count:,}" for count in errors])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set(xlabel="windows", ylabel="unexplained variance", ylim=(0, None))
        axes.grid(alpha=0.3)

    return arrange([Panel("Expected error with more windows", draw)], size=(6.5, 2.8))


def plot_readings(calibration: Mapping[str, Any]) -> Figure:
    """Of each variable: past readings against what the simulator gives for each case's likeliest parameter."""
    panels = [Panel(plain(name), partial(_draw_readings, found)) for name, found in calibration["variables"].items()]
    return arrange(panels, size=(6.0, 4.6) if len(panels) == 1 else (3.8, 3.6))


def _draw_readings(found: Mapping[str, Any], axes: Any) -> None:
    predicted, read, suspect = (np.array(found["sample"][key]) for key in ("predicted", "read", "suspect"))
    axes.plot(predicted[suspect == 0], read[suspect == 0], ".", color=_BLUE, alpha=0.4, markersize=4, label="readings")
    if suspect.any():
        label = "of sensors that look faulty or shifted"
        axes.plot(predicted[suspect == 1], read[suspect == 1], ".", color=_ORANGE, alpha=0.6, markersize=4, label=label)
    ends = [min(predicted.min(), read.min()), max(predicted.max(), read.max())]
    axes.plot(ends, ends, color="black", linewidth=1, label="a right simulator")
    if found["linear_below"]:
        width = 10 ** np.round(np.log10(found["linear_below"]))
        axes.set_xscale("symlog", linthresh=width)
        axes.set_yscale("symlog", linthresh=width)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    units = f" ({plain(found['units'])})" if found["units"] else ""
    axes.set(xlabel=f"simulated{units}", ylabel=f"read{units}")
