"""Bayesian experimental design as a LightningModule: one placement trial in each test step."""

import time
from pathlib import Path
from typing import Any, Literal

import torch
from pytorch_lightning import LightningModule

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.contrastive import Contrastive
from fnc_lightning.design.goals import resolve_goal
from fnc_lightning.design.planner import Planner
from fnc_lightning.errors import InputError
from fnc_lightning.evaluation.scores import summarise
from fnc_lightning.evaluation.tally import Tally, tally
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.inference.langevin import LangevinSampler
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.io.atomic import write_json
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.instrument import Instrument
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.storage import load_surrogate, read_manifest
from fnc_lightning.tasks.batches import Batch
from fnc_lightning.tasks.task import gather, output_folder

__all__ = ["SCORES", "BEDModule"]

SCORES = "scores.json"


class BEDModule(LightningModule):
    """Places sensors with a trained surrogate, reads them from a test case, and scores the posterior.

    Args:
        model: A trained surrogate's folder.
        design: How sensors are placed. With ``none``, not even the given ones are read.
        sensors: How many; by default the problem's number.
        noise: Their standard deviation; by default the problem's.
        goal: What they are placed for; by default the parameter, where there is one.
        round_size: How many an adaptive design places between readings.
        contrastive: One of the paper's bounds, in place of the default objective.
        langevin: The paper's sampler, in place of the default.
        chains: Of the default sampler.
        curve: Also score the posterior after every sensor.
    """

    def __init__(
        self,
        model: str,
        design: Literal["batch", "adaptive", "qmc", "random", "none"] = "batch",
        sensors: int | None = None,
        noise: float | None = None,
        goal: Literal["parameter", "solution", "joint"] | None = None,
        round_size: int = 1,
        contrastive: Contrastive | None = None,
        langevin: LangevinSampler | None = None,
        chains: int = 256,
        curve: bool = False,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=["contrastive", "langevin"])
        self.folder = model
        self.design = design
        self.sensors = sensors
        self.noise = noise
        self.goal = goal
        self.round_size = round_size
        self.contrastive = contrastive
        self.curve = curve
        self.sampler = langevin or TemperedSampler(chains)
        self.key = ""

    def inputs(self, root: Path) -> list[Any]:
        return [read_manifest(self.folder)["sha256"]]

    def make_experiment(self, data: Any) -> Experiment:
        problem = getattr(data, "problem", None)
        if problem is None and None in (self.sensors, self.noise):
            raise InputError("Trials on a file need --model.sensors and --model.noise.")
        surrogate = load_surrogate(self.folder)
        space = surrogate.spaces[SOLUTION]
        noise: Any = problem.noise if problem and self.noise is None else self.noise
        sensors: Any = problem.sensors if problem and self.sensors is None else self.sensors
        given = Sites.from_arrays(space, problem.given, noise) if problem and self.design != "none" else None
        planner = Planner(
            surrogate,
            Instrument(noise).observation(space, 1),
            Evidence.empty(space),
            resolve_goal(surrogate, self.goal),
            Constraints(existing=given),
            self.contrastive,
            self.sampler,
            data.seed,
        )
        return Experiment(planner, data.cases, self.design, sensors, self.round_size)

    def setup(self, stage: str) -> None:
        if stage != "test":
            raise InputError("Placement trials have nothing to train or predict. Run them with `fnc test`.")
        self.experiment = self.make_experiment(self.trainer.datamodule)  # type: ignore[attr-defined]
        self.surrogate = self.experiment.planner.surrogate  # As a submodule, it moves to this rank's device.

    def on_test_start(self) -> None:
        self._started = time.perf_counter()
        self._tallies: list[tuple[int, list[Tally]]] = []

    def test_step(self, batch: Batch, batch_index: int) -> None:
        trial = self.experiment
        # Samplers and placement differentiate, which inference mode forbids.
        with torch.inference_mode(False), torch.no_grad():
            for case in batch.index.tolist():
                readings = trial.readings(case)
                counts = range(len(readings) - trial.sensors * self.curve, len(readings) + 1)
                posteriors = (trial.posterior(case, readings.first(count)) for count in counts)
                self._tallies.append((case, [tally(each, trial.cases, case) for each in posteriors]))

    def on_test_epoch_end(self) -> None:
        by_case = [tallies for _, tallies in sorted(gather(self._tallies), key=lambda pair: pair[0])]
        curve: list[Any] = [summarise(each, self.surrogate.spaces[SOLUTION].slices) for each in zip(*by_case)]
        result = curve[-1]
        for group in {"parameter", "solution"} & set(result):
            self.log(f"test/{group}/unexplained_variance", result[group]["unexplained_variance"])
        for name, scores in result["variables"].items():
            self.log_dict(
                {f"test/{name}/{key}": scores[key] for key in ("coverage", "crps") if scores[key] is not None}
            )
        if self.trainer.is_global_zero:
            about = {
                "format_version": 1,
                "key": self.key,
                "design": self.design,
                "seconds": time.perf_counter() - self._started,
            }
            write_json(output_folder(self.trainer) / SCORES, about | result | ({"curve": curve} if self.curve else {}))
