"""The protocol that inference and design rely on, and its members without networks: kriging and the local mixture."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import Ensemble, Field
from fnc_lightning.core.space import Space
from fnc_lightning.networks.energies import Energy
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.factors import fit_factors
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.nodal import borrow_for_scarce_nodes, fill_gaps, snap_to_nodes
from fnc_lightning.surrogates.scaling import Scaling, affordable_runs

__all__ = ["GaussianSurrogate", "MixtureSurrogate", "Probe", "Surrogate"]

_ENOUGH_RUNS, _MOST_DRAWN_VALUES = 500, 2e7
_POINTS_AT_ONCE = 8192  # Keeps a network's activations in the processor's cache.


class _Residual(nn.Module):
    """What `Surrogate.decode` leaves of one field, at its nodes: a trend in the latents, and Gaussian scatter."""

    loadings: Tensor
    nugget: Tensor
    amplitude: Tensor

    def __init__(self, space: Space, columns: int) -> None:
        super().__init__()
        shape = (len(space.domain.nodes), space.model_channels)
        self.register_buffer("loadings", torch.zeros(*shape, columns))
        self.register_buffer("nugget", torch.zeros(shape))
        self.register_buffer("amplitude", torch.zeros(shape))


@dataclass(frozen=True)
class Probe:
    """A surrogate's scaled values of one field at fixed points, flattened over points and channels.

    The values are ``probe(latents) + basis @ factors + sqrt(nugget) * noise``, where ``factors`` is standard normal
    and shared by all points and fields, and ``noise`` is independent.
    """

    surrogate: "Surrogate"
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


class Surrogate(nn.Module):
    """A prior over a latent vector, a differentiable map from latents and points to values, and a Gaussian residual.

    A subclass sets `prior`, and overrides `decode`, `encode` and `settings`.

    Args:
        spaces: The fields' variables and domains.
        prior: The energy over the latents.
        factors: The residual's rank.

    Attributes:
        bank: The runs that it keeps, if it does.
        refines: Whether a network for each layout has the last word on hidden numbers.
        memo: For work that all readings of one layout share.
        refinements: For those networks, which are too costly to be crowded out of that.
    """

    kind: ClassVar[str]

    def __init__(self, spaces: dict[str, Space], prior: Energy, factors: int = 0) -> None:
        super().__init__()
        self.spaces, self.prior, self.factors = spaces, prior, factors
        self.scalings: Any = nn.ModuleDict({name: Scaling(space) for name, space in spaces.items()})
        self.bank: Bank | None = None
        self._means = Memo()
        self.refines, self.memo, self.refinements = False, Memo(), Memo()
        columns = 1 + self.latent_size + factors
        self.residuals: Any = nn.ModuleDict({name: _Residual(space, columns) for name, space in spaces.items()})

    @property
    def latent_size(self) -> int:
        return self.prior.base.size

    @property
    def device(self) -> torch.device:
        return self.prior.base.means.device

    @property
    def is_local(self) -> bool:
        """Whether posteriors come from the bank's neighbourhoods, and not from the latents and the residual."""
        return False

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

    def mean_run(self, field: str) -> Tensor:
        """The runs' mean of the embedded values in the data's own units, ``(nodes, model channels)``."""
        scaling = self.scalings[field]
        if not any(each.transform.warps for each in scaling.space.variables):
            return scaling.mean
        return self._means(
            field, lambda: scaling.mean.new_tensor((self.bank or self.runs).mean_in_units(field, scaling))
        )

    def interpolation_variance(self, field: str, points: Tensor) -> Tensor:
        """Of scaled values between nodes, ``(points, channels)``."""
        stencil = self.scalings[field].interpolator.stencil(points)
        return stencil.nearby(self.residuals[field].amplitude) * stencil.variance[:, None].float()

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments after ``spaces``, as JSON."""
        return {"factors": self.factors}

    def batch_size(self, points: int) -> int:
        """How many functions to decode in one call."""
        return max(1, _POINTS_AT_ONCE * (1 if self.device.type == "cpu" else 64) // max(points, 1))

    def decode(self, latents: Tensor, field: str, points: Tensor) -> Tensor:
        """Scaled values ``(count, points, channels)`` at ``([count,] points, dims)`` in the unit box."""
        return latents.new_zeros(len(latents), points.shape[-2], self.spaces[field].model_channels)

    def encode(self, runs: Ensemble) -> Tensor:
        """The runs' latents, ``(runs, latent_size)``."""
        return torch.zeros(len(runs), self.latent_size, device=self.device)

    def knowing(self, driving_noise: np.ndarray | None) -> "Surrogate":
        """The model of one run whose driving noise is known. Only an oracle makes use of that."""
        return self

    def probe(self, field: str, points: Tensor) -> Probe:
        """The field at ``(points, dims)`` in the unit box; differentiable in the points."""
        residual, stencil = self.residuals[field], self.scalings[field].interpolator.stencil(points)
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

        self.factors, start = basis.shape[1], 0
        for name, scaling in self.scalings.items():
            residual, shape = self.residuals[name], scaling.mean.shape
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


class GaussianSurrogate(Surrogate):
    """Kriging: no latents, so that the residual is the runs' own mean and covariance."""

    kind = "gaussian"

    def __init__(self, spaces: dict[str, Space], factors: int = 0) -> None:
        super().__init__(spaces, Energy(0), factors)

    @classmethod
    def fit(cls, runs: Ensemble, indices: np.ndarray | None = None) -> Self:
        surrogate, indices = cls(runs.spaces), np.arange(len(runs)) if indices is None else indices
        surrogate.scalings.update({name: Scaling.fit(field, indices) for name, field in runs.fields.items()})
        return surrogate.fit_residual(runs, indices)


class MixtureSurrogate(GaussianSurrogate):
    """The local mixture: a Gaussian for each neighbourhood of the runs in its bank. With only one, it is kriging."""

    kind = "mixture"

    @property
    def is_local(self) -> bool:
        return self.bank is not None and len(self.bank.members) > 1

    @property
    def runs(self) -> Bank:
        return self.bank or super().runs
