"""What all trained LightningModules share."""

import copy
import itertools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, distributed

from fnc_lightning.errors import InputError
from fnc_lightning.networks.schedule import one_cycle
from fnc_lightning.surrogates.keys import RESULT, made_with
from fnc_lightning.tasks.batches import Batch
from fnc_lightning.tasks.datamodules import EnsembleDataModule

__all__ = ["Task", "gather", "in_order"]


def gather(items: list[Any]) -> list[Any]:
    """All ranks' items, on every rank."""
    if not distributed.is_initialized():
        return items
    lists: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(lists, items)
    return [item for each in lists for item in each]


class Task(LightningModule, ABC):
    """Keeps the weights that did best on held-out runs, stops when they stop improving, and exports its result.

    Lightning's ``EarlyStopping`` would not do: it keeps no weights, and a training that it stopped goes on if resumed.

    Args:
        patience: Epochs without improvement after which to stop. With None, all epochs run and the last is kept.

    Attributes:
        key: Names this training's settings and inputs, so that nothing left by another is reused.
        checkpoint_key: That of a checkpoint which the user named. What its training started from is kept.
    """

    enough = -math.inf  # A held-out score at which there is nothing left to gain.

    def __init__(self, patience: int | None = 8) -> None:
        super().__init__()
        self.patience, self.key, self.checkpoint_key = patience, "", ""
        self.prepare_data_per_node = False  # Nodes share the folder, so only one may write.
        self._best: dict[str, Any] = {"score": math.inf, "epoch": -1, "weights": None, "notes": {}}
        self.notes: dict[str, Any] = {}  # Further held-out scores, which are kept with the best weights.
        self._seconds = 0.0

    @property
    def runs(self) -> EnsembleDataModule:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def root(self) -> Path:
        return Path(self.trainer.default_root_dir)

    @property
    def fused(self) -> bool:
        """Whether to use the quickest Adam, whose gradients Lightning does not clip under mixed precision."""
        return "mixed" not in self.trainer.precision

    def inputs(self, root: Path) -> list[Any]:
        """What identifies earlier stages' results that this one builds on."""
        return []

    def prepare_data(self) -> None:
        if not self.key or made_with(self.root / "start") not in (self.key, self.checkpoint_key):
            torch.manual_seed(self.runs.seed)
            self.start(self.root / "start")

    @abstractmethod
    def start(self, folder: Path) -> None:
        """Fit and save all that needs no training loop. Called on rank zero alone."""

    @abstractmethod
    def loss(self, batch: Batch, generator: torch.Generator) -> Tensor: ...

    @abstractmethod
    def held_out_score(self) -> Tensor:
        """At the end of validation, over all ranks; lower is better."""

    @abstractmethod
    def export(self, folder: Path, notes: dict[str, Any]) -> None:
        """Called on every rank; rank zero writes."""

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        # Seeded by the step, so that a resumed training continues exactly as it would have.
        loss = self.loss(batch, torch.Generator().manual_seed(self.runs.seed * 1_000_003 + self.global_step))
        if self.device.type != "meta" and not loss.isfinite():
            raise InputError(
                f"Training in {self.root} diverged: the loss is {loss.item()} at step {self.global_step}. "
                "Lower the learning rate, or look for extreme values in the runs."
            )
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.index))
        return loss

    def on_train_epoch_start(self) -> None:
        self._epoch_started = time.perf_counter()

    def on_validation_epoch_end(self) -> None:
        score = self.held_out_score()
        self.log("val/score", score.float(), prog_bar=True)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._seconds += time.perf_counter() - self._epoch_started
            self.remember(float(score), self.current_epoch)
            self.trainer.should_stop |= self._out_of_patience(self.current_epoch)

    def test_step(self, batch: Batch, batch_index: int) -> None:
        self.validation_step(batch, batch_index)

    def on_test_epoch_end(self) -> None:
        self.log("test/score", self.held_out_score().float())

    def with_decay(self, optimiser: torch.optim.Optimizer) -> Any:
        """For `configure_optimizers`: the rate follows `one_cycle` over the whole training."""
        schedule = one_cycle(optimiser, int(self.trainer.estimated_stepping_batches))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def remember(self, score: float, epoch: int) -> None:
        if score < self._best["score"] or self.patience is None:
            weights = {
                name: each.detach().cpu().clone() for name, each in self.named_parameters() if each.requires_grad
            }
            self._best = {"score": score, "epoch": epoch, "weights": weights, "notes": dict(self.notes)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"], checkpoint["seconds"] = self._best, self._seconds

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best, self._seconds = copy.deepcopy(checkpoint["best"]), checkpoint["seconds"]
        self._epoch_started = time.perf_counter()  # After SIGTERM, training goes on in the middle of an epoch.
        if self.trainer.state.fn == "fit":
            self.trainer.should_stop |= self._out_of_patience(checkpoint["epoch"])
        else:
            checkpoint["state_dict"] |= self._best["weights"] or {}

    def on_fit_end(self) -> None:
        self.load_state_dict(self._best["weights"] or {}, strict=False)
        folder = self.root / RESULT
        if self.trainer.is_global_zero and made_with(folder) not in (None, self.key):
            spare = next(path for count in itertools.count(1) if not (path := self.root / f"{RESULT}.{count}").exists())
            folder.rename(spare)
            self.print(f"An earlier result with other settings was moved to {spare}.")
        notes = {"key": self.key, "score": self._best["score"], "seconds": self._seconds, **self._best["notes"]}
        notes["request"] = self.runs.request
        with torch.no_grad():
            self.to(self.trainer.strategy.root_device).export(folder, notes)
        self.trainer.strategy.barrier()

    def predict_all(self, batches: Iterable[Batch]) -> Tensor:
        """`predict_step` over every rank's batches, in the runs' order."""
        return in_order([(batch.index, self.predict_step(batch, 0).cpu()) for batch in batches])

    def _out_of_patience(self, epoch: int) -> bool:
        if self.patience is None:
            return False
        return epoch - self._best["epoch"] >= self.patience or self._best["score"] < self.enough


def in_order(pieces: list[tuple[Any, Tensor]]) -> Tensor:
    """Join every rank's pairs of run indices and rows."""
    indices, rows = zip(*gather(pieces))
    return torch.cat(rows)[torch.cat([torch.as_tensor(each) for each in indices]).argsort()]
