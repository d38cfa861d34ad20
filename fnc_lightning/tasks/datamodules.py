"""DataModules for a user's files, and the base of those for problems with a simulator."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from fnc_lightning.core.ensemble import SOLUTION, Ensemble
from fnc_lightning.core.split import Split
from fnc_lightning.errors import InputError
from fnc_lightning.evaluation.cases import Cases, SimulatedCases
from fnc_lightning.io.runs.prepared import load_shared, prepared_runs
from fnc_lightning.simulation.identity import code_fingerprint
from fnc_lightning.simulation.problem import Problem
from fnc_lightning.simulation.simulate import simulate_problem
from fnc_lightning.surrogates.keys import digest, runs_identity
from fnc_lightning.tasks.batches import Batches, RunDataset

__all__ = ["SHARED_RUNS", "EnsembleDataModule", "FileDataModule", "SimulatedDataModule"]

SHARED_RUNS = "FNC_SHARED_RUNS"  # Tells the ranks that a pipeline starts where its runs are.
_POINTS_IN_A_BATCH = 2048


class EnsembleDataModule(LightningDataModule):
    """Runs, split into training and held-out ones.

    Args:
        batch_size: Runs in a step, over all ranks together. By default 8, or more where runs have few points.
        steps_per_epoch: Steps between validations and checkpoints. With None, an epoch is one pass over the runs.
        share: Of the training runs to use.
        test_cases: At most this many are tested on.
        seed: Of the split, the batches and any simulation.

    Attributes:
        path: Of the runs.
        request: Which of their variables are what, as options of `prepared_runs`.
    """

    path: Any
    request: dict[str, Any]

    def __init__(
        self,
        batch_size: int | None = None,
        steps_per_epoch: int | None = 100,
        share: float = 1.0,
        test_cases: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__()
        counts = [each for each in (batch_size, steps_per_epoch, test_cases) if each is not None]
        if not 0 < share <= 1 or min(counts) < 1:
            raise InputError("data: share must be in (0, 1], and batch_size, steps_per_epoch and test_cases 1 or more.")
        self.batch_size = batch_size
        self.steps_per_epoch = steps_per_epoch
        self.share = share
        self.test_cases = test_cases
        self.seed = seed
        self.prepare_data_per_node = False

    @cached_property
    def _prepared(self) -> tuple[Ensemble, str]:
        if shared := os.environ.get(SHARED_RUNS):
            return load_shared(Path(shared))
        as_read, runs = prepared_runs(self.path, self.request)
        return runs, runs_identity(as_read, self.request, self.seed)

    @property
    def ensemble(self) -> Ensemble:
        return self._prepared[0]

    @property
    def identity(self) -> str:
        """Changes whenever the runs or their split do."""
        return self._prepared[1]

    def adopt(self, runs: Ensemble, identity: str) -> None:
        """Take its runs from someone who has read them."""
        self._prepared = runs, identity

    @cached_property
    def split(self) -> Split:
        if len(self.ensemble) < 4:
            raise InputError(
                f"{self.ensemble.source} has {len(self.ensemble)} usable runs, and a network needs at least 4."
            )
        return Split.of(len(self.ensemble), self.seed, self.share)

    @property
    def held_out(self) -> np.ndarray:
        return self.split.held_out

    @property
    def training(self) -> np.ndarray:
        return self.split.training

    @cached_property
    def cases(self) -> Cases:
        """What is tested on: here runs that played no part in training."""
        return Cases(self.ensemble.select(self.split.unseen[: self.test_cases]))

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.training, self.steps_per_epoch or math.ceil(len(self.training) / self._batch_size))

    def val_dataloader(self) -> DataLoader:
        return self._loader(self.held_out)

    def test_dataloader(self) -> DataLoader:
        """One case a step on each rank."""
        return self._loader(np.arange(len(self.cases)), runs=self.cases.runs)

    def predict_dataloader(self) -> DataLoader:
        return self._loader(np.arange(len(self.ensemble)))

    def _loader(self, indices: np.ndarray, steps: int | None = None, runs: Ensemble | None = None) -> DataLoader:
        rank = self.trainer.global_rank if self.trainer else 0
        ranks = self.trainer.world_size if self.trainer else 1
        size = 1 if runs else self._batch_size * (1 if steps else 2)
        batches = Batches(indices, size, rank, ranks, steps, self.seed)
        if steps and self.trainer:
            progress = self.trainer.fit_loop.epoch_loop.batch_progress
            batches.done = lambda: progress.current.completed % steps
        return DataLoader(RunDataset(runs or self.ensemble), batch_size=None, sampler=batches, collate_fn=_unchanged)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """Tasks move the field that they read."""
        return batch

    @property
    def _batch_size(self) -> int:
        return self.batch_size or int(
            np.clip(_POINTS_IN_A_BATCH // self.ensemble.fields[SOLUTION].values.shape[1], 8, 64)
        )


class FileDataModule(EnsembleDataModule):
    """Runs from a user's files.

    Args:
        path: A file, a pattern, or several.
        solution: The variables that sensors read.
        parameter: The hidden variables.
        run_dim: The dimensions that count runs, where that is not evident.
        coordinates: Variables that hold the points' positions.
        periodic: Axes that wrap around, as NAME or NAME=PERIOD.
        series_dim: A dimension all along which each sensor reads.
        categorical: Hidden variables whose numbers stand for classes.
        weights: A variable that says how much each point counts.
        transform: By variable: auto, none, log or asinh.
        bounds: By variable, the least and the greatest value; null for an open end.
        circular: The period of each variable that is a direction.
        condition: Inputs of the simulator that are measured in the field, such as the wind.
    """

    def __init__(
        self,
        path: str | list[str],
        solution: str | list[str],
        parameter: str | list[str] | None = None,
        run_dim: str | list[str] | None = None,
        coordinates: list[str] | None = None,
        periodic: list[str] | None = None,
        series_dim: str | None = None,
        categorical: list[str] | None = None,
        weights: str | None = None,
        transform: dict[str, str] | None = None,
        bounds: dict[str, list[float | None]] | None = None,
        circular: dict[str, float | None] | None = None,
        condition: str | list[str] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.path = path
        names: dict[str, Sequence[str] | None] = {
            "parameter": parameter,
            "coordinates": coordinates,
            "periodic": periodic,
        }
        self.request = {key: value or () for key, value in names.items()}
        self.request |= {"solution": solution, "run_dim": run_dim, "series_dim": series_dim}
        optional = {
            "categorical": categorical,
            "weights": weights,
            "transform": transform,
            "bounds": bounds,
            "circular": circular,
            "condition": condition,
        }
        self.request |= {key: value for key, value in optional.items() if value}


class SimulatedDataModule(EnsembleDataModule):
    """Runs of a problem, simulated once and kept. A subclass sets ``problem``.

    Args:
        count: Of runs.
        folder: Where they are kept.
    """

    problem: Problem

    def __init__(self, count: int = 10_000, folder: str = "lightning_logs/runs", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.count = count
        self.folder = Path(folder)

    @cached_property
    def path(self) -> Path:
        key = digest(code_fingerprint(self.problem), repr(sorted(vars(self.problem).items())), self.count, self.seed)
        return self.folder / f"runs-{key}.nc"

    @property
    def identity(self) -> str:
        return self.path.stem

    def prepare_data(self) -> None:
        simulate_problem(self.problem, self.count, self.seed, self.path)

    @property
    def request(self) -> dict[str, Any]:  # type: ignore[override]
        return self.problem.variables()

    @cached_property
    def cases(self) -> Cases:
        """Fresh runs."""
        return SimulatedCases(self.problem, self.test_cases, self.seed)


def _unchanged(batch: Any) -> Any:
    return batch
