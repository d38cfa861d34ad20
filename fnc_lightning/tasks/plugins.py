"""What every stage's Trainer is given: safe checkpoints, an orderly end, progress in logs, and a prediction writer."""

import signal
import threading
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities.exceptions import SIGTERMException

from fnc_lightning.errors import InputError
from fnc_lightning.io.atomic import atomic_path
from fnc_lightning.progress import progress
from fnc_lightning.surrogates.storage import save_folder
from fnc_lightning.tasks.task import CHECKPOINT_VERSION, in_order, output_folder, require_known_version

__all__ = [
    "Announcement",
    "CheckpointOnTermination",
    "CommandProgress",
    "LastEpoch",
    "PredictionWriter",
    "SafeCheckpoints",
]


class Announcement(Callback):
    """Says what a training runs on, since a scheduler may grant less than was asked for."""

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            devices = (
                f"{trainer.num_devices} {trainer.strategy.root_device.type} device{'s' * (trainer.num_devices > 1)}"
            )
            print(
                f"{trainer.default_root_dir}: {devices}, "
                f"{trainer.world_size} rank{'s' * (trainer.world_size > 1)} in all",
                flush=True,
            )


class LastEpoch(ModelCheckpoint):
    """The checkpoint that a stage resumes from. A class of its own, since Lightning refuses two alike."""

    def __init__(self, path: Path) -> None:
        super().__init__(path.parent, path.stem, enable_version_counter=False, save_on_train_epoch_end=True)


class CheckpointOnTermination(Callback):
    """On SIGTERM, as at a scheduler's time limit, all ranks finish their step and a checkpoint is saved."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._asked = False
        self._lightning_handler: Any = None

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        # Lightning would call the command's own handler too, which stops at once.
        _on_sigterm(signal.SIG_DFL)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        # Lightning's handler talks to the other ranks at whatever moment the signal comes, which can hang them all.
        if trainer.world_size > 1:
            self._lightning_handler = _on_sigterm(lambda *_: setattr(self, "_asked", True))

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        if callable(self._lightning_handler) and trainer.strategy.reduce_boolean_decision(self._asked, all=False):
            self._lightning_handler(signal.SIGTERM, None)

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.world_size > 1:
            _on_sigterm(signal.SIG_DFL)  # Trials have nothing to save.

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException):
            trainer.save_checkpoint(self.path)


def _on_sigterm(handler: Any) -> Any:
    """Returns the former handler. Only the main thread may set one."""
    return signal.signal(signal.SIGTERM, handler) if threading.current_thread() is threading.main_thread() else None


class SafeCheckpoints(TorchCheckpointIO):
    """Written atomically, and read without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            try:
                torch.save(checkpoint | {"format_version": CHECKPOINT_VERSION}, file)
            except RuntimeError as error:
                raise OSError("the disk may be full") from error

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            int(checkpoint["format_version"])
        except Exception as error:
            raise InputError(
                f"{path} is missing, damaged or not a checkpoint. Without it, training starts afresh."
            ) from error
        require_known_version(checkpoint, path)
        return checkpoint


class CommandProgress(Callback):
    """In place of Lightning's bar, where the output is a log or the stage is one part of a command."""

    _steps: Any = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._start(trainer, "epochs", (trainer.max_epochs or 0) - trainer.current_epoch)

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._start(trainer, "cases", int(trainer.num_test_batches[0]))

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        next(self._steps, None)

    def on_test_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int, dataloader_idx: int = 0
    ) -> None:
        next(self._steps, None)

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        self._end()

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self._end()

    def _start(self, trainer: Trainer, unit: str, count: int) -> None:
        steps = range(count if trainer.is_global_zero else 0)
        self._steps = progress(steps, f"{trainer.default_root_dir}, {unit}", share=0.7)
        next(self._steps, None)

    def _end(self) -> None:
        if self._steps is not None:
            self._steps.close()
            self._steps = None


class PredictionWriter(Callback):
    """Gathers what ``predict`` gives on all ranks into the folder ``predictions``."""

    def on_predict_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._pieces: list[Any] = []

    def on_predict_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int, dataloader_idx: int = 0
    ) -> None:
        self._pieces.append((batch.index, outputs.cpu()))

    def on_predict_end(self, trainer: Trainer, module: LightningModule) -> None:
        predictions = in_order(self._pieces)
        if trainer.is_global_zero:
            folder = output_folder(trainer) / "predictions"
            save_folder(folder, {}, {"predictions": predictions})
            print(f"Wrote predictions of shape {tuple(predictions.shape)} to {folder}")
