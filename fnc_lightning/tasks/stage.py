"""LightningCLI, with checkpoints that resume by themselves. Every training goes through it."""

import copy
import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from jsonargparse import ArgumentError, Namespace
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar, RichProgressBar
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI, LRSchedulerTypeTuple
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch.optim import Optimizer

from fnc_lightning.devices import ACCELERATORS, resolve_device
from fnc_lightning.errors import InputError, Terminated, TrustWarning
from fnc_lightning.io.text import read_json
from fnc_lightning.progress import is_showing
from fnc_lightning.surrogates.keys import RESULT, made_with
from fnc_lightning.surrogates.storage import read_manifest
from fnc_lightning.tasks.bed import SCORES, BEDModule
from fnc_lightning.tasks.datamodules import SHARED_RUNS, EnsembleDataModule
from fnc_lightning.tasks.energy_settings import VERSION
from fnc_lightning.tasks.optimisers import replace_optimiser
from fnc_lightning.tasks.plugins import (
    Announcement,
    CheckpointOnTermination,
    CommandProgress,
    LastEpoch,
    PredictionWriter,
    SafeCheckpoints,
)
from fnc_lightning.tasks.stage_keys import StageKeys, checkpoint_path, key_of
from fnc_lightning.tasks.task import Task, output_folder

__all__ = ["Stage"]

_TRAINER_DEFAULTS = {
    "default_root_dir": "lightning_logs/stage",
    "max_epochs": 10,
    "devices": 1,
    "inference_mode": False,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "log_every_n_steps": 10,
}
_NOT_FOR_USERS = (
    "does not have many workers",
    "LightningCLI's args parameter is intended",
    "exists and is not empty",
    "resuming from a checkpoint that ended before the epoch ended",
    "The dirpath has changed",
    "callbacks used to create the checkpoint need to be provided",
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
        self._runs = runs
        self._wanted = next(iter(args), None)
        for name in ("pytorch_lightning", "lightning_fabric"):
            logging.getLogger(name).setLevel(logging.WARNING)
        for text in _NOT_FOR_USERS:
            warnings.filterwarnings("ignore", f"(?s).*{text}")
        os.environ.setdefault("JSONARGPARSE_DEPRECATION_WARNINGS", "off")  # They concern Lightning's own calls.
        try:
            super().__init__(
                LightningModule,
                EnsembleDataModule,
                subclass_mode_model=True,
                subclass_mode_data=True,
                save_config_kwargs={"overwrite": True},
                trainer_defaults=_TRAINER_DEFAULTS,
                seed_everything_default=0,
                auto_configure_optimizers=False,  # It would make the optimiser before there are parameters.
                load_from_checkpoint_support=False,  # Hyperparameters are plain values, which need no parser.
                parser_kwargs={"prog": "fnc", "exit_on_error": False},
                args=copy.deepcopy(args),  # The parser writes its own objects into nested lists.
                run=run,
            )
        except MisconfigurationException as error:
            raise _refusal(error) from error

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that is asked for, since each one's parser is slow to build."""
        known = super().subcommands()
        return {self._wanted: known[self._wanted]} if self._wanted in known else known

    @property
    def settings(self) -> Namespace:
        """The config of this stage, with or without a subcommand."""
        return _of_subcommand(self.config)

    @property
    def finished(self) -> bool:
        """Whether the folder holds the result of exactly these settings and inputs."""
        if isinstance(self.model, BEDModule):
            return (self.root / SCORES).is_file() and read_json(self.root / SCORES).get("key") == self.key
        return made_with(self.root / RESULT) == self.key

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_optimizer_args((Optimizer,))
        parser.add_lr_scheduler_args(LRSchedulerTypeTuple)
        meaning = "Says that the energy's learning_rate and steps_per_epoch are used as written."
        parser.add_argument(f"--{VERSION}", type=Literal[2], default=2, help=meaning)

    def parse_arguments(self, parser: Any, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except ArgumentError as error:
            raise _refusal(error) from error
        # Out of sight for a moment, or LightningCLI would let its hyperparameters override the command line.
        self._named_checkpoint = self.settings.pop("ckpt_path", None)

    def before_instantiate_classes(self) -> None:
        if self.subcommand is not None:
            self.settings["ckpt_path"] = self._named_checkpoint

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        wanted = self.settings.trainer
        made = _of_subcommand(self.config_init)
        if wanted.fast_dev_run and self._runs is not None:
            raise InputError("A fast_dev_run leaves no model to go on with. Give it to `fnc fit`, for one stage.")
        self.datamodule.seed = self.datamodule.seed or int(self.settings.seed_everything)
        if self._runs is not None:
            self.datamodule.adopt(self._runs.ensemble, self._runs.identity)
        replace_optimiser(self.model, made.get("optimizer"), made.get("lr_scheduler"))

        own_callbacks = made.trainer.callbacks or []
        own_callbacks = own_callbacks if isinstance(own_callbacks, list) else [own_callbacks]
        self.root = Path(wanted.default_root_dir)
        self._keys = StageKeys(self.settings, self.model, self.datamodule, own_callbacks)
        self.key = self._keys.key
        self.model.key = self.key
        self.checkpoint = checkpoint_path(self.root, self.key)

        callbacks: list[Callback] = [*own_callbacks, PredictionWriter(), Announcement()]
        if wanted.enable_checkpointing is not False and not wanted.fast_dev_run:
            callbacks += [CheckpointOnTermination(self.checkpoint), LastEpoch(self.checkpoint)]
        if wanted.enable_progress_bar is None and not any(isinstance(each, ProgressBar) for each in callbacks):
            has_own_bar = sys.stdout.isatty() and not is_showing()
            kwargs["enable_progress_bar"] = has_own_bar
            callbacks.append(RichProgressBar() if has_own_bar else CommandProgress())
        if wanted.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.root, "tensorboard", self.key, default_hp_metric=False)
        if wanted.plugins is None:
            kwargs["plugins"] = [SafeCheckpoints(), *self._environment()]
        if wanted.accelerator in (*ACCELERATORS, "cuda"):
            kwargs["accelerator"] = _device_type(wanted.accelerator, wanted.devices)
        try:
            return super().instantiate_trainer(**kwargs, callbacks=callbacks)
        except (TypeError, ValueError) as error:
            raise _refusal(error) from error

    def fit(self, ckpt_path: Any = None, **kwargs: Any) -> None:
        if self.settings.trainer.fast_dev_run:
            self._run(self.trainer.fit, ckpt_path, kwargs)
        elif not self.finished:
            self._run(self.trainer.fit, ckpt_path or self._keys.to_resume(), kwargs)
        if self._runs is None and self.trainer.is_global_zero:
            result = output_folder(self.trainer) / RESULT
            score = read_manifest(result)["notes"]["score"]
            scored = "" if score is None else f"Held-out score: {score:.3g} (lower is better). "
            print(f"{scored}The result is in {result}")

    def validate(self, ckpt_path: Any = None, **kwargs: Any) -> None:
        self._run(self.trainer.validate, ckpt_path or self._trained(), kwargs)

    def test(self, ckpt_path: Any = None, **kwargs: Any) -> None:
        if self._runs is None:
            self._run(self.trainer.test, ckpt_path or self._trained(), kwargs)
        elif not self.finished:
            self._run(self.trainer.test, ckpt_path or self._trained(), kwargs | {"verbose": False})

    def predict(self, ckpt_path: Any = None, **kwargs: Any) -> None:
        self._run(self.trainer.predict, ckpt_path or self._trained(), kwargs | {"return_predictions": False})

    def _trained(self) -> Path | None:
        if isinstance(self.model, BEDModule):
            return None
        if (checkpoint := self._keys.to_evaluate()) is None:
            raise InputError(f"{self.root} has no checkpoint of these settings. Fit them first, or give --ckpt_path.")
        return checkpoint

    def _run(self, method: Any, checkpoint: Any, kwargs: dict[str, Any]) -> None:
        if checkpoint and isinstance(self.model, Task):
            self.model.checkpoint_key = key_of(Path(checkpoint))
            if str(checkpoint) not in ("best", "last", "hpc") and "://" not in str(checkpoint):
                # Lightning reads it only after the module has started, which would take long and be in vain.
                self.model.build_from(SafeCheckpoints().load_checkpoint(checkpoint))
        for leftover in self.root.glob("hpc_ckpt_*"):  # Lightning would resume it, whatever its settings.
            with suppress(OSError):
                leftover.replace(leftover.with_name(f"unused_{leftover.name}"))
        with self._ending_on_signals():
            method(ckpt_path=checkpoint, **kwargs)

    @contextmanager
    def _ending_on_signals(self) -> Iterator[None]:
        """Turns Lightning's exits into our exceptions, and puts the process's own handlers back."""
        handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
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

    def _environment(self) -> list[Any]:
        """Under SLURM, Lightning expects a task for each rank. Where there are none, it must start the ranks itself."""
        if not SLURMEnvironment.detect() or TorchElasticEnvironment.detect():
            return []
        alone = self._runs is not None or SHARED_RUNS in os.environ or int(os.environ["SLURM_NTASKS"]) == 1
        return [LightningEnvironment() if alone else SLURMEnvironment(auto_requeue=False)]


def _of_subcommand(config: Namespace) -> Namespace:
    return config[config.subcommand] if config.get("subcommand") else config


def _device_type(accelerator: str, devices: Any) -> str:
    with warnings.catch_warnings():
        if rank_zero_only.rank:  # type: ignore[attr-defined]
            warnings.simplefilter("ignore", TrustWarning)
        return resolve_device(accelerator, int(devices) if str(devices).isdigit() else 1).type


def _refusal(error: Exception) -> InputError:
    cause = " ".join(str(error).split())
    if unknown := re.search(r"Option '[^']+' is not accepted", cause):
        cause = f"{unknown[0]}. `fnc fit --config FILE --print_config` lists the options."
    return InputError(f"Settings were refused: {cause}")
