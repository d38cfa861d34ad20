"""Groups of similar runs, each of which gives the local mixture one Gaussian."""

from dataclasses import dataclass

import torch
from torch import Tensor

__all__ = ["Neighbourhoods"]

_LEAST_MEMBERS = 40  # For a covariance.
_ITERATIONS = 12


@dataclass(frozen=True)
class Neighbourhoods:
    r"""Component :math:`k` has its members' mean, and the covariance :math:`(1 - \lambda) S_k + \lambda P`.

    :math:`S_k` is the members' own, and :math:`P` the covariance within clusters, pooled over all. This holds for
    anything that has a value in every run, so methods take any ``(runs, values)``.

    Attributes:
        members: The runs nearest to each cluster's centre, ``(components, members)``. Neighbourhoods overlap.
        labels: The cluster of each of the first runs. Later runs are left out.
        shrinkage: :math:`\lambda`.
    """

    members: Tensor
    labels: Tensor
    shrinkage: float

    @classmethod
    def of(cls, scores: Tensor, count: int, shrinkage: float) -> "Neighbourhoods":
        """By k-means on ``(runs, scores)``, which are in random order."""
        if count == 1:
            everyone = torch.arange(len(scores), device=scores.device)
            return cls(everyone[None], 0 * everyone, 1.0)
        centres = scores[:count]
        for _ in range(_ITERATIONS):
            labels = torch.cdist(scores, centres).argmin(1).unique(return_inverse=True)[1]
            centres = _means(scores, labels)
        size = min(len(scores), max(_LEAST_MEMBERS, 2 * len(scores) // count))
        return cls(torch.cdist(centres, scores).topk(size, largest=False).indices, labels, shrinkage)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def log_weights(self) -> Tensor:
        return (self.labels.bincount() / len(self.labels)).log()

    def local(self, values: Tensor, components: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        r"""Means ``(clusters, values)``, and roots of :math:`(1 - \lambda) S_k`, ``(clusters, members, values)``."""
        own = values[self.members[components]]
        mean = own.mean(1, keepdim=True)
        kept = own[:, : own.shape[1] * (self.shrinkage < 1)]
        return mean[:, 0], kept.sub_(mean).mul_(((1 - self.shrinkage) / max(own.shape[1] - 1, 1)) ** 0.5)

    def average(self, values: Tensor) -> Tensor:
        """Over each component's members, ``(components, values)``."""
        return torch.nn.functional.embedding_bag(self.members, values) if values.shape[1] else values[: len(self)]

    def pooled(self, values: Tensor) -> Tensor:
        r"""A root of :math:`\lambda P`, ``(runs, values)``."""
        values = values[: len(self.labels)]
        return (values - _means(values, self.labels)[self.labels]) * (
            self.shrinkage / max(len(values) - len(self), 1)
        ) ** 0.5


def _means(values: Tensor, labels: Tensor) -> Tensor:
    counts = labels.bincount()
    return values.new_zeros(len(counts), values.shape[1]).index_add_(0, labels, values) / counts[:, None]
