"""Callbacks that log pictures to TensorBoard, and scalars to any logger.

They run on rank zero alone, and leave the training as it is.
"""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import Trainer

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.goals import resolve_goal
from fnc_lightning.design.planner import Planner
from fnc_lightning.errors import InputError
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.report.quantities import quantities
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.latent.likelihood import Likelihood
from fnc_lightning.tasks.pictures import Pictures, add_image, some_nodes, thinned

__all__ = ["FieldPredictions", "PlacementProbe", "PriorSamples", "Reconstructions"]

_CHAINS = 32
_CANDIDATES = 32


class Reconstructions(Pictures):
    """For an `INRModule`: a held-out run, its reconstruction and the error."""

    def _record(self, module: Any, writer: Any, step: int) -> None:
        encoder = module.encoder
        run = module.runs.ensemble.fields[module.field].select(module.runs.held_out[:1])
        space, truth = thinned(run, 0)
        points = encoder.scaling.points(space.domain.nodes)
        scaled = encoder.decode(encoder.encode(*encoder.scaling.scaled(run)), points).flatten()
        fitted = encoder.scaling.in_units(scaled, points)
        pictures = {"truth": truth, "reconstruction": fitted, "error": fitted - truth}
        add_image(writer, "reconstructions", [(each, pictures) for each in quantities(space)], step)


class FieldPredictions(Pictures):
    """For a `FieldModule`: a held-out run, and the field's mean and one of its draws for that run's code."""

    def _record(self, module: Any, writer: Any, step: int) -> None:
        field = module.surrogate
        run = module.runs.ensemble.select(module.runs.held_out[:1])
        space, truth = thinned(run.fields[SOLUTION], 0)
        scaling = field.scalings[SOLUTION]
        points = scaling.points(space.domain.nodes)
        prediction = field.emulate(points)(field.inputs_of(run), torch.arange(len(points), device=points.device))
        mean = prediction.log_weights[0].exp() @ prediction.mean[0]
        generator = torch.Generator(points.device).manual_seed(0)
        normal = torch.randn(1, prediction.factors.shape[-1], generator=generator, device=points.device)
        drawn = prediction.component(prediction.log_weights.argmax(-1)).draw(normal, generator)[0]
        pictures = {"truth": truth, "mean": scaling.in_units(mean, points), "a draw": scaling.in_units(drawn, points)}
        add_image(writer, "predictions", [(each, pictures) for each in quantities(space)], step)


class PriorSamples(Pictures):
    """For an `EBMModule`: joint draws of the functions from the prior."""

    def _record(self, module: Any, writer: Any, step: int) -> None:
        coupling = module.coupling
        rows = []
        generator = torch.Generator(coupling.device).manual_seed(0)
        unread = Likelihood(coupling, {SOLUTION: Readings.empty(coupling.spaces[SOLUTION])})
        latents = TemperedSampler(_CHAINS)(unread, generator).latents[:: _CHAINS // 3 + 1]
        for name, whole in coupling.spaces.items():
            if whole.domain.dims:
                space = whole.at(whole.domain.nodes[some_nodes(whole)])
                scaling = coupling.scalings[name]
                points = scaling.points(space.domain.nodes)
                drawn = scaling.in_units(coupling.probe(name, points)(latents), points)
                pictures = {f"sample {number}": each for number, each in enumerate(drawn, 1)}
                rows += [(each, pictures) for each in quantities(space)]
        add_image(writer, "prior_samples", rows, step)


class PlacementProbe(Pictures):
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
                space, truth = thinned(fields[name], case)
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

        space, truth = thinned(fields[SOLUTION], 0)
        points = scalings[SOLUTION].points(space.domain.nodes)
        mean = scalings[SOLUTION].in_units(
            posteriors[0].conditional.gaussians(SOLUTION, points).centres.mean(0), points
        )
        pictures = {"truth": truth, "posterior mean": mean, "error": mean - truth}
        add_image(writer, "placement", [(each, pictures) for each in quantities(space)], step, experiment.layout)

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
