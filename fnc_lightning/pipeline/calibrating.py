"""From a model and past readings to a calibrated model's folder."""

import hashlib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fnc_lightning.calibration.findings import findings
from fnc_lightning.calibration.fitting import check_coverage, fit_calibration, past_cases
from fnc_lightning.calibration.halves import agreeing_power
from fnc_lightning.core.ensemble import VECTOR, is_hidden
from fnc_lightning.errors import InputError, TrustWarning, recording_doubts, warn_all
from fnc_lightning.inference.plausibility import unusual_conditions
from fnc_lightning.io.sensor_files import read_truth
from fnc_lightning.pipeline.model import KRIGING, Model, load
from fnc_lightning.progress import part
from fnc_lightning.report.monitoring import plot_readings
from fnc_lightning.report.studies import save_figure
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.surrogates.keys import code_version, digest
from fnc_lightning.surrogates.protocol import Surrogate, hides_few_numbers
from fnc_lightning.surrogates.storage import MANIFEST, load_surrogate, read_manifest, save_surrogate

__all__ = ["PLOT", "calibrated"]

PLOT = "calibration.png"
_LEAST_READINGS = 8
_ENOUGH_TRUTHS = 10  # To check the coverage by.
_FEW_READINGS = 100
_FEW_CASES = 5


@part()
def calibrated(
    model: Model,
    cases: Mapping[Any, Evidence],
    source: str,
    truth: Any,
    out: str | Path | None,
    overwrite: bool,
    seed: int,
) -> Model:
    """A model that is calibrated already starts afresh. The same call repeats nothing."""
    device = model._surrogate.device
    surrogate = load_surrogate(model.folder).to(device)  # A copy, so that the caller's stays as it is.
    if VECTOR in surrogate.spaces and not hides_few_numbers({VECTOR: surrogate.spaces[VECTOR]}):
        raise InputError(
            f"{model.folder} has {surrogate.spaces[VECTOR].channels} hidden numbers: too many to calibrate."
        )
    readings = sum(int(np.isfinite(window.values).sum()) for each in cases.values() for window in each.windows)
    if readings < _LEAST_READINGS:
        raise InputError(f"{source} holds {readings} readings, and a calibration needs at least {_LEAST_READINGS}.")
    with recording_doubts() as doubts:
        truths = {} if truth is None else _truths(surrogate, truth, cases, source)
        _warn_of_limits(surrogate, cases, readings, source)
    key = _key(model, cases, truths, seed)
    folder = Path(out or Path("lightning_logs", f"{model.folder.resolve().name}-calibrated-{key}"))
    if folder.resolve() == model.folder.resolve():
        raise InputError(f"{folder} is the model that is being calibrated, and stays as it is. Choose another folder.")
    if folder.is_file():
        raise InputError(f"{folder} is a file. Choose a folder.")
    if (folder / MANIFEST).exists() and not overwrite:
        if read_manifest(folder).get("notes", {}).get("calibration_key") == key:
            return load(folder, device.type)
        raise InputError(f"{folder} holds another model. Choose another folder, or allow it with --overwrite.")

    generator = np.random.default_rng(seed)
    past = past_cases(surrogate, cases, truths, generator)
    drawn = fit_calibration(surrogate, past, generator)
    found = findings(surrogate, past, drawn)
    if len(truths) < _ENOUGH_TRUTHS:
        assert surrogate.calibration is not None
        with part(0.5 if truths else 1):
            found["halves"] = agreeing_power(surrogate, past, generator)
        surrogate.calibration.power.clamp_(max=found["halves"])
    if truths:
        found["check"] = check_coverage(surrogate, past, drawn, generator)
    notes = {**model._notes, "calibration": found, "calibration_key": key}
    notes["warnings"] = [*model._notes.get("warnings", []), *doubts]
    if (kriging := model.kriging) is not None and kriging is not model:
        kriging.save(folder / KRIGING, overwrite=True)
    save_surrogate(surrogate, folder, notes)
    save_figure(plot_readings(found), folder / PLOT)
    return load(folder, device.type)


def _truths(surrogate: Surrogate, truth: Any, cases: Mapping[Any, Evidence], source: str) -> dict[Any, np.ndarray]:
    name = truth if isinstance(truth, str | Path) else "The truth"
    if VECTOR not in surrogate.spaces:
        raise InputError(f"{name} is of hidden numbers or categories, and the model has none.")
    truths = {
        case: values
        for case, values in read_truth(truth, surrogate.spaces[VECTOR]).items()
        if np.isfinite(values).any()
    }
    unread = [case for case in truths if case not in cases or cases[case].is_empty]
    if len(unread) == len(truths):
        raise InputError(
            f"{name} knows nothing about any case of {source}. Both need a column case, with the same names."
        )
    if unread:
        message = (
            f"{name}: {source} has no readings of {len(unread)} of its cases, such as {unread[0]!r}. They are not used."
        )
        warnings.warn(message, TrustWarning, stacklevel=4)
    truths = {case: values for case, values in truths.items() if case not in unread}
    warn_all(f"{name}: {message}" for message in unusual_conditions(surrogate, np.stack(list(truths.values())), VECTOR))
    return truths


def _warn_of_limits(surrogate: Surrogate, cases: Mapping[Any, Evidence], readings: int, source: str) -> None:
    warn_all(unusual_conditions(surrogate, np.concatenate([each.conditions for each in cases.values()])))
    if readings < _FEW_READINGS or len(cases) < _FEW_CASES:
        warn_all(
            [
                f"{source} has only {readings} readings of {len(cases)} case{'s' * (len(cases) > 1)}, too few to "
                "learn the simulator's error well. The calibration stays cautious, and its intervals wide."
            ]
        )
    has_function = any(is_hidden(field) and field != VECTOR for field in surrogate.spaces)
    if has_function or all(len(each) == 1 for each in cases.values()):
        cause = "The parameter is a function" if has_function else f"No case in {source} has several windows"
        warn_all([f"{cause}, so how much of the error lasts through a case is assumed, and not learned."])


def _key(model: Model, cases: Mapping[Any, Evidence], truths: Mapping[Any, np.ndarray], seed: int) -> str:
    content = hashlib.sha256()
    for name, evidence in cases.items():
        content.update(evidence.conditions.tobytes() + np.asarray(truths.get(name, 0)).tobytes())
        for window in evidence.windows:
            content.update(window.sites.key + window.values.tobytes())
    return digest(read_manifest(model.folder)["sha256"], content.hexdigest(), seed, code_version())
