"""The runs that a model keeps, on which any sensor can be tried."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.chunks import chunks
from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR, Ensemble, Field
from fnc_lightning.core.transform import Transform
from fnc_lightning.surrogates.neighbourhoods import Neighbourhoods
from fnc_lightning.surrogates.nodal import borrow_for_scarce_nodes, fill_gaps, snap_to_nodes
from fnc_lightning.surrogates.scaling import Scaling, affordable_runs

__all__ = ["Bank", "leading_directions"]

_MOST_VALUES = 3e7  # 120 MB of a model's folder.
_LEAST_RUNS = 64
_SCORES = 32
_MOST_COLUMNS = 4096  # Of a field, to tell which runs are alike.


class Bank(nn.Module):
    """Runs in random order, scaled, at the nodes and with their gaps filled.

    Args:
        tensors: For each field, ``values_FIELD`` and ``extremes_FIELD``; and those of the `neighbourhoods`.
        unseen: How many of the last runs played no part in any fit.
    """

    scores: Tensor
    members: Tensor
    labels: Tensor
    shrinkage: Tensor

    def __init__(self, tensors: Mapping[str, Tensor], unseen: int = 0) -> None:
        super().__init__()
        self.unseen = unseen
        self.fields = [name.removeprefix("values_") for name in tensors if "values_" in name]
        self.fields.sort(key=lambda name: (name != SOLUTION, name))
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    @classmethod
    def of_values(cls, values: Mapping[str, Tensor], unseen: int = 0) -> "Bank":
        """With a single neighbourhood."""
        tensors = {f"values_{name}": each for name, each in values.items()}
        bank = cls(
            tensors | {f"extremes_{name}": torch.stack(each.aminmax(dim=0)) for name, each in values.items()}, unseen
        )
        bank.set_neighbourhoods(values[SOLUTION].new_zeros(len(bank), 0), 1, 1.0)
        return bank

    @classmethod
    def of_runs(
        cls,
        scalings: Mapping[str, Scaling],
        runs: Ensemble,
        seen: np.ndarray,
        unseen: np.ndarray,
        most_values: float = _MOST_VALUES,
    ) -> "Bank":
        """As many of both sets of runs as fit. The extremes are those of all."""
        most = max(_LEAST_RUNS, int(most_values / sum(each.mean.numel() for each in scalings.values())))
        unseen = unseen[: most // 4]
        seen = np.random.default_rng(0).permutation(affordable_runs(seen, *runs.fields.values()))[: most - len(unseen)]
        kept = {
            name: _at_nodes(scalings[name], field.select(np.r_[seen, unseen])) for name, field in runs.fields.items()
        }
        filled = fill_gaps(torch.cat([each.flatten(1) for each in kept.values()], 1)).nan_to_num()
        parts = filled.split([each[0].numel() for each in kept.values()], 1)
        bank = cls.of_values(
            {name: part.reshape(each.shape).contiguous() for (name, each), part in zip(kept.items(), parts)},
            len(unseen),
        )
        for name, field in runs.fields.items():
            low, high = bank.extremes(name)
            for chunk in chunks(field.values.shape) if len(bank) < len(runs) and field.positions is None else ():
                values = scalings[name].scaled(field.select(chunk))[1].nan_to_num()
                low.clamp_(max=values.amin(0))
                high.clamp_(min=values.amax(0))
        return bank

    def __len__(self) -> int:
        return len(self.values(SOLUTION))

    def select(self, runs: Tensor, neighbourhoods: int, shrinkage: float, unseen: int = 0) -> "Bank":
        """Some of the runs, with neighbourhoods of their own."""
        bank = Bank.of_values({name: self.values(name)[runs] for name in self.fields}, unseen)
        bank.set_neighbourhoods(self.scores[runs], neighbourhoods, shrinkage)
        return bank

    def values(self, field: str) -> Tensor:
        """``(runs, nodes, channels)``."""
        return getattr(self, f"values_{field}")

    @property
    def inputs(self) -> Tensor:
        """The hidden numbers and then the conditions, ``(runs, channels)``."""
        parts = [self.values(name)[:, 0] for name in (VECTOR, CONDITIONS) if name in self.fields]
        return torch.cat([self.values(SOLUTION)[:, 0, :0], *parts], 1)

    def extremes(self, field: str) -> Tensor:
        """The least and the greatest value, ``(2, nodes, channels)``."""
        return getattr(self, f"extremes_{field}")

    def at(self, field: str, scaling: Scaling, points: Tensor) -> Tensor:
        """``(runs, points * channels)``."""
        stencil = scaling.interpolator.stencil(points)
        values = self.values(field)
        if stencil.indices.shape[1] == 1:
            return values[:, stencil.indices[:, 0]].flatten(1)
        nodes, indices = stencil.indices.unique(return_inverse=True)
        return replace(stencil, indices=indices)(values[:, nodes].transpose(0, 1)).transpose(0, 1).flatten(1)

    def in_units(self, scalings: Mapping[str, Scaling], rows: slice) -> Ensemble:
        fields = {
            name: Field(each.space, each.in_units(self.values(name)[rows].flatten(1), each.points()))
            for name, each in scalings.items()
        }
        return Ensemble(fields, "the model's own runs")

    def mean_in_units(self, field: str, scaling: Scaling) -> np.ndarray:
        """Of the embedded values, ``(nodes, model channels)``."""
        values = self.values(field).flatten(1)
        points = scaling.points()
        parts = (scaling.in_units(values[chunk], points) for chunk in chunks(values.shape))
        return np.sum([scaling.space.apply(Transform.embed, each).sum(0) for each in parts], 0) / len(self)

    @property
    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.members, self.labels, float(self.shrinkage))

    def set_neighbourhoods(self, scores: Tensor, count: int, shrinkage: float) -> None:
        """Of all runs but the unseen ones."""
        found = Neighbourhoods.of(scores[: len(self) - self.unseen], count, shrinkage)
        tensors = {"scores": scores, "members": found.members, "labels": found.labels}
        for name, tensor in (tensors | {"shrinkage": scores.new_tensor(found.shrinkage)}).items():
            self.register_buffer(name, tensor)

    def similarity_scores(self) -> Tensor:
        """Coordinates in which alike runs are near. The hidden fields together count as much as the solution.

        Each field is halfway to whitened, since faint directions may be the ones that precise sensors see.
        """
        found = [leading_directions(each - each.mean(0), _SCORES) for each in self.columns()]
        scores = [directions * strengths.sqrt() for directions, strengths in found]
        shares = [1] + [len(found) - 1] * (len(found) - 1)
        return torch.cat([each / (n * each.var(0).sum()).sqrt().clamp(min=1e-12) for each, n in zip(scores, shares)], 1)

    def columns(self) -> list[Tensor]:
        """Of each field, ``(runs, columns)``: a sample of a large one's, with a variance of 1 in all."""
        parts = [self.values(name).flatten(1) for name in self.fields]
        parts = [each[:, np.random.default_rng(0).permutation(each.shape[1])[:_MOST_COLUMNS]] for each in parts]
        return [each / each.var(0).sum().sqrt().clamp(min=1e-12) for each in parts]


def leading_directions(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The first left singular vectors and singular values, by a randomised range finder (Halko et al., 2011)."""
    sketch = np.random.default_rng(0).standard_normal((matrix.shape[1], min(count + 8, *matrix.shape)), np.float32)
    span = torch.linalg.qr(matrix @ torch.as_tensor(sketch, device=matrix.device).to(matrix.dtype)).Q
    for _ in range(2):
        span = torch.linalg.qr(matrix @ torch.linalg.qr(matrix.T @ span).Q).Q
    directions, strengths, _ = torch.linalg.svd(span.T @ matrix, full_matrices=False)
    return span @ directions[:, :count], strengths[:count]


def _at_nodes(scaling: Scaling, field: Field) -> Tensor:
    values = scaling.scaled(field)[1].cpu().numpy()
    domain = field.space.domain
    if field.positions is not None:
        values = snap_to_nodes(domain, field.positions, values)
    return torch.from_numpy(borrow_for_scarce_nodes(domain, values))
