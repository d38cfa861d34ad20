"""Plots of a score against one setting."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from fnc_lightning.io.atomic import atomic_path
from fnc_lightning.report.figures import png

__all__ = ["plot_study", "save_figure"]


def plot_study(rows: Sequence[Mapping[str, Any]], line: str, across: str, scores: Sequence[str]) -> Figure:
    """A panel for each score, with a line for each value of the column ``line``."""
    figure = Figure(figsize=(4.2 * len(scores), 3.3), layout="constrained")
    for axes, score in zip(figure.subplots(1, len(scores), squeeze=False)[0], scores):
        for name in dict.fromkeys(row[line] for row in rows):
            own = [row for row in rows if row[line] == name]
            axes.plot([row[across] for row in own], [row[score] for row in own], "o-", markersize=4, label=name)
        axes.set(xlabel=across.replace("_", " "), ylabel=score.replace("_", " "))
        axes.set_ylim(bottom=0)
        axes.legend(frameon=False)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(png(figure, 150))
