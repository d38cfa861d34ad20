"""LightningCLI, with checkpoints that resume by themselves. Every training goes through it."""

import copy
import logging
import os
import re
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError, Namespace
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint, RichProgressBar
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.io import TorchCheckpointIO

from fnc_lightning.errors import InputError
from fnc_lightning.io.atomic import atomic_path
from fnc_lightning.io.text import read_json
from fnc_lightning.progress import Heartbeat
from fnc_lightning.surrogates.storage import best_device, read_manifest, save_folder
from fnc_lightning.tasks.bed import SCORES, BEDModule
from fnc_lightning.tasks.datamodules import EnsembleDataModule, digest
from fnc_lightning.tasks.task import RESULT, in_order, made_with

__all__ = ["Stage"]

_CHECKPOINT_VERSION = 1
_TRAINER_DEFAULTS = {
    "default_root_dir": "lightning_logs/stage",
    "max_epochs": 10,
    "devices": 1,
    "accelerator": best_device().type,  # Not "auto": Apple's GPUs lack the float64 that scalings need.
    "inference_mode": False,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "log_every_n_steps": 10,
}
# Settings that leave the result as it is, so that a training can resume on other hardware.
_HARDWARE = {"accelerator", "devices", "num_nodes", "strategy", "default_root_dir", "enable_progress_bar", "logger"}
_NOT_FOR_USERS = (
    "does not have many workers",
    "LightningCLI's args parameter is intended",
    "exists and is not empty",
    "is smaller than the logging interval",
    "LeafSpec",
    "sync_dist=True",
    "Using `DistributedSampler` with the dataloaders",
    "module\\(s\\) in eval mode",
)


class Stage(LightningCLI):
    """One LightningModule on one DataModule. ``fit`` continues from the last checkpoint of the same settings and data.

    Args:
        args: As for LightningCLI.
        run: Whether to run the subcommand, or only to build model, data and trainer.
        runs: A DataModule of the same runs, so that they are not read again.
    """

    def __init__(self, args: Any, run: bool = True, runs: EnsembleDataModule | None = None) -> None:
        self._runs, self._wanted = runs, next(iter(args), None)
        for name in ("pytorch_lightning", "lightning_fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        for text in _NOT_FOR_USERS:
            warnings.filterwarnings("ignore", f"(?s).*{text}")
        os.environ.setdefault("JSONARGPARSE_DEPRECATION_WARNINGS", "off")  # They concern Lightning's own calls.
        super().__init__(
            LightningModule,
            EnsembleDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            save_config_kwargs={"overwrite": True},
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            parser_kwargs={"prog": "fnc", "exit_on_error": False},
            args=copy.deepcopy(args),  # The parser writes its own objects into nested lists.
            run=run,
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that is asked for, since each one's parser is slow to build."""
        known = super().subcommands()
        return {self._wanted: known[self._wanted]} if self._wanted in known else known

    def parse_arguments(self, parser: Any, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except ArgumentError as error:
            cause = " ".join(str(error).split())
            if unknown := re.search(r"Option '[^']+' is not accepted", cause):
                cause = f"{unknown[0]}. `fnc fit --config FILE --print_config` lists the options."
            raise InputError(f"Settings were refused: {cause}") from error

    def _parse_ckpt_path(self) -> None:
        """Checkpoints hold no hyper-parameters here, so that they cannot override the command line."""

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self._get(self.config, "trainer")
        self.datamodule.seed = self.datamodule.seed or int(self._get(self.config, "seed_everything"))
        if self._runs is not None:
            self.datamodule.adopt(self._runs)
        self.root = Path(settings.default_root_dir)
        self.key = self.model.key = self._key()
        self.checkpoint = self.root / f"last-{self.key}.ckpt"
        callbacks: list[Callback] = [_PredictionWriter()]
        if settings.enable_checkpointing is not False:
            callbacks.append(
                ModelCheckpoint(
                    self.root, self.checkpoint.stem, enable_version_counter=False, save_on_train_epoch_end=True
                )
            )
        if settings.enable_progress_bar is None:
            kwargs["enable_progress_bar"] = sys.stdout.isatty()
            callbacks.append(RichProgressBar() if sys.stdout.isatty() else _ProgressLines())
        if settings.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.root, "tensorboard", self.key, default_hp_metric=False)
        if settings.plugins is None:
            kwargs["plugins"] = [_SafeCheckpoints()]
        own = self._get(self.config_init, "trainer").callbacks or []
        return super().instantiate_trainer(**kwargs, callbacks=[*(own if isinstance(own, list) else [own]), *callbacks])

    @property
    def finished(self) -> bool:
        """Whether the folder holds the result of exactly these settings and inputs."""
        if isinstance(self.model, BEDModule):
            return (self.root / SCORES).is_file() and read_json(self.root / SCORES).get("key") == self.key
        return made_with(self.root / RESULT) == self.key

    def _run_subcommand(self, subcommand: str) -> None:
        by_pipeline = self._runs is not None
        if not (self.finished and (subcommand == "fit" or by_pipeline)):
            handler = signal.getsignal(signal.SIGINT)
            try:
                super()._run_subcommand(subcommand)
            except SystemExit as stop:
                # On Ctrl-C Lightning exits, and ignores Ctrl-C from then on. That would cripple a notebook.
                if not isinstance(stop.__context__, KeyboardInterrupt):
                    raise
                signal.signal(signal.SIGINT, handler)
                raise KeyboardInterrupt from None
        if subcommand == "fit" and not by_pipeline and self.trainer.is_global_zero:
            score = read_manifest(self.root / RESULT)["notes"]["score"]
            scored = "" if score is None else f"Held-out score: {score:.3g} (lower is better). "
            print(f"{scored}The result is in {self.root / RESULT}")

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        kwargs = super()._prepare_subcommand_kwargs(subcommand)
        if kwargs.get("ckpt_path") is None and not isinstance(self.model, BEDModule):
            if self.checkpoint.exists():
                kwargs["ckpt_path"] = self.checkpoint
            elif subcommand != "fit":
                raise InputError(
                    f"{self.root} has no checkpoint of these settings. Fit them first, or give --ckpt_path."
                )
        if subcommand == "test" and self._runs is not None:
            kwargs["verbose"] = False
        if subcommand == "predict":
            kwargs["return_predictions"] = False
        return kwargs

    def _key(self) -> str:
        model, data, trainer = (self._get(self.config, name) for name in ("model", "data", "trainer"))
        loading = {name: getattr(self.datamodule, name) for name in ("batch_size", "steps_per_epoch", "share")}
        if isinstance(self.model, BEDModule):
            loading = {"cases": self.datamodule.test_cases}
            model = Namespace({name: value for name, value in model.init_args.items() if name != "model"})
        course = {
            name: value for name, value in trainer.as_dict().items() if name not in _HARDWARE and value is not None
        }
        return digest(
            model.as_dict(), data.class_path, self.datamodule.identity, loading, course, self.model.inputs(self.root)
        )


class _SafeCheckpoints(TorchCheckpointIO):
    """Written atomically, and read without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            try:
                torch.save(checkpoint | {"format_version": _CHECKPOINT_VERSION}, file)
            except RuntimeError as error:
                raise OSError("the disk may be full") from error

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: Any = None) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            version = checkpoint["format_version"]
        except Exception as error:
            raise InputError(
                f"{path} is missing, damaged or not a checkpoint. Without it, training starts afresh."
            ) from error
        if version > _CHECKPOINT_VERSION:
            raise InputError(
                f"{path} has format version {version}, which is newer than this release. Upgrade fnc-lightning."
            )
        return checkpoint


class _ProgressLines(Callback):
    """In place of the bar, where the output is a log."""

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        unit = "epochs" if stage == "fit" else "steps"
        self._beat = Heartbeat(f"{trainer.default_root_dir}, {unit}", trainer.max_epochs if stage == "fit" else None)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            self._beat(trainer.current_epoch + 1)

    def on_test_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int, dataloader_idx: int = 0
    ) -> None:
        if trainer.is_global_zero:
            self._beat(index + 1)


class _PredictionWriter(Callback):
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
            folder = Path(trainer.default_root_dir) / "predictions"
            save_folder(folder, {}, {"predictions": predictions})
            print(f"Wrote predictions of shape {tuple(predictions.shape)} to {folder}")
