"""Scores, as torchmetrics. Their states are sums, so they are the same on any number of ranks."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from fnc_lightning.data.cases import Cases
from fnc_lightning.data.ensemble import SOLUTION
from fnc_lightning.data.space import Space
from fnc_lightning.design.trial import RANK_BINS, SUMS, tally
from fnc_lightning.inference.posterior import Posterior

__all__ = ["TrialScores", "UnexplainedVariance"]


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


class TrialScores(Metric):
    """Accuracy and calibration of posteriors, with standard errors over the cases.

    Args:
        spaces: The model's fields.
        cases: How many trials there may be.
        most_points: Of a field that are scored in each case.
    """

    tallies: Tensor
    flags: Tensor

    def __init__(self, spaces: dict[str, Space], cases: int, most_points: int = 4096) -> None:
        super().__init__()
        self.most_points = most_points
        self.names = [name for space in spaces.values() for name in space.slices]
        self.read = len(spaces[SOLUTION].slices)
        self.add_state(
            "tallies", torch.zeros(cases, len(self.names), len(SUMS) + RANK_BINS, dtype=torch.float64), "sum"
        )
        self.add_state("flags", torch.zeros(cases, 3), "sum")

    def update(self, posterior: Posterior | None, cases: Cases, case: int) -> None:
        """Record a trial. A rank that has no case left passes no posterior."""
        if posterior is not None:
            self.tallies[case] = tally(posterior, cases, case, self.most_points)
            self.flags[case] = torch.tensor([1, not posterior.diagnostics.converged, bool(posterior.warnings)])

    def compute(self) -> dict[str, Any]:
        """Each variable's scores, and the mean unexplained variance of the solution's and of the parameter's."""
        tallies = self.tallies[self.flags[:, 0] > 0].cpu()
        sums = dict(zip(SUMS, tallies.unbind(-1)))
        ratios = {
            "unexplained_variance": (sums["error"], sums["variance"]),
            "relative_error": (sums["error"] / sums["norm"], torch.ones_like(sums["norm"])),
            "squared_error": (sums["error"], sums["points"]),
            "coverage": (sums["covered"], sums["points"]),
            "coverage_between_nodes": (sums["covered_between"], sums["points_between"]),
            "crps": (sums["crps"], sums["points"]),
        }
        scores: dict[str, Any] = {"cases": len(tallies), "variables": {}}
        for index, name in enumerate(self.names):
            own: dict[str, Any] = scores["variables"].setdefault(name, {})
            for score, (above, below) in ratios.items():
                own |= _ratio(score, above[:, [index]], below[:, [index]])
            own["rank_histogram"] = tallies[:, index, len(SUMS) :].sum(0).long().tolist()
        varying = sums["points"].sum(0) > 0
        is_read = torch.arange(len(self.names)) < self.read
        for group, members in {"parameter": varying & ~is_read, "solution": varying & is_read}.items():
            if members.any():
                scores[group] = {f"{name}_by_case": sums[name][:, members].tolist() for name in ("error", "variance")}
                for score in ("unexplained_variance", "relative_error"):
                    scores[group] |= _ratio(score, *(each[:, members] for each in ratios[score]))
        return scores | {"unconverged": int(self.flags[:, 1].sum()), "warned": int(self.flags[:, 2].sum())}


def _ratio(name: str, above: Tensor, below: Tensor) -> dict[str, float | None]:
    """The mean over variables of a ratio of sums over ``(cases, variables)``, and its error by the delta method."""
    value = above.sum(0) / below.sum(0)
    influence = ((above - value * below) / below.mean(0)).mean(1)
    error = (influence.square().sum() / (len(above) - 1) / len(above)).sqrt()
    return {
        key: float(each) if each.isfinite() else None for key, each in {name: value.mean(), f"{name}_se": error}.items()
    }
