"""Plots of scores on runs whose truth is known: calibration, and one method against another."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fnc_lightning.errors import InputError
from fnc_lightning.report.figures import Panel, arrange
from fnc_lightning.report.palette import KRIGING, MODEL, OTHERS
from fnc_lightning.report.quantities import plain

__all__ = ["plot_calibration", "plot_comparison", "scored_variables"]

_MOST_VARIABLES = 11


def scored_variables(scores: Mapping[str, Any]) -> dict[str, Any]:
    """Each variable's scores, less those of variables that never vary."""
    if "variables" not in scores:
        raise InputError("These are not the scores of one method. Give what Model.evaluate returns.")
    return {name: own for name, own in scores["variables"].items() if own["coverage"] is not None}


def plot_calibration(scores: Mapping[str, Any]) -> Figure:
    """How often the 90% intervals hold the truth, and each variable's rank histogram, which is flat at best.

    Args:
        scores: From `Model.evaluate`.
    """
    variables = dict(itertools.islice(scored_variables(scores).items(), _MOST_VARIABLES))
    panels = [Panel("90% intervals that hold the truth", partial(_draw_coverage, variables))]
    panels += [Panel(plain(name), partial(_draw_ranks, own["rank_histogram"])) for name, own in variables.items()]
    return arrange(panels, size=(3.6, max(2.3, 0.22 * len(variables))))


def plot_comparison(methods: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Each variable's unexplained variance under each method, with its standard error."""
    names = list(scored_variables(next(iter(methods.values()))))[:_MOST_VARIABLES]
    height = 0.8 / len(methods)
    others = itertools.cycle((MODEL, *OTHERS))
    baseline = next((method for method in methods if method.startswith("kriging")), None)

    def draw(axes: Any) -> None:
        for number, (method, scores) in enumerate(methods.items()):
            values, errors = _with_errors([scores["variables"][name] for name in names], "unexplained_variance")
            places = np.arange(len(names)) + (number + 0.5) * height - 0.4
            colour = KRIGING if method == baseline else next(others)
            bars = axes.barh(places, values, height, xerr=errors, color=colour, ecolor="0.3", label=plain(method))
            axes.bar_label(bars, fmt="%.2g", padding=3, size=9)
        axes.set_yticks(range(len(names)), map(plain, names))
        axes.set_xlabel("unexplained variance (lower is better)")
        axes.margins(x=0.15)
        axes.set_xlim(left=0)
        axes.invert_yaxis()

    return arrange([Panel("", draw)], size=(6.4, 0.9 + 0.28 * len(names) * len(methods)))


def _with_errors(variables: list[Any], score: str) -> tuple[np.ndarray, np.ndarray]:
    values = np.array([own[score] for own in variables], float)
    return values, np.array([own[f"{score}_se"] or 0.0 for own in variables])


def _draw_coverage(variables: Mapping[str, Any], axes: Any) -> None:
    values, errors = _with_errors(list(variables.values()), "coverage")
    axes.errorbar(100 * values, range(len(values)), xerr=100 * errors, fmt="o", color=MODEL, clip_on=False)
    axes.axvline(90, color="black", linestyle="--", linewidth=1, label="ideal")
    axes.set_yticks(range(len(values)), map(plain, variables))
    axes.set(xlim=(min([50, *(100 * (values - errors) - 5)]), 100), ylim=(len(values) - 0.5, -0.6), xlabel="%")


def _draw_ranks(counts: list[int], axes: Any) -> None:
    width = 1 / len(counts)
    shares = 100 * np.array(counts) / max(sum(counts), 1)
    axes.bar(np.arange(len(counts)) * width, shares, width, align="edge", color=MODEL, edgecolor="white")
    axes.axhline(100 * width, color="black", linestyle="--", linewidth=1)
    axes.set(xlim=(0, 1), xlabel="rank of the truth in the posterior", ylabel="% of values")
