"""Which of a stage's settings decide its result, and which checkpoint it may go on from."""

import math
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from pytorch_lightning import callbacks

from fnc_lightning.surrogates.keys import code_version, digest
from fnc_lightning.tasks.bed import BEDModule
from fnc_lightning.tasks.energy_settings import as_written_in_1_1

__all__ = ["StageKeys", "checkpoint_path", "key_of"]

# These leave the result as it is, so that a training can resume on other hardware, or be watched in another way.
_HARDWARE = {"accelerator", "devices", "num_nodes", "strategy", "default_root_dir", "enable_progress_bar", "logger"}
_WATCHING = {
    "detect_anomaly",
    "enable_autolog_hparams",
    "enable_checkpointing",
    "enable_model_summary",
    "fast_dev_run",
    "inference_mode",
    "log_every_n_steps",
    "num_sanity_val_steps",
    "profiler",
}
_WATCHERS = (
    callbacks.BasePredictionWriter,
    callbacks.Checkpoint,
    callbacks.DeviceStatsMonitor,
    callbacks.LearningRateMonitor,
    callbacks.ModelSummary,
    callbacks.ProgressBar,
    callbacks.ThroughputMonitor,
)


def checkpoint_path(root: Path, key: str) -> Path:
    return root / f"last-{key}.ckpt"


def key_of(checkpoint: Path) -> str:
    return checkpoint.stem.removeprefix("last-")


class StageKeys:
    """A key is ``SETTINGS-CODE-EPOCHS``. Trainings that differ in the last part alone are one course, of two lengths.

    Args:
        settings: The stage's config, as parsed.
        module: Made from it.
        runs: The DataModule.
        own_callbacks: Those of the config, in its order.
    """

    def __init__(self, settings: Namespace, module: Any, runs: Any, own_callbacks: list[Any]) -> None:
        self._root = Path(settings.trainer.default_root_dir)
        self._model = settings.model.as_dict()
        self._loading = {name: getattr(runs, name) for name in ("batch_size", "steps_per_epoch", "share")}
        if isinstance(module, BEDModule):
            self._loading = {"cases": runs.test_cases}
        # Earlier stages' results count by their content, and not by their place.
        for name in ("model", "inrs"):
            self._model.get("init_args", {}).pop(name, None)
        self._data = [settings.data.class_path, runs.identity]
        self._inputs = module.inputs(self._root)
        self._trainer = {
            name: value
            for name, value in settings.trainer.as_dict().items()
            if name not in _HARDWARE and value is not None
        }

        course = {name: value for name, value in self._trainer.items() if name not in _WATCHING}
        self._epochs = course.pop("max_epochs", "None")
        described = course.get("callbacks", [])
        described = described if isinstance(described, list) else [described]
        course["callbacks"] = [each for each, made in zip(described, own_callbacks) if not _only_watches(made)]
        course |= {name: settings.get(name) for name in ("optimizer", "lr_scheduler")}
        self._settings = self._digest(self._model, self._loading, course)
        self.key = f"{self._settings}-{code_version()}-{self._epochs}"

    def to_resume(self) -> Path | None:
        """The checkpoint of this training or, failing that, of the longest shorter one. Never one of other code."""
        if (own := checkpoint_path(self._root, self.key)).exists():
            return own
        wanted = self._epochs if isinstance(self._epochs, int) and self._epochs >= 0 else math.inf
        shorter = {
            int(epochs): path
            for path in self._root.glob(checkpoint_path(Path(), f"{self._settings}-{code_version()}-*").name)
            if (epochs := path.stem.split("-", 3)[3]).isdigit() and int(epochs) < wanted
        }
        return shorter[max(shorter)] if shorter else None

    def to_evaluate(self) -> Path | None:
        """The checkpoint of these settings, which other code or an earlier release may have made."""
        patterns = [self.key, f"{self._settings}-*-{self._epochs}"]
        for model, loading in ((self._model, self._loading), as_written_in_1_1(self._model, self._loading)):
            patterns.append(f"{self._digest(model, loading, self._trainer)}*")
        for pattern in patterns:
            if found := list(self._root.glob(checkpoint_path(Path(), pattern).name)):
                return max(found, key=lambda path: path.stat().st_mtime)
        return None

    def _digest(self, model: dict[str, Any], loading: dict[str, Any], trainer: dict[str, Any]) -> str:
        return digest(model, *self._data, loading, trainer, self._inputs)


def _only_watches(callback: Any) -> bool:
    """Any callback might change the training, so one that is not known must say that it does not."""
    return getattr(callback, "only_watches", isinstance(callback, _WATCHERS))
