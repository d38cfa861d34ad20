"""The end of training: score the model beside kriging on held-out runs, and decide which to keep."""

import math
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION, Ensemble
from fnc_lightning.design.planner import Planner
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.evaluation.scores import score
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.surrogates.surrogate import Surrogate

__all__ = ["held_out_scores", "loses_to_kriging"]

_SENSORS, _NOISE, _POINTS = 8, 0.05, 256
_TOLERANCE, _ENOUGH_HELD_OUT = 0.03, 64


def held_out_scores(surrogates: list[Surrogate], held_out: Ensemble, trials: int) -> dict[str, Any]:
    """Each surrogate's scores with the same random sensors, whose noise is a twentieth of each variable's spread."""
    cases = Cases(held_out.select(np.arange(trials) % len(held_out)))
    scaling = surrogates[0].scalings[SOLUTION]
    noise = _NOISE * scaling.scale.cpu().numpy()
    known = int(np.isfinite(cases.runs.fields[SOLUTION].values).any(-1).sum(1).min())
    sensors = max(1, min(_SENSORS, known // 3))
    scores: dict[str, Any] = {"sensors": sensors, "runs": min(trials, len(held_out))}
    for surrogate in surrogates:
        planner = Planner(surrogate, noise, Readings.empty(scaling.space), "solution", sampler=TemperedSampler(256))
        scores[surrogate.kind] = score(Experiment(planner, cases, "random", sensors), "Scoring held-out runs", _POINTS)
        _widen_errors(scores[surrogate.kind], (trials / scores["runs"]) ** 0.5)
    return scores


def _widen_errors(scores: dict[str, Any], factor: float) -> None:
    """Trials that reuse a run are not independent."""
    for name, value in scores.items():
        if isinstance(value, dict):
            _widen_errors(value, factor)
        elif name.endswith("_se") and value is not None:
            scores[name] = value * factor


def loses_to_kriging(scores: dict[str, Any], held_out: int) -> bool:
    """Whether the coupling is worse or, where few held-out runs leave that in doubt, not clearly better."""
    groups = [group for group in ("parameter", "solution") if group in scores["coupling"]]
    errors = {
        kind: [scores[kind][group]["unexplained_variance"] or 0.0 for group in groups]
        for kind in ("coupling", "gaussian")
    }
    # The floor keeps a ratio of two errors that are both negligible from deciding.
    log_ratios = np.log((np.array(errors["coupling"]) + 1e-3) / (np.array(errors["gaussian"]) + 1e-3))
    # The coupling was tuned on these very runs, and the kriging that is kept learns from them too.
    doubt = max(0.0, 1 / math.sqrt(held_out) - 1 / math.sqrt(_ENOUGH_HELD_OUT))
    return not groups or bool(log_ratios.mean() + doubt > _TOLERANCE)
