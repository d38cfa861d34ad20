"""From a layout or a design, and runs whose truth is known, to scores."""

from typing import Any

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.evaluation.scores import Scores, detection_scores, score
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.pipeline.arguments import DesignOptions, as_sites, instrument_of, make_planner, plan_around
from fnc_lightning.sensors.noise import Noise
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["evaluated"]


def evaluated(
    surrogate: Surrogate,
    truths: Cases,
    noise: Noise | None,
    layout: Any,
    sensors: int | None,
    design: str,
    round_size: int,
    options: DesignOptions,
) -> Scores:
    options["windows"] = 1 + len(truths.later)
    if sensors is not None:
        experiment = Experiment(make_planner(surrogate, noise, **options), truths, design, sensors, round_size)
        about = Scores(sensors=sensors)
    else:
        fixed = as_sites(layout, surrogate.spaces[SOLUTION], instrument_of(noise, options))
        experiment = Experiment.of_layout(*plan_around(surrogate, fixed, noise, **options), truths)
        about = Scores(design="layout", sensors=len(fixed))
    if experiment.planner.threshold is None:
        return score(experiment) | about
    # Without a noise there are no readings to infer from.
    scores = Scores(format_version=1, cases=len(truths), variables={}) if noise is None else score(experiment)
    return scores | about | Scores(detection=detection_scores(experiment))
