"""When callbacks log pictures, and how those are drawn."""

import io
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from fnc_lightning.core.ensemble import Field
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError
from fnc_lightning.report.drawing import colour_scale, draw_points, draw_values, grid_axes
from fnc_lightning.report.figures import SENSOR, png
from fnc_lightning.report.quantities import Quantity
from fnc_lightning.sensors.sites import Sites

__all__ = ["Pictures", "add_image", "some_nodes", "thinned"]

_MOST_POINTS = 2048
_MOST_ROWS = 4

# A quantity, and by title the values ``(points, channels)`` of its whole space.
_Row = tuple[Quantity, dict[str, np.ndarray]]


class Pictures(Callback, ABC):
    """Logs after the first and the last epoch.

    Args:
        every_n_epochs: Log this often too.
    """

    only_watches = True
    logs_scalars = False  # If so, `_record` is also called where no logger takes pictures, with no writer.

    def __init__(self, every_n_epochs: int | None = None) -> None:
        if every_n_epochs is not None and every_n_epochs < 1:
            raise InputError(f"{type(self).__name__}: every_n_epochs is {every_n_epochs}, but must be 1 or more.")
        self.every_n_epochs = every_n_epochs
        self._logged_step = -1

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        done = trainer.current_epoch + 1
        if done == 1 or (self.every_n_epochs and done % self.every_n_epochs == 0):
            self._log(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._log(trainer, module)

    @abstractmethod
    def _record(self, module: Any, writer: Any, step: int) -> None: ...

    def _log(self, trainer: Trainer, module: Any) -> None:
        writers = (each.experiment for each in trainer.loggers if isinstance(each, TensorBoardLogger))
        writer = next(writers, None)
        is_heard = writer is not None or (self.logs_scalars and bool(trainer.loggers))
        if is_heard and trainer.is_global_zero and trainer.global_step != self._logged_step:
            self._logged_step = trainer.global_step
            with torch.random.fork_rng([module.device] if module.device.type == "cuda" else []), torch.no_grad():
                self._record(module, writer, trainer.global_step)


def some_nodes(space: Space) -> np.ndarray:
    """Few enough to draw quickly; of a grid, a coarser grid."""
    domain = space.domain
    if len(domain.nodes) > _MOST_POINTS and (axes := grid_axes(domain)):
        stride = math.ceil((len(domain.nodes) / _MOST_POINTS) ** (1 / domain.dims))
        kept = np.all([np.isin(column, each[::stride]) for column, each in zip(domain.nodes.T, axes)], 0)
        if kept.any():
            return np.flatnonzero(kept)
    return np.random.default_rng(0).permutation(len(domain.nodes))[:_MOST_POINTS]


def thinned(field: Field, run: int) -> tuple[Space, np.ndarray]:
    """Some of a run's own points, and its values there."""
    values = np.array(field.values[run])
    if field.positions is not None:
        known = np.isfinite(values).any(1)
        some = np.flatnonzero(known)[:_MOST_POINTS] if known.any() else np.arange(1)
        return field.space.at(field.positions[run][some]), values[some]
    some = some_nodes(field.space)
    return field.space.at(field.space.domain.nodes[some]), values[some]


def add_image(writer: Any, tag: str, rows: list[_Row], step: int, sensors: Sites | None = None) -> None:
    """Thumbnails, with each one's range in its title: ticks and colour bars would take most of the time."""
    rows = rows[:_MOST_ROWS]
    columns = len(rows[0][1])
    figure = Figure((2.8 * columns, 2.7 * len(rows)))
    cells = figure.add_gridspec(
        len(rows), columns, left=0.02, right=0.98, bottom=0.03, top=1 - 0.18 / len(rows), hspace=0.3, wspace=0.08
    )
    for row, (quantity, pictures) in enumerate(rows):
        own = {title: values[:, quantity.channels] for title, values in pictures.items()}
        shared = colour_scale(*(values for title, values in own.items() if title != "error"))
        for column, (title, values) in enumerate(own.items()):
            axes = figure.add_subplot(cells[row, column], projection="3d" if quantity.kind == "volume" else None)
            scale = colour_scale(values, colours="RdBu_r", centred=True) if title == "error" else shared
            draw_values(axes, quantity, values, scale)
            low, high = scale.get_clim()
            if not quantity.coloured:
                axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
            if sensors is not None:
                draw_points(axes, quantity.space.domain, sensors.positions, **SENSOR)
            axes.set_title(f"{title}\n{quantity.label}: {low:.3g} to {high:.3g}", size=9, y=1)
            axes.set_axis_off()
    writer.add_image(tag, imread(io.BytesIO(png(figure, 80)))[..., :3], step, dataformats="HWC")
