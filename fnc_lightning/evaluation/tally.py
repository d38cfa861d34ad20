"""Compare one posterior with the truth."""

from typing import NamedTuple

import numpy as np
import torch

from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.inference.posterior import Posterior

__all__ = ["Sums", "Tally", "tally"]

_RANK_BINS = 10


class Sums(NamedTuple):
    """Sums over a variable's points, in the data's own units. Only points whose value varies count as ``points``."""

    error: np.ndarray
    variance: np.ndarray
    norm: np.ndarray
    points: np.ndarray
    covered: np.ndarray
    crps: np.ndarray
    ranks: np.ndarray


class Tally(NamedTuple):
    """One case: each variable's sums at the runs' points and, where the truth is known there, between them."""

    at_nodes: dict[str, Sums]
    between: dict[str, Sums]
    converged: bool
    warned: bool


@torch.no_grad()
def tally(posterior: Posterior, cases: Cases, case: int, most_points: int = 4096) -> Tally:
    """A field with more than ``most_points`` is scored on a random subset, which is another in each case."""
    at_nodes: dict[str, Sums] = {}
    between: dict[str, Sums] = {}
    for name in posterior.surrogate.spaces:
        positions, values = cases.truth(case, name)
        some = np.sort(np.random.default_rng(case).permutation(len(positions))[:most_points])
        at_nodes |= _compare(posterior, name, positions[some], values[some])
        if elsewhere := cases.between_nodes(case, name):
            between |= _compare(posterior, name, *elsewhere)
    return Tally(at_nodes, between, posterior.diagnostics.converged, bool(posterior.warnings))


def _compare(posterior: Posterior, field: str, positions: np.ndarray, values: np.ndarray) -> dict[str, Sums]:
    scaling = posterior.surrogate.scalings[field]
    points = scaling.points(positions)
    raw = torch.as_tensor(values, device=points.device)
    truth, marginals = scaling.deviations(raw, points), posterior.marginals_at(field, points)
    known, truth = truth.isfinite(), truth.nan_to_num()
    varies = known & (scaling.interpolator.stencil(points).nearby(scaling.variance) > 1e-12)
    rank = marginals.cdf(truth.flatten()).view_as(truth)
    terms = {
        "error": ((marginals.mean.view_as(truth) - truth) * known * scaling.scale).square(),
        "variance": (truth * scaling.scale).square(),
        "norm": raw.double().nan_to_num().square(),
        "points": varies,
        "covered": varies & (rank >= 0.05) & (rank <= 0.95),
        "crps": marginals.crps(truth.flatten()).view_as(truth) * varies * scaling.scale,
        "ranks": torch.nn.functional.one_hot((rank * _RANK_BINS).long().clamp(0, _RANK_BINS - 1), _RANK_BINS)
        * varies[..., None],
    }
    return {
        name: Sums(**{key: each[:, channels].double().sum((0, 1)).cpu().numpy() for key, each in terms.items()})
        for name, channels in scaling.space.slices.items()
    }
