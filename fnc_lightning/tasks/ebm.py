"""Learn the joint distribution of all fields' codes, which completes the coupling."""

from collections.abc import Mapping
from contextlib import suppress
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
from fnc_lightning.tasks.energy_settings import default_rate, draws_from_mixture
from fnc_lightning.tasks.inr import load_encoder
from fnc_lightning.tasks.task import FAST_DEV_RUN, Task

__all__ = ["EBMModule"]

_NORMALISING_DRAWS = 8192
_LANGEVIN_STEPS = 10
_SHARING = 64  # Negatives that a whole batch shares are this many times as many.
_SINKING = 0.05  # Pulls the runs down to the gated network's floor, so that no hole can be much deeper than they lie.


class EBMModule(Task):
    """A joint energy-based model over the codes of trained INRs.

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
        learning_rate: Adam's. By default 0.01 for the mixture's correction, 0.003 for the gated energy, and 0.001
            where negatives are not drawn from the mixture.
        decay: The factor by which that falls in an epoch. By default it follows a cosine.
        patience: Epochs without improvement on held-out runs after which to stop.
        inrs: By field, the folder of its `INRModule`: that trainer's ``default_root_dir``, or the ``result`` in it.
            By default ``inr_FIELD``, beside this trainer's own.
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
        learning_rate: float | None = None,
        decay: float | None = None,
        patience: int | None = 3,
        inrs: dict[str, str] | None = None,
    ) -> None:
        super().__init__(patience)
        if inrs is not None and not isinstance(inrs, Mapping):
            raise InputError(f"inrs is {inrs!r}, but must give a folder by field, as in {{'solution': FOLDER}}.")
        inrs = inrs and {name: str(folder) for name, folder in inrs.items()}  # Safe loading refuses a Path.
        kind = {"energy": energy, "objective": objective, "perturbation": perturbation, "whiten": whiten}
        learning_rate = default_rate(kind) if learning_rate is None else learning_rate
        self.save_hyperparameters()
        self.energy = energy
        self.objective = objective
        self.perturbation = perturbation
        self.negatives = negatives
        self.stabiliser = stabiliser
        self.most_components = most_components
        self.whiten = whiten
        self.shear_steps = shear_steps
        self.residual = residual
        self.learning_rate = learning_rate
        self.decay = decay
        self.inrs = inrs or {}
        self._draws_from_mixture = draws_from_mixture(kind)
        self._blurs = self._draws_from_mixture and energy == "gated"
        self.held_out_loss = MeanMetric()

    def inputs(self, root: Path) -> list[Any]:
        beside = {path.name.removeprefix("inr_") for path in root.parent.glob("inr_*")}
        folders = [self._inr_folder(name, root) for name in sorted(beside | set(self.inrs))]
        return [read_manifest(folder)["sha256"] for folder in folders if (folder / MANIFEST).is_file()]

    def start(self, folder: Path) -> None:
        """Fit all that needs no training loop: the code map, the mixture and the residual."""
        runs = self.runs.ensemble
        training = self.runs.training
        held_out = self.runs.held_out
        encoders, codes = self._encoded()
        code_map = fit_code_map(
            codes[training], codes[held_out], encoders[SOLUTION].size, self.whiten, self.shear_steps
        )
        latents = code_map(codes)
        size = latents.shape[1]
        solution_size = len(code_map.slope)
        base = fit_mixture(latents[training], latents[held_out], self.most_components)
        energy: dict[str, Any] = {"kind": self.energy, "size": size, "components": len(base)}
        if self.energy == "gated":
            energy |= {"split": solution_size if solution_size < size else size // 2, "confined": self.whiten}

        coupling = Coupling(
            runs.spaces, {name: each.settings() for name, each in encoders.items()}, code_map.settings(), energy
        )
        coupling.code_map = code_map
        coupling.prior.base = base
        for name, encoder in encoders.items():
            coupling.set_encoder(name, encoder)
        if self.residual:
            coupling.fit_residual(runs, training, latents)
        if self._blurs:
            coupling.prior.base = Blur.of(coupling, latents[training]).of_mixture(base)
        save_surrogate(coupling, folder, {"key": self.key})

    def build(self, folder: Path) -> None:
        self.coupling = load_surrogate(folder)
        self.coupling.train().prior.requires_grad_()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.coupling.cpu()  # Lightning moves it afterwards.
        self.latents = self._all_latents()
        self.variance = 0.0 if self._draws_from_mixture else self.perturbation or self._choose_perturbation()
        self._ladder: Ladder | None = None
        if self._blurs:
            self._blur = Blur.of(self.coupling, self.latents[self.runs.training])

    def configure_optimizers(self) -> Any:
        betas = (0.9, 0.99 if self._draws_from_mixture else 0.999)
        optimiser = torch.optim.Adam(self.coupling.prior.parameters(), self.learning_rate, betas, fused=self.fused)
        if self.decay:
            return [optimiser], [torch.optim.lr_scheduler.ExponentialLR(optimiser, self.decay)]
        return self.with_decay(optimiser)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._blurs:  # One draw in a hole of the energy can give a huge gradient.
            torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)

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
        latents = self._latents(batch)
        prior = self.coupling.prior
        if self._draws_from_mixture:
            return self._reference_losses(latents, generator)
        if self.objective == "energy_discrepancy":
            noise = self._noise(latents, self.negatives + 1, generator)
            return losses.energy_discrepancy(prior, latents, noise, self.variance, self.stabiliser)
        noise = self._noise(latents, _LANGEVIN_STEPS if self.objective == "contrastive_divergence" else 1, generator)
        return getattr(losses, self.objective)(prior, latents, noise, self.variance)

    def _reference_losses(self, latents: Tensor, generator: torch.Generator) -> Tensor:
        prior = self.coupling.prior
        if not self._blurs:
            draws = prior.base.sample(_SHARING * self.negatives, generator)
            levels = prior.correction(torch.cat([latents, draws]))
            return losses.reference_discrepancy(levels[: len(latents)], levels[len(latents) :], self.stabiliser)
        if self._ladder is None:  # Made at its first use, when the mixture is on its device.
            self._ladder = Ladder(prior.base)
        draws = self._ladder.mixture.sample(_SHARING * self.negatives, generator)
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
        latents = self.latents[self.runs.held_out]
        base = self.coupling.prior.base
        noise = torch.randn(latents.shape, generator=torch.Generator().manual_seed(0))
        for variance in (0.5**power for power in range(20)):
            if (base.log_prob(latents) - base.log_prob(latents + (2 * variance) ** 0.5 * noise)).median() < 3:
                break
        return variance

    def _all_latents(self) -> Tensor:
        """From the codes that its own INRs left, if they are at hand: encoding takes long."""
        with suppress(InputError):
            encoders, codes = self._encoded(self.coupling.scalings)
            if all(_same_weights(each, self.coupling.encoders[name]) for name, each in encoders.items()):
                return self.coupling.code_map(codes)
        return self.coupling.encode(self.runs.ensemble)

    def _encoded(self, scalings: Any = None) -> tuple[dict[str, Encoder], Tensor]:
        """Every field's encoder, and the runs' joint codes. A vector's scaling is fitted, unless it is given."""
        fields = self.runs.ensemble.fields
        functions = [name for name, field in fields.items() if field.space.domain.dims]
        if unknown := [name for name in self.inrs if name not in functions]:
            raise InputError(f"inrs names {unknown[0]!r}, but the runs' functions are {', '.join(functions)}.")
        encoders = {}
        codes = []
        for name, field in fields.items():
            if name in functions:
                encoders[name], own_codes = load_encoder(self._trained_inr(name), field.space)
            else:
                encoders[name] = Encoder(field.space)
                encoders[name].scaling = scalings[name] if scalings else Scaling.fit(field, self.runs.training)
                own_codes = encoders[name].encode(*encoders[name].scaling.scaled(field))
            codes.append(own_codes)
        return encoders, torch.cat(codes, 1)

    def _inr_folder(self, field: str, root: Path) -> Path:
        folder = Path(self.inrs.get(field, root.parent / f"inr_{field}"))
        return folder if (folder / MANIFEST).is_file() else folder / RESULT

    def _trained_inr(self, field: str) -> Path:
        folder = self._inr_folder(field, Path(self.trainer.default_root_dir))
        candidates = [folder]
        if self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            candidates.append(folder.parent / FAST_DEV_RUN / RESULT)
        for candidate in candidates:
            notes = {} if made_with(candidate) is None else read_manifest(candidate)["notes"]
            if notes.get("runs") == self.runs.identity and notes.get("field", field) == field:
                return candidate
        raise InputError(
            f"{folder} holds no INR of these runs' {field}. Fit inr_{field}.yaml first, with the same data settings, "
            "or name its folder in inrs."
        )


def _same_weights(one: Encoder, other: Encoder) -> bool:
    pairs = zip(one.parameters(), other.parameters())
    return all(first.equal(second) for first, second in pairs)
