"""Batches of runs that depend on the seed and the epoch alone, however many ranks share them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from torch.utils.data import Dataset, DistributedSampler

from fnc_lightning.core.ensemble import Ensemble, Field

__all__ = ["Batch", "Batches", "RunDataset"]


@dataclass(frozen=True)
class Batch:
    """One rank's share of a batch.

    Attributes:
        index: Its runs. When evaluating, a rank may have none.
        ensemble: All runs, from which `field` reads these.
    """

    index: np.ndarray
    ensemble: Ensemble

    def field(self, name: str) -> Field:
        return self.ensemble.fields[name].select(self.index)


class RunDataset(Dataset):
    """From the indices of a batch to its runs, which are read when a task asks for one of their fields."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble = ensemble

    def __getitem__(self, index: np.ndarray) -> Batch:
        return Batch(index, self.ensemble)


class Batches(DistributedSampler):
    """Lists of indices. Each batch is dealt out over the ranks, so every rank takes the same number of steps.

    Args:
        indices: To draw from.
        size: Of a batch over all ranks together.
        rank: Of this process.
        ranks: How many there are.
        steps: For training: batches in an epoch, shuffled and of equal size on all ranks. Without it, every index
            comes exactly once, in order.
        seed: Of the shuffling.
    """

    def __init__(
        self, indices: np.ndarray, size: int, rank: int, ranks: int, steps: int | None = None, seed: int = 0
    ) -> None:
        super().__init__(indices, ranks, rank, seed=seed)  # type: ignore[arg-type]
        self.indices = indices
        self.steps = steps
        self.done: Callable[[], int] = lambda: 0  # Steps of this epoch that were taken before a checkpoint.
        self.size = math.ceil(size / ranks) * ranks

    def __len__(self) -> int:
        return self.steps or math.ceil(len(self.indices) / self.size)

    def __iter__(self) -> Iterator[np.ndarray]:  # type: ignore[override]
        order = self.indices
        if self.steps:
            count = len(order)
            start = self.epoch * self.steps * self.size
            stop = start + self.steps * self.size
            passes = range(start // count, math.ceil(stop / count))
            order = np.concatenate([np.random.default_rng([self.seed, each]).permutation(order) for each in passes])
            order = order[start % count :]
        for step in range(self.done(), len(self)):
            yield order[step * self.size : (step + 1) * self.size][self.rank :: self.num_replicas]
