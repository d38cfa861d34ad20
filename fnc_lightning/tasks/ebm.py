"""Learn the joint distribution of all fields' codes, which completes the coupling."""

from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor
from torchmetrics import MeanMetric

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.errors import InputError
from fnc_lightning.networks import losses
from fnc_lightning.networks.expectation_maximisation import fit_mixture
from fnc_lightning.surrogates.coupling.blur import Blur, Ladder
from fnc_lightning.surrogates.coupling.code_map_fitting import fit_code_map
from fnc_lightning.surrogates.coupling.encoder import Encoder
from fnc_lightning.surrogates.coupling.model import Coupling
from fnc_lightning.surrogates.keys import RESULT, made_with
from fnc_lightning.surrogates.scaling import Scaling
from fnc_lightning.surrogates.storage import MANIFEST, load_surrogate, read_manifest, save_surrogate
from fnc_lightning.tasks.batches import Batch
from fnc_lightning.tasks.inr import load_encoder
from fnc_lightning.tasks.task import Task

__all__ = ["EBMModule"]

_NORMALISING_DRAWS = 8192
_LANGEVIN_STEPS = 10
_SHARING = 64  # Negatives that a whole batch shares are this many times as many.
_SINKING = 0.05  # Pulls the runs down to the gated network's floor, so that no hole can be much deeper than they lie.
# Factors on the rate and on an epoch's steps, where negatives come from the mixture. That has the runs' own means and
# covariances, so the correction starts on a plateau, which a low rate does not leave before patience ends.
_RATE_FACTORS, _EPOCH_FACTORS = {"mixture": 10, "gated": 3}, {"mixture": 3, "gated": 5}


class EBMModule(Task):
    """A joint energy-based model over the codes that the INR stages left in neighbouring folders.

    Args:
        energy: A Gaussian ``mixture`` with a learned correction, or the paper's ``gated`` network.
        objective: What trains the network.
        perturbation: The variance t of the objective's Gaussian noise. Without it, energy discrepancy draws its
            negatives from the mixture, and the other objectives choose t on held-out runs.
        negatives: M, for energy discrepancy. Of the mixture's draws, a batch shares 64 times as many.
        stabiliser: w, for energy discrepancy.
        most_components: Of the mixture; held-out runs choose how many.
        whiten: Decorrelate the codes, and not only standardise each entry.
        shear_steps: For the coupling layer, which predicts the hidden codes from the solution's; 0 for none.
        residual: Model what the INRs miss, in the likelihood and in the predicted spread.
        learning_rate: Adam's. It is raised for the mixture's draws, whose gradients are less noisy.
        decay: The factor by which that falls in an epoch. By default it follows a cosine.
        patience: Epochs without improvement on held-out runs after which to stop.
    """

    coupling: Any

    def __init__(
        self,
        energy: Literal["mixture", "gated"] = "mixture",
        objective: Literal["energy_discrepancy", "contrastive_divergence", "score_matching"] = "energy_discrepancy",
        perturbation: float | None = None,
        negatives: int = 4,
        stabiliser: float = 1.0,
        most_components: int = 128,
        whiten: bool = True,
        shear_steps: int = 3000,
        residual: bool = True,
        learning_rate: float = 1e-3,
        decay: float | None = None,
        patience: int | None = 3,
    ) -> None:
        super().__init__(patience)
        self.energy, self.objective, self.perturbation = energy, objective, perturbation
        self.negatives, self.stabiliser, self.most_components = negatives, stabiliser, most_components
        self.whiten, self.shear_steps, self.residual = whiten, shear_steps, residual
        # The blur needs whitened latents.
        self._by_reference = objective == "energy_discrepancy" and not perturbation and (whiten or energy == "mixture")
        self._blurs = self._by_reference and energy == "gated"
        self.learning_rate, self.decay = learning_rate, decay
        self.held_out_loss = MeanMetric()

    def inputs(self, root: Path) -> list[Any]:
        return [read_manifest(path.parent)["sha256"] for path in sorted(root.parent.glob(f"inr_*/{RESULT}/{MANIFEST}"))]

    def start(self, folder: Path) -> None:
        """Fit all that needs no training loop: the code map, the mixture and the residual."""
        runs, training, held_out = self.runs.ensemble, self.runs.training, self.runs.held_out
        encoders, codes = self._encoded()
        code_map = fit_code_map(
            codes[training], codes[held_out], encoders[SOLUTION].size, self.whiten, self.shear_steps
        )
        latents = code_map(codes)
        size, read = latents.shape[1], len(code_map.slope)
        base = fit_mixture(latents[training], latents[held_out], self.most_components)
        energy: dict[str, Any] = {"kind": self.energy, "size": size, "components": len(base)}
        if self.energy == "gated":
            energy |= {"split": read if read < size else size // 2, "confined": self.whiten}

        coupling = Coupling(
            runs.spaces, {name: each.settings() for name, each in encoders.items()}, code_map.settings(), energy
        )
        coupling.code_map, coupling.prior.base = code_map, base
        for name, encoder in encoders.items():
            coupling.set_encoder(name, encoder)
        if self.residual:
            coupling.fit_residual(runs, training, latents)
        if self._blurs:
            coupling.prior.base = Blur.of(coupling, latents[training]).of_mixture(base)
        save_surrogate(coupling, folder, {"key": self.key})

    def setup(self, stage: str) -> None:
        if hasattr(self, "coupling"):
            return
        self.coupling = load_surrogate(self.root / "start")
        self.coupling.train().prior.requires_grad_()
        self.latents = self.coupling.code_map(self._encoded()[1])
        self.variance = 0.0 if self._by_reference else self.perturbation or self._choose_perturbation()
        if self._blurs:
            self._blur = Blur.of(self.coupling, self.latents[self.runs.training])
        if self._by_reference and self.runs.steps_per_epoch:
            self.runs.steps_per_epoch *= _EPOCH_FACTORS[self.energy]

    def configure_optimizers(self) -> Any:
        factor, memory = (_RATE_FACTORS[self.energy], 0.99) if self._by_reference else (1, 0.999)
        rate = factor * self.learning_rate
        optimiser = torch.optim.Adam(self.coupling.prior.parameters(), rate, (0.9, memory), fused=self.fused)
        if self.decay:
            return [optimiser], [torch.optim.lr_scheduler.ExponentialLR(optimiser, self.decay)]
        return self.with_decay(optimiser)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._blurs:  # One draw in a hole of the energy can give a huge gradient.
            torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)

    @cached_property
    def _ladder(self) -> Ladder:
        """Made at its first use, when the mixture is on its device."""
        return Ladder(self.coupling.prior.base)

    def on_train_start(self) -> None:
        if self.energy == "mixture" and self.global_step == 0:
            self.remember(float(self._log_loss()), -1)  # The correction must beat the mixture alone.

    def loss(self, batch: Batch, generator: torch.Generator) -> Tensor:
        return self._losses(batch, generator).mean()

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if len(batch.index):
            self.held_out_loss.update(self._losses(batch, torch.Generator().manual_seed(batch_index)))
        else:
            self.held_out_loss.update(0.0, weight=0.0)

    def held_out_score(self) -> Tensor:
        loss = self.held_out_loss.compute()
        self.held_out_loss.reset()
        self.log("test/loss" if self.trainer.testing else "val/loss", loss)
        return self._log_loss() if self.energy == "mixture" and not self.trainer.testing else loss

    def predict_step(self, batch: Batch, batch_index: int) -> Tensor:
        """The runs' energies."""
        return self.coupling.prior(self._latents(batch))

    def export(self, folder: Path, notes: dict[str, Any]) -> None:
        if self.trainer.is_global_zero:
            save_surrogate(self.coupling, folder, notes | {"perturbation": self.variance})

    def _latents(self, batch: Batch) -> Tensor:
        if batch.ensemble is self.runs.ensemble:
            return self.latents[batch.index].to(self.device)
        return self.coupling.encode(batch.ensemble.select(batch.index))

    def _losses(self, batch: Batch, generator: torch.Generator) -> Tensor:
        latents, prior = self._latents(batch), self.coupling.prior
        if self._by_reference:
            return self._reference_losses(latents, generator)
        if self.objective == "energy_discrepancy":
            noise = self._noise(latents, self.negatives + 1, generator)
            return losses.energy_discrepancy(prior, latents, noise, self.variance, self.stabiliser)
        noise = self._noise(latents, _LANGEVIN_STEPS if self.objective == "contrastive_divergence" else 1, generator)
        return getattr(losses, self.objective)(prior, latents, noise, self.variance)

    def _reference_losses(self, latents: Tensor, generator: torch.Generator) -> Tensor:
        prior = self.coupling.prior
        reference = self._ladder.mixture if self._blurs else prior.base
        draws = reference.sample(_SHARING * self.negatives, generator)
        if not self._blurs:
            levels = prior.correction(torch.cat([latents, draws]))
            return losses.reference_discrepancy(levels[: len(latents)], levels[len(latents) :], self.stabiliser)
        blurred = self._blur(latents, self._noise(latents, 1, generator)[:, 0])
        points = torch.cat([blurred, draws])
        energies = prior(points)
        levels = energies + self._ladder.log_prob(points)
        heights = energies[: len(latents)] - blurred.square().sum(1) / 2
        return (
            losses.reference_discrepancy(levels[: len(latents)], levels[len(latents) :], self.stabiliser)
            + _SINKING * heights
        )

    def _noise(self, latents: Tensor, draws: int, generator: torch.Generator) -> Tensor:
        """Drawn for the whole batch and dealt out like it, so that the number of ranks does not matter."""
        ranks = self.trainer.world_size
        noise = torch.randn(len(latents) * ranks, draws, latents.shape[1], generator=generator)
        return noise[self.global_rank :: ranks].to(self.device)

    @torch.no_grad()
    def _log_loss(self) -> Tensor:
        """The held-out negative log-likelihood, normalised by importance sampling from the mixture."""
        prior = self.coupling.prior
        draws = prior.base.sample(_NORMALISING_DRAWS, torch.Generator(self.device).manual_seed(0))
        return (
            prior(self.latents[self.runs.held_out].to(self.device)).mean()
            + (-prior.correction(draws)).exp().mean().log()
        )

    @torch.no_grad()
    def _choose_perturbation(self) -> float:
        """The largest variance at which the mixture still mistakes some perturbed held-out runs for real ones."""
        latents, base = self.latents[self.runs.held_out], self.coupling.prior.base
        noise = torch.randn(latents.shape, generator=torch.Generator().manual_seed(0))
        for variance in (0.5**power for power in range(20)):
            if (base.log_prob(latents) - base.log_prob(latents + (2 * variance) ** 0.5 * noise)).median() < 3:
                break
        return variance

    def _encoded(self) -> tuple[dict[str, Encoder], Tensor]:
        """Every field's encoder, and the runs' joint codes."""
        encoders, codes = {}, []
        for name, field in self.runs.ensemble.fields.items():
            if field.space.domain.dims:
                folder = self.root.parent / f"inr_{name}" / RESULT
                if made_with(folder) is None or read_manifest(folder)["notes"]["runs"] != self.runs.identity:
                    raise InputError(
                        f"{folder} holds no INR of these runs. Fit inr_{name}.yaml first, with the same data settings."
                    )
                encoders[name], own = load_encoder(folder, field.space)
            else:
                encoders[name] = Encoder(field.space)
                started = hasattr(self, "coupling")
                encoders[name].scaling = (
                    self.coupling.scalings[name] if started else Scaling.fit(field, self.runs.training)
                )
                own = encoders[name].encode(*encoders[name].scaling.scaled(field))
            codes.append(own)
        return encoders, torch.cat(codes, 1)
