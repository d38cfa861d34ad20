"""One self-contained HTML page of a model's layout, posterior and scores."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.layout import Layout
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.io.layout_files import place_texts
from fnc_lightning.report.answers import answers
from fnc_lightning.report.figures import png
from fnc_lightning.report.layouts import plot_expected_error, plot_site
from fnc_lightning.report.monitoring import plot_error_by_windows, plot_readings
from fnc_lightning.report.posteriors import plot_posterior
from fnc_lightning.report.scores import plot_calibration, plot_comparison, scored_variables
from fnc_lightning.wording import calibration_sentences, goal_phrase

__all__ = ["Findings", "render_page"]

_LEAST_COVERAGE = 0.8


@dataclass(frozen=True)
class Findings:
    """All that a page shows.

    Attributes:
        name: Of the model or the problem.
        layout: The sensors,
        constraints: and what they had to obey.
        kriging: Kriging's forecast, unless the model is kriging.
        posterior: An example,
        truth: the run behind it, if known,
        example: and a sentence on where it comes from.
        scores: By method, with the model's own last. Calibration is shown of that.
        scored_on: A sentence on where those come from.
        warnings: Reasons for doubt. The page adds the posterior's and those that the scores give.
        value_map: What one more sensor would gain at each node.
        detection: Its scores on given runs, if that is the goal.
        windows: In how many the sensors are expected to be read.
        by_windows: The layout's expected error for some numbers of windows.
        calibration: What was found about the simulator, if the model is calibrated.
    """

    name: str
    layout: Layout
    constraints: Constraints
    kriging: Layout | None
    posterior: Posterior
    truth: Mapping[Any, Any] | None
    example: str
    scores: Mapping[str, Mapping[str, Any]]
    scored_on: str
    warnings: Sequence[str] = ()
    value_map: np.ndarray | None = None
    detection: Mapping[str, Any] | None = None
    windows: int = 1
    by_windows: Mapping[int, float] | None = None
    calibration: Mapping[str, Any] | None = None


def render_page(findings: Findings) -> str:
    layout = findings.layout
    rules = findings.constraints
    scores = findings.scores
    figures = {
        "layout": plot_site(
            layout, rules.exclude, rules.candidates, rules.existing or None, rules.route, findings.value_map
        ),
        "expected_error": plot_expected_error(layout, findings.kriging),
        "posterior": plot_posterior(findings.posterior, findings.truth),
    }
    if findings.by_windows:
        figures["windows"] = plot_error_by_windows(findings.by_windows)
    if findings.calibration:
        figures["simulator"] = plot_readings(findings.calibration)
    if scores:
        figures["calibration"] = plot_calibration(list(scores.values())[-1])
    if len(scores) > 1:
        figures["comparison"] = plot_comparison(scores)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = lambda value: "–" if value is None else f"{value:.3g}"
    environment.filters["percent"] = lambda value: "–" if value is None else f"{100 * value:.3g}%"
    template = environment.from_string((files(__package__) / "page.html.jinja").read_text(encoding="utf-8"))
    return template.render(
        vars(findings),
        warnings=list(dict.fromkeys([*findings.warnings, *findings.posterior.warnings, *_doubts(scores)])),
        images={name: _embedded(figure) for name, figure in figures.items()},
        sensor_columns=place_texts(layout.sites.positions, layout.space) | layout.sites.extra,
        goal=goal_phrase(layout.goal),
        simulator=calibration_sentences(findings.calibration) if findings.calibration else [],
        answers=answers(findings.posterior),
    )


def _doubts(scores: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """About the model's own methods. Where kriging is only the baseline, its faults are no reason for doubt."""
    doubts = []
    surrogates = [method.partition(",")[0] for method in scores]
    for (method, each), surrogate in zip(scores.items(), surrogates):
        if surrogate != surrogates[-1]:
            continue
        if each["warned"]:
            doubts.append(
                f"{method}: {each['warned']} of {each['cases']} scored posteriors came with a warning, "
                f"and {each['unconverged']} did not converge."
            )
        doubts += [
            f"{method}: the 90% intervals of {name} held the truth only {own['coverage']:.0%} of the time."
            for name, own in scored_variables(each).items()
            if own["coverage"] < min(_LEAST_COVERAGE, 0.9 - 2 * (own["coverage_se"] or 0.5))
        ]
    return doubts


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()
