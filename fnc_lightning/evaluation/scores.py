"""Accuracy and calibration over many cases, with standard errors."""

import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.cores import side_by_side
from fnc_lightning.design.detection import Alarm
from fnc_lightning.evaluation.tally import Sums, Tally, tally
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.progress import progress

__all__ = ["Scores", "Scoring", "detection_scores", "mean_error", "score", "summarise"]


class Scores(TypedDict, total=False):
    """As ``scores.json`` holds them. Each figure ``NAME`` has its standard error beside it, as ``NAME_se``.

    Attributes:
        variables: Each one's figures and rank histogram.
        parameter: The mean figures of the hidden variables, and each case's errors;
        solution: and likewise of those that sensors read.
        detection: The share of events that is detected, and the mean time.
    """

    format_version: int
    surrogate: str
    design: str
    sensors: int
    windows: int
    seconds: float
    cases: int
    unconverged: int
    warned: int
    variables: dict[str, dict[str, Any]]
    parameter: dict[str, Any]
    solution: dict[str, Any]
    detection: dict[str, Any]


class Scoring:
    """The harness of all held-out trials. It can be continued.

    Args:
        experiment: The design and the cases.
        description: For the display of progress.
        most_points: Of a field, that a case is scored on.
        only: Some fields and their points, if only their errors are wanted.
    """

    def __init__(
        self,
        experiment: Experiment,
        description: str = "Scoring",
        most_points: int = 4096,
        only: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.experiment = experiment
        self._description = description
        self._most_points = most_points
        self._only = only
        self._tallies: list[Tally] = []
        self._seconds = 0.0

    def tallies(self, count: int) -> list[Tally]:
        """Of the first cases. A trial is run on each that has had none."""
        started = time.perf_counter()
        trial = self.experiment
        cases = range(len(self._tallies), count)

        def tried(case: int) -> Tally:
            return tally(trial.posterior(case), trial.cases, case, self._most_points, self._only)

        is_slow = trial.planner.surrogate.is_sampled or trial.cases.later
        tallies = side_by_side(tried, cases) if is_slow else map(tried, cases)
        self._tallies += progress(tallies, self._description, len(cases))
        self._seconds += time.perf_counter() - started
        return self._tallies[:count]

    def of_first(self, count: int) -> Scores:
        surrogate = self.experiment.planner.surrogate
        summary = summarise(self.tallies(count), surrogate.spaces[SOLUTION].slices)
        about = Scores(format_version=1, surrogate=surrogate.kind, design=self.experiment.design, seconds=self._seconds)
        return about | Scores(windows=1 + len(self.experiment.cases.later)) | summary


def score(experiment: Experiment, description: str = "Scoring", most_points: int = 4096) -> Scores:
    """Run a trial on every case."""
    return Scoring(experiment, description, most_points).of_first(len(experiment.cases))


def detection_scores(experiment: Experiment) -> dict[str, Any]:
    """From the true values at the sensors."""
    planner = experiment.planner
    cases = experiment.cases
    assert planner.threshold is not None
    alarm = Alarm(planner.surrogate.spaces[SOLUTION], planner.threshold)
    steps = []
    for case in progress(range(len(cases)), "Scoring detection"):
        sites = experiment.readings(case).sites
        steps.append(alarm.first_steps(sites.observation, cases.sense(case, sites)).min())
    detected = np.array(steps)[:, None] < len(alarm.times)
    times = np.append(alarm.times, 0)[steps][:, None] if len(alarm.times) > 1 else np.full(detected.shape, np.nan)
    return _ratio("share", detected, np.ones(detected.shape)) | _ratio("mean_time", times, detected)


def mean_error(tallies: Sequence[Tally], factors: Mapping[str, float]) -> tuple[float | None, float | None]:
    """The mean unexplained variance of some variables, each times its factor, and its standard error."""
    names = [name for name in factors if any(each.at_nodes[name].points for each in tallies)]
    if not names:
        return None, None
    sums = _stacked([each.at_nodes for each in tallies], names)
    figures = _ratio("error", sums.error * [factors[name] for name in names], sums.variance)
    return figures["error"], figures["error_se"]


@np.errstate(divide="ignore", invalid="ignore")
def summarise(tallies: Sequence[Tally], solution: Collection[str]) -> Scores:
    """``solution`` names the variables that sensors read."""
    scores = Scores(cases=len(tallies), variables={})
    varying: dict[str, list[str]] = {"parameter": [], "solution": []}
    for name in tallies[0].at_nodes:
        sums = _stacked([each.at_nodes for each in tallies], [name])
        figures = _errors(sums) | _ratio("squared_error", sums.error, sums.points)
        figures |= _ratio("coverage", sums.covered, sums.points) | _ratio("crps", sums.crps, sums.points)
        between = _stacked([each.between for each in tallies], [name]) if name in tallies[0].between else None
        covered, points = (between.covered, between.points) if between else 2 * [0 * sums.points]
        figures |= _ratio("coverage_between_nodes", covered, points)
        figures |= _ratio("coverage_weak", sums.weak[..., 1], sums.weak[..., 0]) | _ratio(
            "coverage_strong", sums.strong[..., 1], sums.strong[..., 0]
        )
        if np.isfinite(sums.correct).all():
            figures |= _ratio("accuracy", sums.correct, sums.points) | _ratio("log_loss", sums.log_loss, sums.points)
        scores["variables"][name] = figures | {"rank_histogram": sums.ranks.sum((0, 1)).astype(int).tolist()}
        if sums.points.any():
            varying["solution" if name in solution else "parameter"].append(name)
    for group in ("parameter", "solution"):
        if varying[group]:
            sums = _stacked([each.at_nodes for each in tallies], varying[group])
            scores[group] = {"error_by_case": sums.error.tolist(), "variance_by_case": sums.variance.tolist()}
            scores[group] |= _errors(sums)
    if np.isfinite(joint := np.array([[each.joint] for each in tallies])).all():
        scores.get("parameter", {}).update(_ratio("joint_score", joint, np.ones_like(joint)))
    unconverged = sum(not each.converged for each in tallies)
    warned = sum(each.warned for each in tallies)
    return scores | Scores(unconverged=unconverged, warned=warned)


def _stacked(cases: list[dict[str, Sums]], names: list[str]) -> Sums:
    """Each sum as ``(cases, variables)``."""
    return Sums(*(np.array([[getattr(each[name], key) for name in names] for each in cases]) for key in Sums._fields))


def _errors(sums: Sums) -> dict[str, Any]:
    relative = _ratio("relative_error", sums.error / sums.norm, np.ones_like(sums.norm))
    return _ratio("unexplained_variance", sums.error, sums.variance) | relative


@np.errstate(divide="ignore", invalid="ignore")
def _ratio(name: str, above: np.ndarray, below: np.ndarray) -> dict[str, Any]:
    """The mean over variables of a ratio of sums over ``(cases, variables)``, and its error by the delta method."""
    value = above.sum(0) / below.sum(0)
    influence = ((above - value * below) / below.mean(0)).mean(1)
    error = np.sqrt(np.square(influence).sum() / (len(above) - 1) / len(above))
    return {
        key: float(each) if np.isfinite(each) else None
        for key, each in {name: value.mean(), f"{name}_se": error}.items()
    }
