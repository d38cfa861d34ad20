"""Callbacks that log pictures to TensorBoard, and scalars to any logger.

They run on rank zero alone, and leave the training as it is.
"""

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

from fnc_lightning.core.ensemble import SOLUTION, Field
from fnc_lightning.core.space import Space
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.goals import resolve_goal
from fnc_lightning.design.planner import Planner
from fnc_lightning.errors import InputError
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.report.drawing import colour_scale, draw_points, draw_values, grid_axes
from fnc_lightning.report.figures import SENSOR, png
from fnc_lightning.report.quantities import Quantity, quantities
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.latent.likelihood import Likelihood

__all__ = ["PlacementProbe", "PriorSamples", "Reconstructions"]

_MOST_POINTS = 2048
_MOST_ROWS = 4
_CHAINS = 32
_CANDIDATES = 32

# A quantity, and by title the values ``(points, channels)`` of its whole space.
_Row = tuple[Quantity, dict[str, np.ndarray]]


class _Pictures(Callback, ABC):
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


class Reconstructions(_Pictures):
    """For an `INRModule`: a held-out run, its reconstruction and the error."""

    def _record(self, module: Any, writer: Any, step: int) -> None:
        encoder = module.encoder
        run = module.runs.ensemble.fields[module.field].select(module.runs.held_out[:1])
        space, truth = _thinned(run, 0)
        points = encoder.scaling.points(space.domain.nodes)
        scaled = encoder.decode(encoder.encode(*encoder.scaling.scaled(run)), points).flatten()
        fitted = encoder.scaling.in_units(scaled, points)
        pictures = {"truth": truth, "reconstruction": fitted, "error": fitted - truth}
        _add_image(writer, "reconstructions", [(each, pictures) for each in quantities(space)], step)


class PriorSamples(_Pictures):
    """For an `EBMModule`: joint draws of the functions from the prior."""

    def _record(self, module: Any, writer: Any, step: int) -> None:
        coupling = module.coupling
        rows = []
        generator = torch.Generator(coupling.device).manual_seed(0)
        unread = Likelihood(coupling, {SOLUTION: Readings.empty(coupling.spaces[SOLUTION])})
        latents = TemperedSampler(_CHAINS)(unread, generator).latents[:: _CHAINS // 3 + 1]
        for name, whole in coupling.spaces.items():
            if whole.domain.dims:
                space = whole.at(whole.domain.nodes[_some_nodes(whole)])
                scaling = coupling.scalings[name]
                points = scaling.points(space.domain.nodes)
                drawn = scaling.in_units(coupling.probe(name, points)(latents), points)
                pictures = {f"sample {number}": each for number, each in enumerate(drawn, 1)}
                rows += [(each, pictures) for each in quantities(space)]
        _add_image(writer, "prior_samples", rows, step)


class PlacementProbe(_Pictures):
    """For an `EBMModule`: places a few sensors, and logs the goal's unexplained variance on held-out runs.

    Args:
        every_n_epochs: Log this often, besides after the first and the last epoch.
        sensors: How many to place. Their noise is a twentieth of each variable's spread.
        cases: How many held-out runs to score.
    """

    logs_scalars = True

    def __init__(self, every_n_epochs: int | None = None, sensors: int = 3, cases: int = 2) -> None:
        super().__init__(every_n_epochs)
        if min(sensors, cases) < 1:
            raise InputError("PlacementProbe: sensors and cases must be 1 or more.")
        self.sensors = sensors
        self.cases = cases
        self._kept: Experiment | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._kept = None

    def _record(self, module: Any, writer: Any, step: int) -> None:
        # One layout serves all epochs, so that their scores compare.
        experiment = self._kept = self._kept or self._experiment(module)
        fields = experiment.cases.runs.fields
        scalings = module.coupling.scalings
        goal = [name for name in fields if (name == SOLUTION) == (experiment.planner.goal == "solution")]
        error = variance = 0.0
        posteriors = [experiment.posterior(case) for case in range(len(experiment.cases))]
        for case, posterior in enumerate(posteriors):
            for name in goal:
                space, truth = _thinned(fields[name], case)
                scaling = scalings[name]
                points = scalings[name].points(space.domain.nodes)
                true = scaling.deviations(
                    torch.as_tensor(space.to_model(truth), device=points.device), points
                ).flatten()
                error += float((posterior.conditional.gaussians(name, points).centres.mean(0) - true).square().nansum())
                variance += float(true.square().nansum())
        for logger in module.loggers:
            logger.log_metrics({"placement/unexplained_variance": error / max(variance, 1e-30)}, step)
        if writer is None:
            return

        space, truth = _thinned(fields[SOLUTION], 0)
        points = scalings[SOLUTION].points(space.domain.nodes)
        mean = scalings[SOLUTION].in_units(
            posteriors[0].conditional.gaussians(SOLUTION, points).centres.mean(0), points
        )
        pictures = {"truth": truth, "posterior mean": mean, "error": mean - truth}
        _add_image(writer, "placement", [(each, pictures) for each in quantities(space)], step, experiment.layout)

    def _experiment(self, module: Any) -> Experiment:
        coupling = module.coupling
        runs = module.runs
        space = coupling.spaces[SOLUTION]
        noise = coupling.scalings[SOLUTION].typical_sensor()
        # A short list of candidates spares the search over all nodes, and the descent after it.
        nodes = np.random.default_rng(0).permutation(space.domain.nodes)[: max(_CANDIDATES, 2 * self.sensors)]
        nodes = np.unique(nodes, axis=0)
        candidates = Sites.of(nodes, noise)
        goal = resolve_goal(coupling, None)
        sampler = TemperedSampler(_CHAINS)
        planner = Planner(coupling, noise, Evidence.empty(space), goal, Constraints(candidates), sampler=sampler)
        cases = Cases(runs.ensemble.select(runs.held_out[: self.cases]))
        return Experiment(planner, cases, "batch", min(self.sensors, len(nodes)))


def _some_nodes(space: Space) -> np.ndarray:
    """Few enough to draw quickly; of a grid, a coarser grid."""
    domain = space.domain
    if len(domain.nodes) > _MOST_POINTS and (axes := grid_axes(domain)):
        stride = math.ceil((len(domain.nodes) / _MOST_POINTS) ** (1 / domain.dims))
        kept = np.all([np.isin(column, each[::stride]) for column, each in zip(domain.nodes.T, axes)], 0)
        if kept.any():
            return np.flatnonzero(kept)
    return np.random.default_rng(0).permutation(len(domain.nodes))[:_MOST_POINTS]


def _thinned(field: Field, run: int) -> tuple[Space, np.ndarray]:
    """Some of a run's own points, and its values there."""
    values = np.array(field.values[run])
    if field.positions is not None:
        known = np.isfinite(values).any(1)
        some = np.flatnonzero(known)[:_MOST_POINTS] if known.any() else np.arange(1)
        return field.space.at(field.positions[run][some]), values[some]
    some = _some_nodes(field.space)
    return field.space.at(field.space.domain.nodes[some]), values[some]


def _add_image(writer: Any, tag: str, rows: list[_Row], step: int, sensors: Sites | None = None) -> None:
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
