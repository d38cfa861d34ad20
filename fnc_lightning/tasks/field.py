"""Train the neural field by maximum likelihood."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import MeanMetric

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.errors import InputError
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.field.fitting import field_losses, untrained_field
from fnc_lightning.surrogates.field.own_error import measure_own_error
from fnc_lightning.surrogates.storage import load_surrogate, save_surrogate
from fnc_lightning.tasks.batches import Batch
from fnc_lightning.tasks.task import Task

__all__ = ["FieldModule"]

_SCORED_SUBSETS = 4  # Of points, for each held-out run.


class FieldModule(Task):
    """The distribution of the solution at any points, given a run's hidden numbers and conditions.

    Args:
        width: Units in a layer.
        depth: Gated layers.
        components: Of the mixture. By default 3, or up to 8 where a run has few values, which makes them cheap.
        rank: Learned factors of each component.
        basis_size: Factors that come from the runs' leading residual components.
        least_spread: Of each value, as a share of what a linear trend leaves.
        points: At most this many of a run's points are used in a step; fewer where each has a series.
        learning_rate: AdamW's. It warms up, and then decays along a cosine.
        weight_decay: AdamW's.
        patience: Epochs without improvement on held-out runs after which to stop.
    """

    surrogate: Any

    def __init__(
        self,
        width: int = 64,
        depth: int = 4,
        components: int | None = None,
        rank: int = 4,
        basis_size: int = 12,
        least_spread: float = 0.05,
        points: int = 24,
        learning_rate: float = 5e-3,
        weight_decay: float = 0.1,
        patience: int | None = 4,
    ) -> None:
        super().__init__(patience)
        if (
            min(width, depth, 1 if components is None else components, rank, basis_size, points) < 1
            or least_spread <= 0
        ):
            raise InputError("model: the field's sizes must be 1 or more, and least_spread above zero.")
        self.save_hyperparameters()
        self.components = components
        self.points = points
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self._network = {"width": width, "depth": depth, "rank": rank, "basis_size": basis_size}
        self._network["least_spread"] = least_spread  # type: ignore[assignment]
        self.held_out_loss = MeanMetric()

    def start(self, folder: Path) -> None:
        values = self.runs.ensemble.fields[SOLUTION].values[0].size
        network = self._network | {"components": self.components or min(max(32 // values, 3), 8)}
        save_surrogate(untrained_field(self.runs.ensemble, self.runs.training, network), folder, {"key": self.key})

    def build(self, folder: Path) -> None:
        self.surrogate = load_surrogate(folder).train().requires_grad_()

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.AdamW(
            self.surrogate.parameters(),
            self.learning_rate,
            (0.9, 0.99),
            weight_decay=self.weight_decay,
            fused=self.fused,
        )
        return self.with_decay(optimiser)

    def loss(self, batch: Batch, generator: torch.Generator) -> Tensor:
        return self._losses(batch, generator).mean()

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if not len(batch.index):
            self.held_out_loss.update(0.0, weight=0.0)
            return
        for subset in range(_SCORED_SUBSETS):
            self.held_out_loss.update(
                self._losses(batch, torch.Generator().manual_seed(_SCORED_SUBSETS * batch_index + subset))
            )

    def held_out_score(self) -> Tensor:
        loss = self.held_out_loss.compute()
        self.held_out_loss.reset()
        self.log("test/loss" if self.trainer.testing else "val/loss", loss)
        return loss

    def predict_step(self, batch: Batch, batch_index: int) -> Tensor:
        """The field's means for the runs' codes, after any transform, ``(runs, nodes, channels)``."""
        scaling = self.surrogate.scalings[SOLUTION]
        if not len(batch.index):
            return scaling.mean.new_zeros(0, *scaling.mean.shape)
        inputs = self.surrogate.inputs_of(batch.ensemble.select(batch.index))
        predictions = (
            self.surrogate.at_nodes(nodes, inputs)
            for nodes in torch.arange(len(scaling.mean), device=self.device).split(512)
        )
        mean = torch.cat([(each.log_weights.exp()[..., None] * each.mean).sum(1) for each in predictions], 1)
        return scaling.mean + scaling.scale * mean.view(len(inputs), *scaling.mean.shape)

    def export(self, folder: Path, notes: dict[str, Any]) -> None:
        if self.trainer.is_global_zero:
            # In a copy: it gains the runs, and the checkpoints would not fit that.
            result = copy.deepcopy(self.surrogate).eval().requires_grad_(False).cpu()
            split = self.runs.split
            result.bank = Bank.of_runs(
                result.scalings, self.runs.ensemble, np.r_[split.training, split.held_out], split.unseen
            )
            notes = notes | measure_own_error(result, self.runs.ensemble, split)
            save_surrogate(result, folder, notes)

    def _losses(self, batch: Batch, generator: torch.Generator) -> Tensor:
        channels = self.surrogate.spaces[SOLUTION].model_channels
        points = max(2, round(self.points / channels**0.5))
        # Also under mixed precision: a Cholesky factor needs more than three digits.
        with torch.autocast("cuda" if self.device.type == "cuda" else "cpu", enabled=False):
            return field_losses(self.surrogate, batch.ensemble.select(batch.index), points, generator)
