"""The end of training: score the contenders on runs that none was fitted to, and decide which to keep."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION, VECTOR, Ensemble
from fnc_lightning.design.planner import Planner
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.evaluation.scores import Scoring
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.surrogates.amortised.refinement import Refinement
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["Comparison", "best_kind", "compare", "gains_by_refining", "held_out_scores"]

_SENSORS, _POINTS, _CHAINS = 8, 256, 128
_FIRST_TRIALS = 64
_TOLERANCE = 0.01  # Of the error: a slower model must gain at least this.
_NEGLIGIBLE = 1e-3  # Keeps a ratio of two errors that are both tiny from deciding.
_LEAST_UNSEEN, _MOST_NUMBERS = 50, 64
_WORTH_REFINING = 0.98


@dataclass(frozen=True)
class Comparison:
    """The log of one model's error over another's, averaged over parameter and solution, and its standard error."""

    log_ratio: float
    error: float

    @property
    def wins(self) -> bool:
        return self.log_ratio + self.error < -_TOLERANCE

    @property
    def is_decisive(self) -> bool:
        return self.log_ratio + 3 * self.error < -_TOLERANCE

    @property
    def loses(self) -> bool:
        return self.log_ratio - self.error > _TOLERANCE


def held_out_scores(surrogates: Sequence[Surrogate], unseen: Ensemble, trials: int) -> dict[str, Any]:
    """Each surrogate's scores on the same cases, each with its own random sensors of typical noise.

    The surrogates are in order from the simplest. Trials end early if more would hardly change `best_kind`.
    """
    cases = Cases(unseen.select(np.arange(trials) % len(unseen)))
    known = int(np.isfinite(cases.runs.fields[SOLUTION].values).any(-1).sum(1).min())
    sensors = max(1, min(_SENSORS, known // 3))
    scorings = {}
    for surrogate in surrogates:
        trial = Experiment(_planner(surrogate, "solution", surrogates[0]), cases, "random", sensors)
        scorings[surrogate.kind] = Scoring(trial, f"Scoring the {surrogate.kind} model", _POINTS)
    for count in sorted({min(_FIRST_TRIALS, trials), trials}):
        scores: dict[str, Any] = {"sensors": sensors, "runs": min(count, len(unseen))}
        for kind, scoring in scorings.items():
            scores[kind] = scoring.of_first(count)
            _widen_errors(scores[kind], (count / scores["runs"]) ** 0.5)
        best = best_kind(scores, list(scorings))
        if all(compare(scores, best, other).is_decisive for other in scorings if other != best):
            break
    return scores


def compare(scores: dict[str, Any], kind: str, other: str) -> Comparison:
    """In pairs, by the delta method. Trials that reuse a run count as one."""
    log_ratios, influences = [], []
    for group in (group for group in ("parameter", "solution") if group in scores[kind]):
        by_case = np.array(
            [scores[kind][group]["variance_by_case"], *(scores[each][group]["error_by_case"] for each in (kind, other))]
        )
        variance, *errors = np.stack([by_case[:, run :: scores["runs"]].sum(1) for run in range(scores["runs"])], 1)
        ours, theirs = ((each / variance.mean(0)).mean(1) + _NEGLIGIBLE for each in errors)
        influence = ours / ours.mean() - theirs / theirs.mean()
        log_ratios.append(np.log(ours.mean() / theirs.mean()))
        influences.append(influence)
    if not log_ratios or scores["runs"] < 2:
        return Comparison(0.0, np.inf)
    # A heavy tail can leave one group's ratio all but unknown, and it must not then outvote the other.
    weights = 1 / (np.var(influences, 1, ddof=1) / scores["runs"] + 0.05**2)
    weights /= weights.sum()
    return Comparison(float(weights @ log_ratios), float((weights @ influences).std(ddof=1) / scores["runs"] ** 0.5))


def best_kind(scores: dict[str, Any], kinds: Sequence[str]) -> str:
    """Of kinds in order from the simplest, each takes over only by a clear win."""
    best = kinds[0]
    for kind in kinds[1:]:
        best = kind if compare(scores, kind, best).wins else best
    return best


def gains_by_refining(surrogate: Surrogate, designer: Surrogate, sensors: int) -> bool:
    """Whether a network lowers the error of the hidden numbers, on a layout of the ``designer``'s."""
    space, bank = surrogate.spaces.get(VECTOR), surrogate.runs
    if space is None or bank.unseen < _LEAST_UNSEEN or space.channels > _MOST_NUMBERS:
        return False
    scaling = surrogate.scalings[VECTOR]
    names = tuple(name for name, own in space.model_slices.items() if scaling.variance[:, own].any())
    if not names:
        return False
    sites = _planner(designer, names, designer).greedy(sensors)
    ratios = Refinement(surrogate, sites).error_ratios
    return bool(np.mean([ratios[name] for name in names]) < _WORTH_REFINING)


def _planner(surrogate: Surrogate, goal: Any, like: Surrogate) -> Planner:
    scaling = like.scalings[SOLUTION]
    return Planner(
        surrogate, scaling.typical_sensor(), Evidence.empty(scaling.space), goal, sampler=TemperedSampler(_CHAINS)
    )


def _widen_errors(scores: dict[str, Any], factor: float) -> None:
    """Trials that reuse a run are not independent."""
    for name, value in scores.items():
        if isinstance(value, dict):
            _widen_errors(value, factor)
        elif name.endswith("_se") and value is not None:
            scores[name] = value * factor
