"""From a model and a layout to the HTML report."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr

from fnc_lightning.core.ensemble import SOLUTION, Ensemble, Field
from fnc_lightning.core.space import Space
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.planner import Planner
from fnc_lightning.errors import InputError, recording_doubts, warn_all
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.evaluation.scores import detection_scores, score
from fnc_lightning.evaluation.trial import Experiment
from fnc_lightning.inference.datasets import samples_dataset
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.io.atomic import write_text
from fnc_lightning.pipeline.arguments import (
    DesignOptions,
    as_sites,
    instrument_of,
    make_planner,
    one_case,
    plan_around,
)
from fnc_lightning.pipeline.model import Model, load
from fnc_lightning.pipeline.placing import checked_layout, error_by_windows
from fnc_lightning.progress import part
from fnc_lightning.report.page import Findings, render_page
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.instrument import Instrument
from fnc_lightning.sensors.noise import Noise
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.wording import method_name

__all__ = ["model_warnings", "true_run", "write_report"]

_MOST_DRAWN_WINDOWS = 32


@part()
def write_report(
    model: Model | str | Path,
    out: str | Path,
    noise: Noise | None = None,
    *,
    layout: Any = None,
    sensors: int | None = None,
    readings: Any = None,
    runs: Any = None,
    cases: int = 50,
    **options: Unpack[DesignOptions],
) -> None:
    """Write one HTML page: the layout, its expected error, a posterior, calibration and the comparison with kriging.

    Args:
        model: A model, or its folder.
        out: The page's file.
        noise: Of the sensors.
        layout: Fixed sensors; or else
        sensors: how many to place. With neither, the layout is the readings' positions.
        readings: Whose posterior to show, as a file or a pair of positions and values.
        runs: A file or dataset that the model was not trained on. Without it, the scores are those from training.
        cases: Score at most so many of the runs.
        options: The goal and the site's constraints.
    """
    if layout is not None and sensors is not None:
        raise InputError("Give a layout or a number of sensors, not both.")
    if layout is None and sensors is None and readings is None:
        raise InputError("Give a layout, a number of sensors or readings to report on.")
    if cases < 1:
        raise InputError(f"The number of cases is {cases}, but must be 1 or more.")
    model = model if isinstance(model, Model) else load(model)
    with recording_doubts() as doubts:
        findings = _find(model, noise, layout, sensors, readings, runs, cases, options)
    write_text(out, render_page(replace(findings, warnings=[*model_warnings(model), *doubts])))


def model_warnings(model: Model) -> list[str]:
    fallback = model._notes.get("fallback")  # Of format version 1.
    return [f"{fallback}, so the model is kriging."] if fallback else model._notes.get("warnings", [])


def true_run(spaces: dict[str, Space], cases: Cases, case: int) -> dict[Any, xr.DataArray]:
    """A case on a model's own nodes."""
    run: dict[Any, xr.DataArray] = {}
    for name, space in spaces.items():
        values = cases.read(case, space.domain.nodes, name) if space.domain.dims else cases.truth(case, name)[1]
        run |= samples_dataset(space, values[None]).isel(sample=0).data_vars
    return run


def _find(
    model: Model,
    noise: Noise | None,
    layout: Any,
    sensors: int | None,
    readings: Any,
    runs: Any,
    cases: int,
    options: DesignOptions,
) -> Findings:
    if noise is None and options.get("threshold") is not None:
        raise InputError("A report shows a posterior too, so give the sensors' noise.")
    surrogate = model._surrogate
    seed = options.get("seed", 0)
    space = surrogate.spaces[SOLUTION]
    instrument = instrument_of(noise, options)
    read, example = (None, "") if readings is None else _first_case(readings, model, instrument)
    fixed = None if layout is None else as_sites(layout, space, instrument)
    if layout is None and sensors is None and read is not None:
        fixed = max(read.windows, key=lambda window: np.isfinite(window.values).sum()).sites
    truths = None
    if runs is not None:
        given = model._read(runs)
        truths = Cases.of(given, cases, min(options.get("windows") or given.windows, given.windows))
    if options.get("windows") is None:
        options["windows"] = len(read) if read is not None else 1 + len(truths.later) if truths else 1

    plans = {}
    for kind, each in {
        each.kind: each for each in (None if model.calibration else model.kriging, model) if each is not None
    }.items():
        if fixed is None:
            planner = make_planner(each._surrogate, noise, **options)
            sites = planner.optimise(sensors or 0)
        else:
            planner, sites = plan_around(each._surrogate, fixed, noise, **options)
        plans[method_name(kind)] = planner, checked_layout(planner, sites, ranked=fixed is None)
    planner, own = plans[method_name(model.kind)]
    warn_all(planner.warnings)

    truth = None
    if read is None:
        shown = truths or _drawn_case(model, min(planner.schedule.windows, _MOST_DRAWN_WINDOWS), seed)
        trial = _experiment(planner, own, shown)
        read = trial.evidence(0, trial.readings(0))
        truth = true_run(surrogate.spaces, shown, 0)
        origin = "the first of the given runs" if truths else "a draw from the model, not from real data"
        example = f"An example with simulated readings of {origin}."
    if len(read) > 1:
        example += f" Its {len(read)} windows are pooled, and the first is shown."
    posterior = model._posterior(read, None, seed, planner.discount)

    if truths is None:
        scores, scored_on = _held_out(model)
    else:
        scores = {name: score(_experiment(*plan, truths), f"Scoring {name}") for name, plan in plans.items()}
        scored_on = f"Measured on {len(truths)} of the given runs, with the layout above"
        scored_on += f" and {1 + len(truths.later)} windows" * bool(truths.later)
        scored_on += "; kriging placed its own sensors." if fixed is None and len(plans) > 1 else "."
    kriging = plans["kriging"][1] if len(plans) > 1 else None
    name = model.folder.resolve().name
    detection = (
        None if truths is None or planner.threshold is None else detection_scores(_experiment(planner, own, truths))
    )
    findings = Findings(name, own, planner.constraints, kriging, posterior, truth, example, scores, scored_on)
    return replace(
        findings,
        value_map=planner.value_map(own.sites),
        detection=detection,
        windows=planner.question.windows,
        by_windows=error_by_windows(planner, own),
        calibration=model.calibration,
    )


def _first_case(source: Any, model: Model, noise: Instrument) -> tuple[Evidence, str]:
    """The readings to show, and a sentence that says which they are."""
    if not isinstance(source, str | Path):
        evidence = one_case(source, model._surrogate.spaces, noise)
        if evidence.is_empty:
            raise InputError("The pair of positions and values holds no readings.")
        return evidence, "From the given readings."
    cases = model._read_cases(source, noise)
    case = next(name for name, evidence in cases.items() if not evidence.is_empty)
    which = "" if case is None else f", case {case} (one of {len(cases)})"
    return cases[case], f"From the readings in {Path(source).name}{which}."


def _experiment(planner: Planner, layout: Layout, cases: Cases) -> Experiment:
    return Experiment.of_layout(planner, layout.sites, cases)


def _drawn_case(model: Model, windows: int, seed: int) -> Cases:
    spaces = model._surrogate.spaces
    unread = Evidence((Readings.empty(spaces[SOLUTION]),) * windows, np.empty((windows, 0)))
    prior = Posterior(model._surrogate, unread, seed=seed + 1)
    drawn = [prior.draws(1, spaces, window) for window in range(windows)]
    fields = {name: Field(space, np.concatenate([each[name] for each in drawn])) for name, space in spaces.items()}
    return Cases.of(Ensemble(fields, "a draw from the model", windows=windows))


def _held_out(model: Model) -> tuple[dict[str, Any], str]:
    if not (held_out := model.held_out):
        return {}, ""
    # The model's own come last, whichever kind won.
    kinds = sorted(
        (kind for kind, each in held_out.items() if isinstance(each, dict)), key=lambda kind: kind == model.kind
    )
    return {method_name(kind): held_out[kind] for kind in kinds}, (
        f"Measured at the end of training, on {held_out['runs']} held-out runs with {held_out['sensors']} random "
        "sensors: not with the layout or the noise above."
    )
