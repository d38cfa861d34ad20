"""Train a neural operator, with or without the driving noise as an input: the paper's baselines."""

import copy
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.errors import InputError
from fnc_lightning.networks.expectation_maximisation import fit_mixture
from fnc_lightning.simulation.problem import DRIVING_NOISE
from fnc_lightning.surrogates.operator.fitting import untrained_operator, with_residual
from fnc_lightning.surrogates.scaling import affordable_runs
from fnc_lightning.surrogates.storage import load_surrogate, save_surrogate
from fnc_lightning.tasks.batches import Batch
from fnc_lightning.tasks.metrics import UnexplainedVariance
from fnc_lightning.tasks.task import Task

__all__ = ["OperatorModule"]


class OperatorModule(Task):
    """Regresses the solution on the input's principal components, which are what inference later varies.

    Args:
        network: The ``fno``, or the ``neural_spde``: an oracle that takes the solution's channels for snapshots in
            time, and those of the noise for successive increments.
        oracle: Give the network each run's ``driving_noise``.
        latent_size: At most this many principal components for the input functions, and as many for vectors.
        width: Hidden channels.
        modes: Frequencies of each sign along an axis.
        depth: Fourier layers, or Picard iterations.
        substeps: The Neural SPDE's time steps from one snapshot to the next.
        most_components: Of the prior's mixture; held-out runs choose how many. Inference slows with each.
        learning_rate: Adam's.
        decay: Let that fall along a cosine.
        patience: Epochs without improvement on held-out runs after which to stop.
    """

    surrogate: Any

    def __init__(
        self,
        network: Literal["fno", "neural_spde"] = "fno",
        oracle: bool = False,
        latent_size: int = 20,
        width: int = 16,
        modes: int = 4,
        depth: int = 3,
        substeps: int = 1,
        most_components: int = 128,
        learning_rate: float = 1e-2,
        decay: bool = True,
        patience: int | None = 8,
    ) -> None:
        super().__init__(patience)
        if min(latent_size, width, modes, depth, substeps, most_components) < 1:
            raise InputError("model: latent_size, width, modes, depth, substeps and most_components must be 1 or more.")
        self.save_hyperparameters()
        self.oracle = oracle
        self.latent_size = latent_size
        self.most_components = most_components
        self.learning_rate = learning_rate
        self.decay = decay
        self._network = {"kind": network, "width": width, "modes": modes, "depth": depth}
        self._network |= {"substeps": substeps} if network == "neural_spde" else {}
        self.unexplained = UnexplainedVariance()

    def start(self, folder: Path) -> None:
        """Fit all that needs no training loop: scalings, principal components and the prior."""
        runs = self.runs.ensemble
        training = self.runs.training
        surrogate = untrained_operator(runs, training, self.latent_size, self._network, self._driving_noise)
        latents, held_out = (
            surrogate.encode(runs.select(affordable_runs(each, *runs.fields.values())))
            for each in (training, self.runs.held_out)
        )
        surrogate.prior.base = fit_mixture(latents, held_out, self.most_components)
        save_surrogate(surrogate, folder, {"key": self.key})

    def build(self, folder: Path) -> None:
        self.surrogate = load_surrogate(folder).train().requires_grad_()

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.surrogate.parameters(), self.learning_rate, foreach=True)
        return self.with_decay(optimiser) if self.decay else optimiser

    def loss(self, batch: Batch, generator: torch.Generator) -> Tensor:
        outputs, values = self.surrogate.predict(batch.ensemble.select(batch.index), self._noise(batch))
        known = values.isfinite()
        errors = ((outputs - values.nan_to_num()) * known).square().sum((1, 2))
        # A mean within each run first, so that the gradient does not depend on how ranks share the runs.
        return (errors / known.sum((1, 2)).clamp(min=1)).mean()

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if len(batch.index):
            self.unexplained.update(*self.surrogate.predict(batch.ensemble.select(batch.index), self._noise(batch)))
        else:
            self.unexplained.update(*torch.zeros(2, 0, device=self.device))

    def held_out_score(self) -> Tensor:
        score = self.unexplained.compute()
        self.unexplained.reset()
        self.log(f"{'test' if self.trainer.testing else 'val'}/unexplained_variance", score.float())
        return score

    def predict_step(self, batch: Batch, batch_index: int) -> Tensor:
        """The operator's solutions in the data's own units after any transform, ``(runs, nodes, channels)``."""
        scaling = self.surrogate.scalings[SOLUTION]
        if not len(batch.index):
            return scaling.mean.new_zeros(0, *scaling.mean.shape)
        latents = self.surrogate.encode(batch.ensemble.select(batch.index))
        return scaling.mean + scaling.scale * self.surrogate.solve(latents, self._noise(batch))

    def export(self, folder: Path, notes: dict[str, Any]) -> None:
        if self.trainer.is_global_zero:
            # In a copy: the residual changes the buffers' shapes, and the checkpoints would no longer fit.
            result: Any = copy.deepcopy(self.surrogate).eval().requires_grad_(False)
            save_surrogate(
                with_residual(result, self.runs.ensemble, self.runs.training, self._driving_noise), folder, notes
            )

    def _noise(self, batch: Batch) -> Tensor | None:
        if self._driving_noise is None:
            return None
        if batch.ensemble is self.runs.ensemble:
            return self.surrogate.scaled_noise(self._driving_noise[batch.index])
        noises = []
        for case in batch.index:
            fresh = self.runs.cases.driving_noise(case)
            # Test cases that do not know their noise are the unseen runs.
            noises.append(self._driving_noise[self.runs.split.unseen[case]] if fresh is None else fresh)
        return self.surrogate.scaled_noise(np.stack(noises))

    @cached_property
    def _driving_noise(self) -> np.ndarray | None:
        """Of every run, for an oracle."""
        if not self.oracle:
            return None
        runs = self.runs.ensemble
        source = self.runs.path
        source = source[0] if isinstance(source, list) and len(source) == 1 else source
        needs = f"{runs.source}: an oracle needs one NetCDF file with a finite {DRIVING_NOISE} for each usable run"
        try:
            with nullcontext(source) if isinstance(source, xr.Dataset) else xr.open_dataset(source) as dataset:
                noise = dataset[DRIVING_NOISE].load()
        except (KeyError, OSError, TypeError, ValueError) as error:
            raise InputError(f"{needs}.") from error
        axes = runs.spaces[SOLUTION].point_dims
        if noise.shape[:1] != (len(runs),) or not np.isfinite(noise.values).all():
            raise InputError(f"{needs}; there are {len(runs)} such runs, and it has shape {noise.shape}.")
        return (noise.transpose(..., *axes) if set(axes) <= set(noise.dims) else noise).values
