"""A folder of stage configs, run one stage at a time through LightningCLI."""

import ctypes
import signal
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from fnc_lightning.errors import InputError
from fnc_lightning.io.atomic import write_json, write_netcdf
from fnc_lightning.pipeline.configs import make_datamodule, merge, read_settings, stage_config
from fnc_lightning.tasks.datamodules import EnsembleDataModule
from fnc_lightning.tasks.stage import Stage
from fnc_lightning.tasks.task import RESULT

__all__ = ["Recipe"]

_PR_SET_PDEATHSIG = 1


@dataclass
class Recipe:
    """How a set of runs is trained on. A stage that is finished is not run again, and one that was cut short resumes.

    Attributes:
        configs: The folder of configs.
        logs: Where each stage gets a folder for its checkpoints, TensorBoard logs and result.
        preset: Applied to every config.
        data: Arguments of the DataModule, in every stage.
        changes: More settings, by a stage's kind (``inr``) or name (``inr_solution``), as in a preset.
        devices: Processes of DDP, or GPUs where there are any.
        seed: Of everything.
        dataset: Runs in memory, in place of the DataModule's file.
    """

    configs: Path
    logs: Path
    preset: str = "full"
    data: Mapping[str, Any] = field(default_factory=dict)
    changes: Mapping[str, Any] = field(default_factory=dict)
    devices: int = 1
    seed: int = 0
    dataset: Any = None

    @classmethod
    def for_problem(
        cls, configs: Path, out: str | Path, preset: str, settings: Any, devices: int, seed: int
    ) -> "Recipe":
        """With the simulated runs and all stages in the folder ``out``."""
        if Path(out).is_file():
            raise InputError(f"{out} is a file. Choose a folder.")
        return cls(
            configs, Path(out), preset, {"folder": str(Path(out) / "runs")}, read_settings(settings), devices, seed
        )

    @cached_property
    def runs(self) -> EnsembleDataModule:
        """The DataModule, with its runs ready to be read."""
        runs = make_datamodule(self.config("ebm"))
        if self.dataset is not None:
            runs.path = self.dataset
        runs.prepare_data()
        return runs

    def config(self, stage: str, changes: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """A stage's settings, less where and on what it runs. Further parameter fields use the first one's."""
        kind, _, name = stage.partition("_")
        path = self.configs / ("inr_parameter.yaml" if name.startswith("parameter") else f"{stage}.yaml")
        own = {"seed_everything": self.seed, "data": {"init_args": {**self.data, "seed": self.seed}}}
        own |= {"model": {"init_args": {"field": name}}} if kind == "inr" else {}
        users = [self.changes.get(entry, {}) for entry in (kind, path.stem, stage)]
        config = merge(stage_config(path, self.preset), own, *users, changes or {})
        config["trainer"].pop("default_root_dir", None)
        return config

    def coupling_stages(self) -> list[str]:
        return [f"inr_{name}" for name, space in self.runs.ensemble.spaces.items() if space.domain.dims] + ["ebm"]

    def fit(self, stage: str, changes: Mapping[str, Any] | None = None, folder: Path | None = None) -> Path:
        """Train a stage, and return the folder of its result."""
        return self.run("fit", stage, changes, folder) / RESULT

    def run(
        self, subcommand: str, stage: str, changes: Mapping[str, Any] | None = None, folder: Path | None = None
    ) -> Path:
        """Run a subcommand of LightningCLI, and return the stage's folder."""
        root = folder or self.logs / stage
        config = merge(self.config(stage, changes), {"trainer": {"default_root_dir": str(root), "devices": 1}})
        if self.devices == 1:
            Stage({subcommand: config}, runs=self.runs)
        elif not Stage(config, run=False, runs=self.runs).finished:
            self._run_on_ranks(subcommand, merge(config, {"trainer": {"devices": self.devices}}), root)
        return root

    def _run_on_ranks(self, subcommand: str, config: dict[str, Any], root: Path) -> None:
        """DDP starts its ranks by running the command again, so the stage gets a command of its own."""
        if self.dataset is not None:
            config["data"]["init_args"]["path"] = str(self.logs / "runs.nc")
            write_netcdf(self.logs / "runs.nc", self.dataset)
        write_json(root / "request.json", config)
        command = [sys.executable, "-P", "-m", "fnc_lightning", subcommand, "--config", str(root / "request.json")]
        linux = sys.platform == "linux"
        if status := subprocess.run(command, check=False, preexec_fn=_die_with_parent if linux else None).returncode:
            raise InputError(f"The stage in {root} failed with status {status}. The same command resumes it.")


def _die_with_parent() -> None:
    """Ranks that outlived a killed command would write into the folders of the one that resumes it."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
