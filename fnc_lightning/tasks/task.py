"""What all trained LightningModules share."""

import copy
import itertools
import math
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, distributed

from fnc_lightning.errors import InputError
from fnc_lightning.networks.schedule import one_cycle
from fnc_lightning.surrogates.keys import RESULT, made_with
from fnc_lightning.surrogates.storage import load_folder, save_folder
from fnc_lightning.tasks.batches import Batch
from fnc_lightning.tasks.datamodules import EnsembleDataModule

__all__ = ["CHECKPOINT_VERSION", "FAST_DEV_RUN", "Task", "gather", "in_order", "output_folder", "require_known_version"]

CHECKPOINT_VERSION = 2  # Version 1 holds neither the hyperparameters nor what its training started from.
FAST_DEV_RUN = "fast_dev_run"  # The folder, within a stage's, that such a run writes to.


def output_folder(trainer: Trainer) -> Path:
    """Where a stage's results go. A ``fast_dev_run`` has a folder of its own, so that it replaces none."""
    root = Path(trainer.default_root_dir)
    return root / FAST_DEV_RUN if trainer.fast_dev_run else root  # type: ignore[attr-defined]


def require_known_version(checkpoint: dict[str, Any], name: Any = "The checkpoint") -> None:
    if (version := checkpoint.get("format_version", 1)) > CHECKPOINT_VERSION:
        raise InputError(
            f"{name} has format version {version}, which is newer than this release. Upgrade fnc-lightning."
        )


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

    A subclass calls ``save_hyperparameters()`` in its ``__init__``, whose arguments are plain values, and provides:

    - `start`, which saves an untrained model, and `build`, which opens it. Checkpoints carry a copy of that folder.
    - `loss`, and Lightning's ``configure_optimizers``, perhaps through `with_decay`.
    - Lightning's ``validation_step``, where a rank's batch may be empty, and `held_out_score`.
    - `export`, which saves the result.

    What it derives from the runs belongs in ``setup``, after ``super().setup(stage)``.

    Args:
        patience: Epochs without improvement after which to stop. With None, all epochs run and the last is kept.

    Attributes:
        key: Names this training's settings and inputs, so that nothing left by another is reused. Empty under a
            plain ``Trainer``, which reuses nothing.
        checkpoint_key: That of the checkpoint to be loaded. What its training started from is kept.
        notes: Further held-out scores, which are kept with the best weights.
    """

    enough = -math.inf  # A held-out score at which there is nothing left to gain.
    _best: dict[str, Any]

    def __init__(self, patience: int | None = 8) -> None:
        super().__init__()
        self.patience = patience
        self.key = ""
        self.checkpoint_key = ""
        self.notes: dict[str, Any] = {}
        self.prepare_data_per_node = False  # Nodes share the folder, so only one may write.
        self._start: dict[str, Any] | None = None
        self._process_threads = torch.get_num_threads()  # Before Lightning shares them out among the ranks.
        self._forget_training()

    @property
    def runs(self) -> EnsembleDataModule:
        runs = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(runs, EnsembleDataModule):
            raise InputError(f"{type(self).__name__} needs a datamodule of runs, such as FileDataModule.")
        return runs

    @property
    def root(self) -> Path:
        return output_folder(self.trainer)

    @property
    def fused(self) -> bool:
        """Whether to use the quickest Adam, whose gradients Lightning does not clip under mixed precision."""
        return "mixed" not in self.trainer.precision

    def inputs(self, root: Path) -> list[Any]:
        """What identifies earlier stages' results that this one builds on."""
        return []

    @abstractmethod
    def start(self, folder: Path) -> None:
        """Fit all that needs no training loop, and save it with the notes ``{"key": self.key}``. On rank zero alone."""

    def build(self, folder: Path) -> None:
        """Make the submodules from what `start` saved, with no trainer and no runs. The folder is a temporary copy."""

    def read_start(self, folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The manifest and the tensors that `build` will find."""
        return load_folder(folder)

    @abstractmethod
    def loss(self, batch: Batch, generator: torch.Generator) -> Tensor: ...

    @abstractmethod
    def held_out_score(self) -> Tensor:
        """At the end of validation, over all ranks; lower is better."""

    @abstractmethod
    def export(self, folder: Path, notes: dict[str, Any]) -> None:
        """Called on every rank; rank zero writes."""

    def prepare_data(self) -> None:
        folder = self.root / "start"
        if self._start is None and not (self.key and made_with(folder) in (self.key, self.checkpoint_key)):
            torch.manual_seed(self.runs.seed)
            with self._all_threads():
                self.start(folder)

    def setup(self, stage: str) -> None:
        sizes = {
            name: [len(space.domain.nodes), space.model_channels] for name, space in self.runs.ensemble.spaces.items()
        }
        if self._start is None:
            manifest, tensors = self.read_start(self.root / "start")
            self._build({"module": type(self).__name__, "sizes": sizes, "manifest": manifest, "tensors": tensors})
        elif sizes != self._start["sizes"]:
            raise InputError(
                f"This {type(self).__name__} was made for runs whose fields have the points and channels "
                f"{self._start['sizes']}, and {self.runs.ensemble.source} has {sizes}."
            )

    def build_from(self, checkpoint: dict[str, Any]) -> bool:
        """Take the submodules of a checkpoint, though not yet their weights. Returns whether that replaced any."""
        start = checkpoint.get("start")
        if start is None or (self._start is not None and self._start["manifest"] == start["manifest"]):
            return False
        if start["module"] not in [kind.__name__ for kind in type(self).__mro__]:
            raise InputError(f"The checkpoint is of the class {start['module']}, and not of {type(self).__name__}.")
        self._build(start)
        return True

    def on_fit_start(self) -> None:
        if self.trainer.ckpt_path is None:  # An earlier fit's scores may be of other runs.
            self._forget_training()

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        # Seeded by the step, so that a resumed training continues exactly as it would have.
        loss = self.loss(batch, torch.Generator().manual_seed(self.runs.seed * 1_000_003 + self.global_step))
        if self.device.type != "meta" and not loss.isfinite():
            raise InputError(
                f"Training in {self.root} diverged: the loss is {loss.item()} at step {self.global_step}. "
                "Lower the learning rate, or look for extreme values in the runs."
            )
        # Only when loggers listen, since it takes a sixth of a small network's step.
        interval = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if batch_index == 0 or (interval and (self.global_step + 1) % interval == 0):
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
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:  # A training without an end keeps its rate.
            return optimiser
        schedule = one_cycle(optimiser, int(steps))
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def remember(self, score: float, epoch: int) -> None:
        if score < self._best["score"] or self.patience is None:
            weights = {
                name: each.detach().cpu().clone() for name, each in self.named_parameters() if each.requires_grad
            }
            self._best = {"score": score, "epoch": epoch, "weights": weights, "notes": dict(self.notes)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = CHECKPOINT_VERSION
        checkpoint["start"] = self._start
        checkpoint["best"] = self._best
        checkpoint["seconds"] = self._seconds

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Training goes on from the last weights. For everything else, the best take their place."""
        require_known_version(checkpoint)
        stage = self.trainer.state.fn if self.attached else None
        if self.build_from(checkpoint) and stage is not None:
            self.setup(stage)
        if self._start is None and stage is None:
            raise InputError(
                "A checkpoint of release 1.1 or earlier does not stand alone. To convert it, resume it with "
                "`fnc fit --config CONFIG --ckpt_path CHECKPOINT` and a larger --trainer.max_epochs."
            )
        self._best = copy.deepcopy(checkpoint["best"])
        self._seconds = checkpoint["seconds"]
        self._epoch_started = time.perf_counter()  # After SIGTERM, training goes on in the middle of an epoch.
        if stage == "fit":
            self.trainer.should_stop |= self._out_of_patience(checkpoint["epoch"])
        else:
            checkpoint["state_dict"] |= self._best["weights"] or {}

    @property
    def attached(self) -> bool:
        """Whether it has a trainer, which ``load_from_checkpoint`` does not give it."""
        try:
            return self.trainer is not None
        except RuntimeError:
            return False

    def on_fit_end(self) -> None:
        self.load_state_dict(self._best["weights"] or {}, strict=False)
        folder = self.root / RESULT
        if self.trainer.is_global_zero and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            self._move_aside(folder)
        notes = {"key": self.key, "score": self._best["score"], "seconds": self._seconds, **self._best["notes"]}
        notes["request"] = self.runs.request
        with torch.no_grad(), self._all_threads():
            self.to(self.trainer.strategy.root_device).export(folder, notes)
        self.cpu()  # Where Lightning leaves a module.
        self.trainer.strategy.barrier()

    def predict_all(self, batches: Iterable[Batch]) -> Tensor:
        """`predict_step` over every rank's batches, in the runs' order."""
        return in_order([(batch.index, self.predict_step(batch, 0).cpu()) for batch in batches])

    def _build(self, start: dict[str, Any]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            save_folder(folder, start["manifest"], start["tensors"])
            self.build(Path(folder))
        self._start = start

    def _forget_training(self) -> None:
        self._best = {"score": math.inf, "epoch": -1, "weights": None, "notes": {}}
        self._seconds = 0.0

    def _move_aside(self, folder: Path) -> None:
        earlier = made_with(folder)
        if earlier is not None and (earlier != self.key or not self.key):
            spare = next(path for count in itertools.count(1) if not (path := self.root / f"{RESULT}.{count}").exists())
            folder.rename(spare)
            self.print(f"An earlier result was moved to {spare}.")

    @contextmanager
    def _all_threads(self) -> Iterator[None]:
        """Rank zero takes the cores of the ranks that wait for it."""
        share = torch.get_num_threads()
        if self.trainer.world_size == 1 or not self.trainer.is_global_zero or share >= self._process_threads:
            yield
            return
        torch.set_num_threads(self._process_threads)
        try:
            yield
        finally:
            torch.set_num_threads(share)

    def _out_of_patience(self, epoch: int) -> bool:
        if self.patience is None:
            return False
        return epoch - self._best["epoch"] >= self.patience or self._best["score"] < self.enough


def in_order(pieces: list[tuple[Any, Tensor]]) -> Tensor:
    """Join every rank's pairs of run indices and rows."""
    indices, rows = zip(*gather(pieces))
    return torch.cat(rows)[torch.cat([torch.as_tensor(each) for each in indices]).argsort()]
