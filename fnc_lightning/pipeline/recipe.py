"""A folder of stage configs, run one stage at a time through LightningCLI."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fnc_lightning.core.ensemble import Ensemble
from fnc_lightning.core.split import Split
from fnc_lightning.cores import has_spare_core
from fnc_lightning.devices import resolve_device
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.prepared import prepared_runs
from fnc_lightning.pipeline.configs import make_datamodule, merge, read_settings, stage_config, stage_layers
from fnc_lightning.surrogates.keys import RESULT, runs_identity
from fnc_lightning.tasks.energy_settings import as_used, flattened

if TYPE_CHECKING:
    import torch

__all__ = ["Recipe"]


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
        source: A user's files or dataset, in place of the DataModule's own.
        accelerator: ``auto``, ``cpu`` or ``gpu``.
    """

    configs: Path
    logs: Path
    preset: str = "full"
    data: Mapping[str, Any] = field(default_factory=dict)
    changes: Mapping[str, Any] = field(default_factory=dict)
    devices: int = 1
    seed: int = 0
    source: Any = None
    accelerator: str = "auto"

    @classmethod
    def for_problem(
        cls,
        configs: Path,
        out: str | Path,
        preset: str,
        settings: Any,
        devices: int,
        seed: int,
        accelerator: str = "auto",
    ) -> "Recipe":
        """With the simulated runs and all stages in the folder ``out``."""
        if Path(out).is_file():
            raise InputError(f"{out} is a file. Choose a folder.")
        data = {"folder": str(Path(out) / "runs")}
        return cls(configs, Path(out), preset, data, read_settings(settings), devices, seed, accelerator=accelerator)

    @cached_property
    def device(self) -> "torch.device":
        """What the stages compute on. Several devices that turn out to be CPUs draw a warning."""
        return resolve_device(self.accelerator, self.devices)

    @cached_property
    def runs(self) -> Any:
        """The DataModule, with its runs ready to be read."""
        runs = make_datamodule(self.config("ebm"))
        if self.source is not None:
            runs.path = self.source
            runs.adopt(*self.prepared)
        runs.prepare_data()
        return runs

    @cached_property
    def prepared(self) -> tuple[Ensemble, str]:
        """The runs and their identity. A user's own are read without Lightning, which is slow to import."""
        if self.source is None:
            return self.runs.ensemble, self.runs.identity
        as_read, runs = prepared_runs(self.source, self.request)
        return runs, runs_identity(as_read, self.request, self.seed)

    @property
    def request(self) -> dict[str, Any]:
        """Which of the runs' variables are what."""
        return (
            self.runs.request
            if self.source is None
            else {key: each for key, each in self.data.items() if key != "path"}
        )

    @property
    def split(self) -> Split:
        return Split.of(len(self.prepared[0]), self.seed, self.config("ebm")["data"]["init_args"].get("share", 1.0))

    def config(self, stage: str, changes: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """A stage's settings as they were written, less where and on what it runs."""
        config = merge(stage_config(self._path(stage), self.preset), *self._own_layers(stage, changes))
        config["trainer"].pop("default_root_dir", None)
        return config

    def config_in(self, root: Path, stage: str, changes: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What `Stage` is given, to run in the folder ``root`` on one device."""
        config = self.config(stage, changes)
        layers = [*stage_layers(self._path(stage), self.preset), *self._own_layers(stage, changes)]
        trainer = {"default_root_dir": str(root), "devices": 1}
        if self.accelerator != "auto" or config["trainer"].get("accelerator", "auto") == "auto":
            trainer["accelerator"] = self.device.type
        return merge(config, as_used(flattened(config), layers), {"trainer": trainer})

    def coupling_stages(self) -> list[str]:
        return [f"inr_{name}" for name, space in self.prepared[0].spaces.items() if space.domain.dims] + ["ebm"]

    def fit(self, stage: str, changes: Mapping[str, Any] | None = None, folder: Path | None = None) -> Path:
        """Train a stage, and return the folder of its result."""
        return self.run("fit", stage, changes, folder) / RESULT

    def fit_coupling(self) -> Path:
        """Train all its stages, and return the model's folder. INRs do not depend on each other."""
        first, *later = self.coupling_stages()
        with self.ahead("fit", later[0]) if later[0].startswith("inr") else nullcontext():
            self.fit(first)
        return [self.fit(stage) for stage in later][-1]

    def run(
        self, subcommand: str, stage: str, changes: Mapping[str, Any] | None = None, folder: Path | None = None
    ) -> Path:
        """Run a subcommand of LightningCLI, and return the stage's folder."""
        from fnc_lightning.tasks.ranks import run_on_ranks
        from fnc_lightning.tasks.stage import Stage

        root = folder or self.logs / stage
        config = self.config_in(root, stage, changes)
        if self.devices == 1:
            Stage({subcommand: config}, runs=self.runs)
        elif not Stage(config, run=False, runs=self.runs).finished:
            run_on_ranks(subcommand, merge(config, {"trainer": {"devices": self.devices}}), self.runs, root)
        return root

    @contextmanager
    def ahead(
        self, subcommand: str, stage: str, changes: Mapping[str, Any] | None = None, folder: Path | None = None
    ) -> Iterator[None]:
        """During the block, a spare core does the work of a later `run`."""
        from fnc_lightning.tasks.ranks import on_spare_core
        from fnc_lightning.tasks.stage import Stage

        root = folder or self.logs / stage
        config = self.config_in(root, stage, changes)
        on_one_cpu = self.devices == 1 and config["trainer"]["accelerator"] == "cpu"
        worth_it = on_one_cpu and has_spare_core() and not Stage(config, run=False, runs=self.runs).finished
        with on_spare_core(subcommand, config, self.runs, root) if worth_it else nullcontext():
            yield

    def _path(self, stage: str) -> Path:
        """Further parameter fields use the first one's config."""
        return self.configs / ("inr_parameter.yaml" if stage.startswith("inr_parameter") else f"{stage}.yaml")

    def _own_layers(self, stage: str, changes: Mapping[str, Any] | None) -> list[Mapping[str, Any]]:
        kind, _, name = stage.partition("_")
        own = {"seed_everything": self.seed, "data": {"init_args": {**self.data, "seed": self.seed}}}
        own |= {"model": {"init_args": {"field": name}}} if kind == "inr" else {}
        users = [self.changes.get(entry, {}) for entry in (kind, self._path(stage).stem, stage)]
        return [own, *users, changes or {}]
