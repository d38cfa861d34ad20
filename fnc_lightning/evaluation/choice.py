"""The end of training: score the contenders on runs that none was fitted to, and decide which to keep."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR, Ensemble
from fnc_lightning.core.space import Space
from fnc_lightning.design.goals import goal_variables
from fnc_lightning.design.planner import Planner
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.evaluation.scores import Scoring
from fnc_lightning.evaluation.tally import Tally
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.inference.window_likelihood import each_alone
from fnc_lightning.inference.window_misfit import held_out_windows
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.surrogates.amortised.refinement import Refinement
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["Comparison", "NetworkTrial", "Race", "compare", "pools_better"]

_SENSORS = 8
_POINTS = 128
_CHAINS = 128
_FIRST_TRIALS = 48
_CASES_A_LAYOUT = 6
_TOLERANCE = 0.005  # Of a score, which grows like the error's root: a slower model must gain at least this.
_NEGLIGIBLE = 0.02  # Of the spread. It keeps a ratio of two scores that are both tiny from deciding.
_SOLUTION_DOUBT = 0.05  # Added to its standard error beside a parameter, which is what users ask for.
_PARAMETER_DOUBT = 0.025
_LEAST_UNSEEN = 50
_MOST_NUMBERS = 64
_WORTH_REFINING = 0.99
_LIKELIHOOD_LAYOUTS = 4
_LIKELIHOOD_RUNS = 128
_MOST_NATS = 20  # So that one wild run does not decide.
_WORTH_TIME = 1.0  # Nats a window. The field is several times quicker, and its errors are measured.


@dataclass(frozen=True)
class Comparison:
    """The log of one model's score over another's, averaged over parameter and solution, and its standard error."""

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


def compare(ours: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> Comparison:
    """In pairs, by the delta method, from each run's scores for the ``parameter`` and the ``solution``."""
    runs = min((len(each[group]) for each in (ours, theirs) for group in ours), default=0)
    if runs < 2:
        return Comparison(0.0, np.inf)
    log_ratios = []
    influences = []
    doubts = []
    for group in ours:
        own, other = (each[group][:runs] + _NEGLIGIBLE for each in (ours, theirs))
        log_ratios.append(np.log(own.mean() / other.mean()))
        influences.append(own / own.mean() - other / other.mean())
        doubts.append(_SOLUTION_DOUBT if group == "solution" else _PARAMETER_DOUBT)
    # A heavy tail can leave one group's ratio all but unknown, and it must not then outvote the other.
    weights = 1 / (np.var(influences, 1, ddof=1) / runs + np.square(doubts))
    weights /= weights.sum()
    return Comparison(float(weights @ log_ratios), float((weights @ influences).std(ddof=1) / runs**0.5))


class Race:
    """Contenders meet the same cases, with the same random sensors of typical noise.

    They are judged by proper scores: the `kernel_score` of all hidden numbers together, and each field's CRPS.

    Args:
        unseen: The runs.
        trials: At most so many for each contender. Where there are fewer runs, those are used again.
    """

    def __init__(self, unseen: Ensemble, trials: int) -> None:
        self._runs = len(unseen)
        self._trials = trials
        self._cases = Cases(unseen.select(np.arange(trials) % len(unseen)))
        known = int(np.isfinite(self._cases.runs.fields[SOLUTION].values).any(-1).sum(1).min())
        self.sensors = min(_SENSORS, max(known // 3, min(known, 2), 1))
        self._scorings: dict[str, Scoring] = {}
        self._counts: dict[str, int] = {}

    def enter(self, name: str, surrogate: Surrogate) -> None:
        """Run its first trials. The first contender decides what noise is typical."""
        first = next((each.experiment.planner.surrogate for each in self._scorings.values()), surrogate)
        trial = Experiment(
            _planner(surrogate, "solution", first), self._cases, "random", self.sensors, cases_a_layout=_CASES_A_LAYOUT
        )
        self._scorings[name] = Scoring(trial, f"Scoring the {name} model", _POINTS)
        self._advance(name, min(_FIRST_TRIALS, self._trials))

    def winner(self, favourite: str | None = None) -> str:
        """In the order of entry, each takes over only by a clear win; a ``favourite`` unless it clearly loses.

        One that is far behind another after the first trials has no more.
        """
        names = [
            name
            for name in self._scorings
            if not any(self.compare(other, name).is_decisive for other in self._scorings)
        ]
        for name in names if len(names) > 1 else ():
            self._advance(name, self._trials)
        best = names[0]
        for name in names[1:]:
            comparison = self.compare(name, best)
            if comparison.wins or (name == favourite and not comparison.loses):
                best = name
        return best

    def finish(self) -> None:
        """Give all contenders all trials."""
        for name in self._scorings:
            self._advance(name, self._trials)

    def compare(self, name: str, other: str) -> Comparison:
        count = min(self._counts[name], self._counts[other])
        return compare(self._proper_scores(name, count), self._proper_scores(other, count))

    def scores(self) -> dict[str, Any]:
        scores: dict[str, Any] = {"sensors": self.sensors, "runs": min(max(self._counts.values()), self._runs)}
        for name, count in self._counts.items():
            scores[name] = self._scorings[name].of_first(count)
            _widen_errors(scores[name], max(1.0, count / self._runs) ** 0.5)
        return scores

    def _advance(self, name: str, count: int) -> None:
        self._scorings[name].tallies(count)
        self._counts[name] = count

    def _proper_scores(self, name: str, count: int) -> dict[str, np.ndarray]:
        """Trials that reuse a run count as one."""
        scoring = self._scorings[name]
        by_trial = _by_group(scoring.tallies(count), scoring.experiment.planner.surrogate.spaces)
        runs = np.arange(count) % self._runs
        return {group: np.bincount(runs, each) / np.bincount(runs) for group, each in by_trial.items()}


class NetworkTrial:
    """A network for one layout of the ``designer``'s. It serves every model of the same runs."""

    def __init__(self, designer: Surrogate, sensors: int) -> None:
        self._refinement = None
        space = designer.spaces.get(VECTOR)
        if space is None or designer.runs.unseen < _LEAST_UNSEEN or space.channels > _MOST_NUMBERS:
            return
        variance = designer.scalings[VECTOR].variance
        if names := tuple(name for name, own in space.model_slices.items() if variance[:, own].any()):
            known = np.ones(designer.spaces[CONDITIONS].model_channels if CONDITIONS in designer.spaces else 0, bool)
            self._refinement = Refinement(designer, _planner(designer, names, designer).greedy(sensors), known)
            with torch.no_grad():
                self._fitted = self._refinement.network.fit()

    def helps(self, surrogate: Surrogate) -> bool:
        """Whether it betters that model's score of the hidden numbers."""
        return bool(self._refinement and self._refinement.stack(surrogate, *self._fitted).score_ratio < _WORTH_REFINING)


@torch.no_grad()
def pools_better(one: Surrogate, other: Surrogate, sensors: int) -> bool:
    """Whether it makes readings of the unseen runs likelier, given their hidden numbers. Pooling multiplies those."""
    gains = []
    for seed in range(_LIKELIHOOD_LAYOUTS):
        sites = replace(_planner(other, "solution", other), seed=seed).scatter(sensors, "random")
        compared = (held_out_windows(each, sites, _LIKELIHOOD_RUNS) for each in (one, other))
        ours, theirs = (each_alone(each, None).log_joint.logsumexp(-1) for each in compared)
        gains.append(float((ours - theirs).clamp(-_MOST_NATS, _MOST_NATS).mean()))
    return bool(np.mean(gains) > -_WORTH_TIME)


def _by_group(tallies: list[Tally], spaces: Mapping[str, Space]) -> dict[str, np.ndarray]:
    """Each trial's mean score, in units of the variables' spread."""
    groups = {}
    for group in ("parameter", "solution"):
        scores = []
        for name, field in goal_variables(spaces, group).items():
            sums = [each.at_nodes[name] for each in tallies]
            points = np.mean([each.points for each in sums])
            variance = np.mean([each.variance for each in sums])
            if points and variance and field == VECTOR:
                scores.append([np.nan_to_num(each.joint) / spaces[VECTOR].channels ** 0.5 for each in tallies])
            elif points and variance:
                scores.append([each.crps / np.sqrt(points * variance) for each in sums])
        if scores:
            groups[group] = np.mean(scores, 0)
    return groups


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
