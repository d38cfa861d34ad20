"""How unlike the held-out runs a case's windows are, once the hidden numbers have been fitted to them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION, VECTOR
from fnc_lightning.inference.misfit import normal_scores
from fnc_lightning.inference.window_likelihood import Compared, each_alone
from fnc_lightning.inference.windows import Windows, draw_features
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.features import Features
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["held_out_windows", "misfits", "window_surprise"]

_REFERENCE_WINDOWS = 600
_LEAST_UNSEEN = 20


@torch.no_grad()
def window_surprise(windows: Windows, evidence: Evidence, hidden: Tensor) -> np.ndarray:
    """The normal score of each window's mean misfit under some draws from the posterior."""
    if not windows.groups:
        return np.empty(0)
    surrogate = windows.surrogate
    found = np.concatenate([misfits(surrogate, each).mean(0) for each in windows.compare(hidden)])
    fullest = max(evidence.windows, key=lambda window: (np.isfinite(window.values).sum(), window.sites.key))
    references = surrogate.memo(("misfits", fullest.sites.key), lambda: _references(surrogate, fullest.sites))
    return normal_scores(found, *references)


def held_out_windows(surrogate: Surrogate, sites: Sites, count: int) -> Compared:
    """Simulated readings of the unseen runs, one particle each, beside what their own inputs predict."""
    bank = surrogate.bank or surrogate.runs
    unseen = bank.unseen if bank.unseen >= _LEAST_UNSEEN else min(len(bank), count)
    runs = len(bank) - 1 - np.arange(count) % unseen
    features = Features(surrogate, SOLUTION, sites)
    readings = features.simulate(features.sensed(bank=bank)[runs], np.random.default_rng(0))
    first = Windows(surrogate, Evidence.snapshot(Readings.of(sites, readings[0]))).groups[0]
    inputs = bank.inputs[runs].tensor_split([surrogate.spaces[VECTOR].model_channels], 1)
    expected = first.response(inputs[0], inputs[1][:, None])
    read = torch.stack([first.response.features([each]) for each in readings])
    return Compared(expected, read, first.sensors[None], first.effects[None], first.variables)


def _references(surrogate: Surrogate, sites: Sites) -> list[np.ndarray]:
    compared = held_out_windows(surrogate, sites, _REFERENCE_WINDOWS)
    references = [misfits(surrogate, compared)[:, 0]]
    if surrogate.calibration is not None:  # Real readings have the simulator's error too.
        real = draw_features(compared, surrogate.calibration, torch.Generator(surrogate.device).manual_seed(0))
        references.append(misfits(surrogate, replace(compared, features=real))[:, 0])
        references.append(surrogate.calibration.misfits.cpu().double().numpy())
    return references


def misfits(surrogate: Surrogate, compared: Compared) -> np.ndarray:
    """The deviance as Wilson and Hilferty's cube root, which puts any number of readings on one scale."""
    alone = each_alone(compared, surrogate.calibration)
    deviance = (alone.log_joint.softmax(-1) * alone.deviance).sum(-1).clamp(min=0)
    count = compared.features.isfinite().sum(-1)
    variance = 2 / (9 * count)
    return (((deviance / count) ** (1 / 3) - 1 + variance) / variance.sqrt()).cpu().double().numpy()
