"""Compare one posterior with the truth."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from fnc_lightning.core.ensemble import CONDITIONS, VECTOR
from fnc_lightning.core.transform import Transform
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.inference.marginals import CategoryMarginals
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.inference.scoring_rule import kernel_score

__all__ = ["Sums", "Tally", "tally"]

_RANK_BINS = 10
_JOINT_DRAWS = 128


class Sums(NamedTuple):
    """Sums over a variable's points, weighted by their areas and in the data's own units.

    Attributes:
        error: Squared, of the posterior mean;
        variance: of the runs' mean;
        norm: and of zero.
        points: Those whose value varies. Only they count in the sums below.
        covered: By the 90% interval.
        crps: The continuous ranked probability score.
        ranks: A count for each bin, not weighted.
        weak: Points and covered ones, where the posterior mean is below the runs' mean;
        strong: and where it is more than the variable's spread above that.
        correct: Where a category's likeliest class is the true one.
        log_loss: Minus the log probability of the true class.
    """

    error: np.ndarray
    variance: np.ndarray
    norm: np.ndarray
    points: np.ndarray
    covered: np.ndarray
    crps: np.ndarray
    ranks: np.ndarray
    weak: np.ndarray
    strong: np.ndarray
    correct: np.ndarray
    log_loss: np.ndarray


class Tally(NamedTuple):
    """One case: each variable's sums at the runs' points and, where the truth is known there, between them.

    Attributes:
        joint: The `kernel_score` of all hidden numbers and categories together; NaN if it was not computed.
    """

    at_nodes: dict[str, Sums]
    between: dict[str, Sums]
    converged: bool
    warned: bool
    joint: float = np.nan


@torch.no_grad()
def tally(
    posterior: Posterior, cases: Cases, case: int, most_points: int = 4096, only: Mapping[str, np.ndarray] | None = None
) -> Tally:
    """A field with more than ``most_points`` is scored on a random subset.

    ``only`` names fields and their points, of which only the errors are wanted.
    """
    at_nodes: dict[str, Sums] = {}
    between: dict[str, Sums] = {}
    generator = np.random.default_rng(case)
    for name in only or [name for name in posterior.surrogate.spaces if name != CONDITIONS]:
        positions, values = cases.truth(case, name)
        some = np.sort(generator.permutation(only[name] if only else np.arange(len(positions)))[:most_points])
        at_nodes |= _compare(
            posterior, name, positions[some], values[some], cases.weights(name, positions)[some], generator
        )
        if elsewhere := cases.between_nodes(case, name):
            between |= _compare(posterior, name, *elsewhere, np.ones(len(elsewhere[0])), generator)
    converged = posterior.diagnostics.converged
    if only:
        return Tally(at_nodes, between, converged, False)
    return Tally(at_nodes, between, converged, bool(posterior.warnings), _joint_score(posterior, cases, case))


def _joint_score(posterior: Posterior, cases: Cases, case: int) -> float:
    surrogate = posterior.surrogate
    if VECTOR not in surrogate.spaces:
        return np.nan
    scaling = surrogate.scalings[VECTOR]
    truth = scaling.of_plain(cases.truth(case, VECTOR)[1][0])
    drawn = scaling.of_plain(posterior.draws(_JOINT_DRAWS, {VECTOR: scaling.space}, quick=True)[VECTOR][:, 0])
    return float(kernel_score(drawn[:, truth.isfinite()], truth[truth.isfinite()]))


def _compare(
    posterior: Posterior,
    field: str,
    positions: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    generator: np.random.Generator,
) -> dict[str, Sums]:
    scaling = posterior.surrogate.scalings[field]
    parts = defaultdict(list)
    space = scaling.space
    stencil = scaling.interpolator.stencil(scaling.points(positions))
    mean = stencil(posterior.surrogate.mean_run(field)).cpu().numpy()
    varying = (
        np.maximum.reduceat(stencil.nearby(scaling.variance).cpu().numpy(), np.cumsum(space.widths) - space.widths, 1)
        > 1e-12
    )
    high = space.apply(Transform.inverse, (stencil(scaling.mean) + scaling.scale).cpu().numpy())
    for some, by_name in posterior.marginals(field, positions):
        for name, marginals in by_name.items():
            own = space.slices[name]
            area = weights[some, None]
            known = np.isfinite(values[some, own])
            usual = mean[some, space.model_slices[name]]
            truth = np.nan_to_num(values[some, own].astype(np.float64))
            varies = known & varying[some, own]
            embedded = marginals.transform.embed(truth)
            counted = np.repeat(known * area, marginals.transform.width, 1)
            squares = [(counted * (embedded - each) ** 2).sum() for each in (marginals.expected, usual, 0)]
            rank = marginals.rank(truth, generator.random(truth.shape))
            area = area * varies
            covered = area * (np.abs(rank - 0.5) <= 0.45)
            ordered = marginals.transform.width == 1 and not isinstance(marginals, CategoryMarginals)
            levels = (marginals.expected < usual, marginals.expected > high[some, own]) if ordered else (False, False)
            right = loss = np.nan
            if isinstance(marginals, CategoryMarginals):
                right = (area * (marginals.probability.argmax(-1) == truth)).sum()
                loss = -(area * np.log(np.maximum(marginals.chance(truth), marginals.probability.min(-1)))).sum()
            ranks = np.histogram(rank[varies], _RANK_BINS, (0, 1))[0]
            by_level = [np.array([(area * each).sum(), (covered * each).sum()]) for each in levels]
            parts[name].append(
                (
                    *squares,
                    area.sum(),
                    covered.sum(),
                    (area * marginals.crps(truth)).sum(),
                    ranks,
                    *by_level,
                    right,
                    loss,
                )
            )
    return {name: Sums(*(np.sum(each, 0) for each in zip(*own))) for name, own in parts.items()}
