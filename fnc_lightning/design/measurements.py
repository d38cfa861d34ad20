"""Alternative sensors, as the moments of their readings."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from fnc_lightning.design.target import Target
from fnc_lightning.surrogates.belief import Sensed

__all__ = ["Measurements", "times"]

_MOST_CHANNELS = 12  # Of a sensor; a step of the search costs their square.


@dataclass(frozen=True)
class Measurements:
    """Options, each a sensor or a set of them, with values in units of their typical noise.

    The first dimension has an entry for each component of the belief, or one for all.

    Attributes:
        mean: ``(components, options, values)``.
        scatter: ``(components, options, values, members)``.
        basis: ``(1, options, values, factors)``.
        cross: Covariance with the target, ``(components, options, values, directions)``.
        noise: The errors' covariance, ``(components, options, values, values)``.
        covariance: The readings', errors included.
        observed: Readings of real runs, ``(1, options, values, runs)``.
    """

    mean: Tensor
    scatter: Tensor
    basis: Tensor
    cross: Tensor
    noise: Tensor
    covariance: Tensor
    observed: Tensor

    @classmethod
    def of(cls, sensed: Sensed, target: Target) -> "Measurements":
        """One option for each sensor."""
        moments = sensed.moments
        shape = sensed.variance.shape[1:]
        variance = sensed.variance.double() + moments.nugget.view(shape)
        precision = variance.mean(0).rsqrt()[..., None]
        mean, scatter, basis, observed = (
            each.unflatten(1, shape) * precision
            for each in (moments.mean[..., None], moments.scatter, moments.basis[None], moments.observed.T[None])
        )
        bias = sensed.bias * precision
        variance = (variance.detach() / variance.detach().mean(0)).nan_to_num(1.0)
        leading = torch.eye(shape[1], dtype=mean.dtype, device=mean.device)
        if shape[1] > _MOST_CHANNELS:
            # A long series says most of what it has to say in a few combinations of its entries.
            with torch.no_grad():
                signal = torch.cat([mean - mean.mean(0), scatter], -1).permute(1, 2, 0, 3).flatten(2) / len(mean) ** 0.5
                gram = signal @ signal.mT + basis[0] @ basis[0].mT
                leading = torch.linalg.eigh(gram).eigenvectors[..., -_MOST_CHANNELS:].mT
            mean, scatter, basis, observed, bias = (leading @ each for each in (mean, scatter, basis, observed, bias))
        noise = (leading * variance[..., None, :]) @ leading.mT + bias @ bias.mT
        return cls.with_noise(mean[..., 0], scatter, basis, noise, observed.float(), target)

    @classmethod
    def with_noise(
        cls, mean: Tensor, scatter: Tensor, basis: Tensor, noise: Tensor, observed: Tensor, target: Target
    ) -> "Measurements":
        scatter = scatter.contiguous()
        cross = times(scatter, target.moments.scatter.mT) + basis @ target.moments.basis.T
        return cls(mean, scatter, basis, cross, noise, _gram(scatter) + _gram(basis) + noise, observed)

    def __len__(self) -> int:
        return self.mean.shape[1]

    def __getitem__(self, indices: Tensor | list[int] | slice) -> "Measurements":
        if isinstance(indices, list):
            indices = torch.tensor(indices, dtype=torch.long, device=self.mean.device)
        return Measurements(*(part[:, indices] for part in self._parts))

    def join(self, other: "Measurements") -> "Measurements":
        pairs = zip(self._parts, other._parts)
        return Measurements(
            *(torch.cat([each.expand(max(map(len, pair)), *each.shape[1:]) for each in pair], 1) for pair in pairs)
        )

    def together(self) -> "Measurements":
        """All of these as one option."""
        mean, scatter, basis, cross, observed = (
            each.flatten(1, 2)[:, None] for each in (self.mean, self.scatter, self.basis, self.cross, self.observed)
        )
        blocks = torch.diag_embed(self.noise.movedim(1, -1), dim1=1, dim2=3)
        noise = blocks.reshape(len(blocks), 1, mean.shape[-1], mean.shape[-1])
        return Measurements(mean, scatter, basis, cross, noise, _gram(scatter) + _gram(basis) + noise, observed)

    @property
    def _parts(self) -> list[Tensor]:
        return [getattr(self, each.name) for each in fields(self)]


def times(stacked: Tensor, matrices: Tensor) -> Tensor:
    """``(components or 1, options, values, n)`` times each component's ``(n, m)``, in one large product each."""
    return (stacked.flatten(1, 2) @ matrices).unflatten(1, stacked.shape[1:3])


def _gram(rows: Tensor) -> Tensor:
    return rows.square().sum(-1, keepdim=True) if rows.shape[-2] == 1 else rows @ rows.mT
