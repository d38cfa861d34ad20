"""The score of training, as a torchmetric. Its states are sums, so it is the same on any number of ranks."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

__all__ = ["UnexplainedVariance"]


class UnexplainedVariance(Metric):
    """Squared error over squared deviation from the mean. Targets are such deviations, with NaN in gaps."""

    higher_is_better = False
    error: Tensor
    variance: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("error", torch.zeros((), dtype=torch.float64), "sum")
        self.add_state("variance", torch.zeros((), dtype=torch.float64), "sum")

    def update(self, predictions: Tensor, targets: Tensor) -> None:
        self.error += torch.where(targets.isnan(), 0, predictions - targets).square().sum()
        self.variance += targets.nan_to_num().square().sum()

    def compute(self) -> Tensor:
        return self.error / self.variance.clamp(min=1e-30)
