"""Models whose values are a function of a latent vector, plus a Gaussian residual."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION, Ensemble, Field
from fnc_lightning.core.space import Space
from fnc_lightning.networks.energies import Energy
from fnc_lightning.progress import progress
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.belief import Belief
from fnc_lightning.surrogates.conditional import Conditional, Sampler
from fnc_lightning.surrogates.known import run_readings, snapshot_readings
from fnc_lightning.surrogates.latent.belief import LatentBelief
from fnc_lightning.surrogates.latent.conditional import LatentConditional
from fnc_lightning.surrogates.latent.factors import fit_factors
from fnc_lightning.surrogates.latent.likelihood import Likelihood
from fnc_lightning.surrogates.mixture.belief import LocalBelief
from fnc_lightning.surrogates.nodal import borrow_for_scarce_nodes, fill_gaps, snap_to_nodes
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.scaling import affordable_runs

__all__ = ["LatentSurrogate", "Probe"]

_ENOUGH_RUNS = 500
_MOST_DRAWN_VALUES = 2e7
_POINTS_AT_ONCE = 8192  # Keeps a network's activations in the processor's cache.


@dataclass(frozen=True)
class Probe:
    """A surrogate's scaled values of one field at fixed points, flattened over points and channels.

    The values are ``probe(latents) + basis @ factors + sqrt(nugget) * noise``, where ``factors`` is standard normal
    and shared by all points and fields, and ``noise`` is independent.
    """

    surrogate: "LatentSurrogate"
    field: str
    points: Tensor
    offset: Tensor
    slope: Tensor
    basis: Tensor
    nugget: Tensor
    varies: Tensor

    def __call__(self, latents: Tensor) -> Tensor:
        """From ``(count, latent_size)`` to ``(count, points * channels)``."""
        batches = latents.split(self.surrogate.batch_size(len(self.points)))
        decoded = torch.cat([self.surrogate.decode(batch, self.field, self.points) for batch in batches])
        return (decoded.flatten(1) + torch.addmm(self.offset, latents, self.slope.T)) * self.varies

    def draw(self, latents: Tensor, factors: Tensor, generator: torch.Generator) -> Tensor:
        """Values for these latents and factors, with fresh independent noise."""
        noise = torch.randn(len(latents), len(self.nugget), generator=generator, device=latents.device)
        return self(latents) + factors @ self.basis.T + self.nugget.sqrt() * noise


class LatentSurrogate(Surrogate):
    """A prior over a latent vector, a differentiable map from latents and points to values, and a Gaussian residual.

    A subclass gives `decode` and `encode`. What `decode` leaves of a field is a trend in the latents and Gaussian
    scatter, whose ``loadings`` and ``nugget`` are known at the nodes.

    Args:
        spaces: The fields' variables and domains.
        prior: The energy over the latents.
        factors: The residual's rank.
    """

    def __init__(self, spaces: dict[str, Space], prior: Energy, factors: int = 0) -> None:
        super().__init__(spaces)
        self.prior = prior
        self.factors = factors
        for residual in self.residuals.values():
            shape = residual.amplitude.shape
            residual.register_buffer("loadings", torch.zeros(*shape, 1 + self.latent_size + factors))
            residual.register_buffer("nugget", torch.zeros(shape))

    def condition(self, evidence: Evidence, sampler: Sampler, generator: torch.Generator) -> Conditional:
        return LatentConditional(Likelihood(self, snapshot_readings(self, evidence)), sampler, generator)

    def belief(self, evidence: Evidence, sensors: Sequence[Observation]) -> Belief:
        """Latents describe plain sensors of plain values. Any others are tried on the runs."""
        if all(each.is_plain for each in sensors) and not self.spaces[SOLUTION].is_transformed:
            return LatentBelief(Likelihood(self, snapshot_readings(self, evidence)))
        return LocalBelief(self, evidence)

    @torch.no_grad()
    def log_density(self, runs: Ensemble) -> np.ndarray:
        """That of each run's code, and of what the code leaves."""
        latents = self.encode(runs)
        densities = -self.prior(latents).double()
        for run in progress(range(len(runs) if self.factors else 0), "Weighing runs"):
            likelihood = Likelihood(self, run_readings(self, runs, run), linearised=True)
            densities[run] += likelihood.log_prob(latents[[run]])[0]
        return densities.cpu().numpy()

    @property
    def latent_size(self) -> int:
        return self.prior.base.size

    @property
    def is_sampled(self) -> bool:
        return self.latent_size > 0

    @property
    def runs(self) -> Bank:
        """The bank; or draws from the prior, where there is none or it has too few runs to stand for the model."""
        if self.bank is not None and (len(self.bank) >= _ENOUGH_RUNS or len(self.bank.members) > 1):
            return self.bank
        return self._drawn_bank

    @cached_property
    def _drawn_bank(self) -> Bank:
        count = int(np.clip(_MOST_DRAWN_VALUES / sum(each.mean.numel() for each in self.scalings.values()), 256, 2000))
        values = {
            name: self.draw(count, name, each.points()).view(count, *each.mean.shape)
            for name, each in self.scalings.items()
        }
        bank = Bank.of_values(values)
        if self.latent_size:
            bank.set_neighbourhoods(bank.similarity_scores(), min(len(self.prior.base), count // 16), 0.05)
        return bank

    @torch.no_grad()
    def draw(self, count: int, field: str, points: Tensor) -> Tensor:
        """Scaled values under the prior's mixture. For one ``count``, they are of the same runs in every call."""
        generator = torch.Generator(self.device).manual_seed(0)
        latents = self.prior.base.sample(count, generator)
        factors = torch.randn(count, self.factors, generator=generator, device=self.device)
        return self.probe(field, points).draw(latents, factors, generator)

    def settings(self) -> dict[str, Any]:
        return {"factors": self.factors}

    def batch_size(self, points: int) -> int:
        """How many functions to decode in one call."""
        return max(1, _POINTS_AT_ONCE * (1 if self.device.type == "cpu" else 64) // max(points, 1))

    @abstractmethod
    def decode(self, latents: Tensor, field: str, points: Tensor) -> Tensor:
        """Scaled values ``(count, points, channels)`` at ``([count,] points, dims)`` in the unit box."""

    @abstractmethod
    def encode(self, runs: Ensemble) -> Tensor:
        """The runs' latents, ``(runs, latent_size)``."""

    def probe(self, field: str, points: Tensor) -> Probe:
        """The field at ``(points, dims)`` in the unit box; differentiable in the points."""
        residual = self.residuals[field]
        stencil = self.scalings[field].interpolator.stencil(points)
        loadings = stencil(residual.loadings).flatten(0, 1)
        offset, slope, basis = loadings.split([1, self.latent_size, self.factors], 1)
        between_nodes = stencil.nearby(residual.amplitude) * stencil.variance[:, None].float()
        # What is the same in every run, such as a fixed boundary, stays exactly so.
        varies = (stencil.nearby(self.scalings[field].variance) > 1e-12).flatten()
        nugget = stencil.nearby(residual.nugget).flatten() * varies + between_nodes.flatten()
        return Probe(self, field, points, offset[:, 0], slope, basis * varies[:, None], nugget, varies)

    def batches(self, field: Field) -> Iterator[tuple[slice, Field]]:
        """A field's runs, as many at a time as suit `decode`."""
        size = self.batch_size(field.values.shape[1])
        for start in range(0, len(field.values), size):
            yield slice(start, start + size), field.select(slice(start, start + size))

    @torch.no_grad()
    def fit_residual(self, runs: Ensemble, indices: np.ndarray, latents: Tensor | None = None) -> Self:
        """Describe what `decode` misses on some runs; ``latents`` are those of all. All else must be fitted."""
        chosen = affordable_runs(indices, *runs.fields.values())
        runs = runs.select(chosen)
        latents = self.encode(runs) if latents is None else latents[chosen]
        errors = torch.cat([self._errors(name, field, latents) for name, field in runs.fields.items()], 1)
        design = torch.cat([torch.ones(len(runs), 1), latents.cpu()], 1)
        if errors.isnan().any():
            errors = fill_gaps(torch.cat([design[:, 1:], errors], 1))[:, self.latent_size :]
        sample = errors[:64].T.clone()
        trend = torch.linalg.pinv(design.double()).float() @ errors
        errors.addmm_(design, trend, alpha=-1).mul_((len(runs) / max(len(runs) - self.latent_size, 1)) ** 0.5)
        basis, nugget = fit_factors(errors, list(self.scalings.values()))

        self.factors = basis.shape[1]
        start = 0
        for name, scaling in self.scalings.items():
            residual = self.residuals[name]
            shape = scaling.mean.shape
            rows = slice(start, start := start + shape.numel())
            residual.loadings = torch.cat([trend.T[rows], basis[rows]], 1).view(*shape, -1)
            residual.nugget = nugget[rows].view(shape).clone()
            # The mean is interpolated between nodes too, so its roughness counts.
            rough = sample[rows].view(*shape, -1) + (scaling.mean / scaling.scale).cpu()[..., None]
            residual.amplitude = scaling.interpolator.amplitude(rough).float()
        return self.to(self.device)

    def _errors(self, name: str, field: Field, latents: Tensor) -> Tensor:
        """``(runs, nodes * channels)`` on the CPU, NaN where a run has no value."""
        parts = []
        for runs, some in self.batches(field):
            points, values = self.scalings[name].scaled(some)
            errors = (values - self.decode(latents[runs], name, points)).cpu()
            if some.positions is not None:
                errors = torch.from_numpy(snap_to_nodes(field.space.domain, some.positions, errors.numpy()))
            parts.append(errors)
        return torch.from_numpy(borrow_for_scarce_nodes(field.space.domain, torch.cat(parts).numpy())).flatten(1)
