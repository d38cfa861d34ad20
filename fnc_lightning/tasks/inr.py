"""Meta-learn one field's implicit neural representation, then encode every run."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import MeanMetric

from fnc_lightning.core.ensemble import SOLUTION, Field
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError
from fnc_lightning.surrogates.coupling.encoder import Encoder
from fnc_lightning.surrogates.coupling.pilots import choose, inr_optimiser, pilot_error, reconstruction_loss
from fnc_lightning.surrogates.scaling import Scaling, affordable_runs
from fnc_lightning.surrogates.storage import load_folder, save_folder
from fnc_lightning.tasks.batches import Batch, Batches
from fnc_lightning.tasks.metrics import UnexplainedVariance
from fnc_lightning.tasks.task import Task

__all__ = ["INRModule", "load_encoder"]

_CODED_POINTS = 1024  # A few dozen numbers are well determined by this many points of a larger field.
_SCORED_VALUES = 65_536  # After each epoch. More would take longer than the epoch.
_VALUES_AT_ONCE = 32_768
_SPACE = "space."  # Before the names of its arrays, among the weights.


def load_encoder(folder: Path, space: Space) -> tuple[Encoder, Tensor]:
    """What an `INRModule` saved: its encoder and, once it is trained, every run's code."""
    manifest, tensors = load_folder(folder)
    encoder = Encoder(space, **manifest["settings"])
    codes = tensors.pop("codes", torch.empty(0))
    encoder.load_state_dict({name: each for name, each in tensors.items() if not name.startswith(_SPACE)})
    return encoder, codes


class INRModule(Task):
    """A shift-modulated SIREN, trained through the gradient steps that find each run's code.

    Args:
        field: ``solution``, ``parameter``, or ``parameter_2`` and so on where parameters have different points.
        latent_size: Of a code. By default, short pilot trainings choose it.
        bandwidth: How fine the first layer's features start out. By default, the pilots choose it.
        width: Units in a layer.
        depth: Number of sine layers.
        frequency: The SIREN's omega_0.
        inner_steps: Gradient steps that find a code.
        inner_rate: Their rate. By default they are Gauss-Newton steps with learned rates.
        centre: Fit deviations from the mean field, and not the values themselves in [0, 1].
        learning_rate: Of the outer steps, for the network. The inner steps' learned rates move at three times that.
        decay: Whether that rate warms up and then decays along a cosine.
        points: At most this many of a run's points are used in a step.
        pilot_steps: In each pilot.
        patience: Epochs without improvement on held-out runs after which to stop.
    """

    enough = 2e-4

    def __init__(
        self,
        field: str = SOLUTION,
        latent_size: int | None = None,
        bandwidth: float | None = None,
        width: int = 64,
        depth: int = 3,
        frequency: float = 10.0,
        inner_steps: int = 3,
        inner_rate: float | None = None,
        centre: bool = True,
        learning_rate: float = 3e-3,
        decay: bool = True,
        points: int = 256,
        pilot_steps: int = 120,
        patience: int | None = 8,
    ) -> None:
        super().__init__(patience)
        self.save_hyperparameters()
        self.field = field
        self.latent_size = latent_size
        self.bandwidth = bandwidth
        self.centre = centre
        self.learning_rate = learning_rate
        self.decay = decay
        self.points = points
        self.pilot_steps = pilot_steps
        self._siren: dict[str, Any] = {"width": width, "depth": depth, "frequency": frequency}
        self._siren |= {"inner_steps": inner_steps, "inner_rate": inner_rate}
        self.unexplained = UnexplainedVariance()
        self.relative_error = MeanMetric(nan_strategy="ignore")

    def start(self, folder: Path) -> None:
        """Fit the scaling and run the pilots."""
        field = self._field()
        scaling = Scaling.fit(field, self.runs.training).to(self.trainer.strategy.root_device)
        held_out = field.select(self.runs.held_out[:64])

        def error(size: int, bandwidth: float) -> float:
            batches = Batches(
                self.runs.training, 8 * max(1, min(6, 256 // field.values.shape[1])), 0, 1, self.pilot_steps
            )
            encoder = self._untrained(scaling, size, bandwidth)
            return pilot_error(encoder, map(field.select, batches), self.pilot_steps, held_out, self.learning_rate)

        known = float(np.isfinite(held_out.values).sum((1, 2)).mean())
        cells = float(scaling.interpolator.cells.max())
        encoder = self._untrained(
            scaling, *choose(error, len(self.runs.training), known, cells, self.latent_size, self.bandwidth)
        )
        save_folder(folder, {"notes": {"key": self.key}, "settings": encoder.settings()}, encoder.state_dict())

    def build(self, folder: Path) -> None:
        manifest, tensors = load_folder(folder)
        arrays = {name.removeprefix(_SPACE): each.numpy() for name, each in tensors.items() if name.startswith(_SPACE)}
        self.encoder, _ = load_encoder(folder, Space.from_state(manifest["space"], arrays))

    def read_start(self, folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """With the field's space, which an encoder's folder lacks."""
        manifest, tensors = load_folder(folder)
        manifest["space"], arrays = self._field().space.to_state()
        return manifest, tensors | {_SPACE + name: torch.from_numpy(array.copy()) for name, array in arrays.items()}

    def configure_optimizers(self) -> Any:
        optimiser = inr_optimiser(self.encoder, self.learning_rate, self.fused)
        return self.with_decay(optimiser) if self.decay else optimiser

    def loss(self, batch: Batch, generator: torch.Generator) -> Tensor:
        with self._in_float32():
            return reconstruction_loss(self.encoder, batch.field(self.field), self.points, generator)

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if self.trainer.state.fn == "fit":
            points = min(self._field().values.shape[1], _CODED_POINTS)
            batch = replace(
                batch, index=batch.index[np.isin(batch.index, self.runs.held_out[: _SCORED_VALUES // points])]
            )
        with self._in_float32():
            for field in self._pieces(batch):
                self._score(field)

    def _score(self, field: Field) -> None:
        scaling = self.encoder.scaling
        some = np.sort(np.random.default_rng(0).permutation(field.values.shape[1])[:_CODED_POINTS])
        points, values = scaling.scaled(field, some)
        fitted = self.encoder.decode(self.encoder.encode(points, values), points)
        self.unexplained.update(fitted, values)
        norms = (
            torch.as_tensor(field.space.to_model(field.values[:, some]), device=self.device)
            .double()
            .square()
            .nansum((1, 2))
        )
        errors = ((fitted - values) * scaling.scale).square().nansum((1, 2))
        self.relative_error.update((errors / norms).nan_to_num(posinf=torch.nan).float())

    def held_out_score(self) -> Tensor:
        score = self.unexplained.compute()
        relative = self.relative_error.compute()
        self.unexplained.reset()
        self.relative_error.reset()
        stage = "test" if self.trainer.testing else "val"
        self.log_dict({f"{stage}/unexplained_variance": score.float(), f"{stage}/relative_error": relative})
        self.notes["relative_error"] = float(relative)
        return score

    def predict_step(self, batch: Batch, batch_index: int) -> Tensor:
        """The runs' codes."""
        with self._in_float32():
            return torch.cat([self.encoder.encode(*self.encoder.scaling.scaled(each)) for each in self._pieces(batch)])

    def export(self, folder: Path, notes: dict[str, Any]) -> None:
        codes = self.predict_all(self.runs.predict_dataloader())
        if self.trainer.is_global_zero:
            notes = notes | {"runs": self.runs.identity, "field": self.field}
            manifest = {"notes": notes, "settings": self.encoder.settings()}
            save_folder(folder, manifest, self.encoder.state_dict() | {"codes": codes})

    def _pieces(self, batch: Batch) -> Iterator[Field]:
        """Few enough runs at a time that memory does not grow with the batch. An empty batch is one piece."""
        field = batch.ensemble.fields[self.field]
        size = max(1, _VALUES_AT_ONCE // field.values[0].size)
        return (field.select(batch.index[start : start + size]) for start in range(0, max(len(batch.index), 1), size))

    def _in_float32(self) -> torch.autocast:
        """Under mixed precision too: a sine's phase and the Gauss-Newton matrix need more than three digits."""
        return torch.autocast("cuda" if self.device.type == "cuda" else "cpu", enabled=False)

    def _field(self) -> Field:
        fields = {name: field for name, field in self.runs.ensemble.fields.items() if field.space.domain.dims}
        if self.field not in fields:
            raise InputError(f"{self.runs.ensemble.source} has no function {self.field!r}; it has {', '.join(fields)}.")
        return fields[self.field]

    def _untrained(self, scaling: Scaling, size: int, bandwidth: float) -> Encoder:
        torch.manual_seed(self.runs.seed)
        encoder = Encoder(
            scaling.space, {"latent_size": size, "bandwidth": bandwidth, **self._siren}, self.centre, _CODED_POINTS
        )
        encoder.scaling = scaling
        if not self.centre:
            field = self._field()
            values = field.space.to_model(field.values[affordable_runs(self.runs.training, field)])
            encoder.low = torch.from_numpy(np.nanmin(values, (0, 1))).double()
            encoder.span = (torch.from_numpy(np.nanmax(values, (0, 1))) - encoder.low).clamp(min=1e-30)
        return encoder.to(scaling.mean.device)
