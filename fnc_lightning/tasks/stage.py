"""LightningCLI, with checkpoints that resume by themselves. Every training goes through it."""

import copy
import logging
import os
import re
import signal
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError, Namespace
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint, RichProgressBar
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

from fnc_lightning.errors import InputError, Terminated
from fnc_lightning.io.text import read_json
from fnc_lightning.surrogates.keys import RESULT, code_version, digest, made_with
from fnc_lightning.surrogates.storage import best_device, read_manifest
from fnc_lightning.tasks.bed import SCORES, BEDModule
from fnc_lightning.tasks.datamodules import SHARED_RUNS, EnsembleDataModule
from fnc_lightning.tasks.plugins import (
    Announcement,
    CheckpointOnTermination,
    PredictionWriter,
    ProgressLines,
    SafeCheckpoints,
)

__all__ = ["Stage"]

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
    "resuming from a checkpoint that ended before the epoch ended",
    "The dirpath has changed",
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
            self.datamodule.adopt(self._runs.ensemble, self._runs.identity)
        self.root = Path(settings.default_root_dir)
        self.key = self.model.key = self._key_of_checkpoint()
        self.model.checkpoint_key = Path(self._get(self.config, "ckpt_path") or "").stem.removeprefix("last-")
        self.checkpoint = self.root / f"last-{self.key}.ckpt"
        callbacks: list[Callback] = [PredictionWriter(), Announcement()]
        if settings.enable_checkpointing is not False:
            callbacks.append(CheckpointOnTermination(self.checkpoint))
            callbacks.append(
                ModelCheckpoint(
                    self.root, self.checkpoint.stem, enable_version_counter=False, save_on_train_epoch_end=True
                )
            )
        if settings.enable_progress_bar is None:
            kwargs["enable_progress_bar"] = sys.stdout.isatty()
            callbacks.append(RichProgressBar() if sys.stdout.isatty() else ProgressLines())
        if settings.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.root, "tensorboard", self.key, default_hp_metric=False)
        if settings.plugins is None:
            kwargs["plugins"] = [SafeCheckpoints(), *self._environment()]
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
            handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)}
            for leftover in self.root.glob("hpc_ckpt_*"):  # Lightning would resume it, whatever its settings.
                with suppress(OSError):
                    leftover.replace(leftover.with_name(f"unused_{leftover.name}"))
            try:
                super()._run_subcommand(subcommand)
            except SIGTERMException:
                saved = self.trainer.is_global_zero and self.checkpoint.exists()
                raise Terminated(f"A checkpoint is in {self.checkpoint}." if saved else "") from None
            except SystemExit as stop:
                # On Ctrl-C Lightning exits, and ignores Ctrl-C from then on. That would cripple a notebook.
                if not isinstance(stop.__context__, KeyboardInterrupt):
                    raise
                raise KeyboardInterrupt from None
            finally:
                for number, handler in handlers.items():
                    if signal.getsignal(number) is not handler:
                        signal.signal(number, handler)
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

    def _environment(self) -> list[Any]:
        """Under SLURM, Lightning expects a task for each rank. Where there are none, it must start the ranks itself."""
        if not SLURMEnvironment.detect() or TorchElasticEnvironment.detect():
            return []
        alone = self._runs is not None or SHARED_RUNS in os.environ or int(os.environ["SLURM_NTASKS"]) == 1
        return [LightningEnvironment() if alone else SLURMEnvironment(auto_requeue=False)]

    def _key_of_checkpoint(self) -> str:
        """A training or trial of other code is never taken over, but its checkpoint can be validated and tested."""
        key = f"{self._key()}-{code_version()}"
        if self.subcommand not in (None, "fit") and not (self.root / f"last-{key}.ckpt").exists():
            earlier = sorted(self.root.glob(f"last-{self._key()}*.ckpt"), key=lambda path: path.stat().st_mtime)
            return earlier[-1].stem.removeprefix("last-") if earlier else key
        return key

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
