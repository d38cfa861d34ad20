"""Find readings that the runs cannot explain."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION
from fnc_lightning.core.space import Space
from fnc_lightning.core.transform import Transform
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.footprint import Footprints
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.features import Features
from fnc_lightning.surrogates.known import known_readings
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.real_sensors import real_sites

__all__ = ["contradictions", "screened_evidence", "unusual_conditions"]

_LIMIT = 7.0  # Standard deviations. Generous, because real values have heavier tails than a Gaussian's.
_NAMED = 5
_BEYOND_RANGE = 0.05  # Of a condition's range in the runs, whose own extremes fall a little short of the simulator's.
_MOST_COMPARED = 400  # Values that are checked against each other; the time grows with their cube.
_RUNS_PER_VALUE = 10


def screened_evidence(surrogate: Surrogate, evidence: Evidence, discount: bool = True) -> tuple[Evidence, list[str]]:
    """Less the readings that no run comes near, and the warnings about those and about given values."""
    checked = [_screened(surrogate, SOLUTION, window, discount) for window in evidence.windows]
    messages = [message for _, own in checked for message in own]
    if len(messages) > _NAMED + 1:
        messages = [*messages[:_NAMED], "More readings are implausible too. Are they all in another unit?"]
    given = {}
    for field, values in evidence.given.items():
        scaling = surrogate.scalings[field]
        known = known_readings(scaling, scaling.space.domain.nodes, values, "the parameter", in_order=True)
        known, own = _screened(surrogate, field, known, discount)
        given[field] = known.values
        messages += own
    return replace(evidence, windows=tuple(readings for readings, _ in checked), given=given), messages


def unusual_conditions(surrogate: Surrogate, conditions: np.ndarray, field: str = CONDITIONS) -> list[str]:
    """Name those of ``(rows, channels)`` that go beyond the runs' range. The vector's can be checked too."""
    if not conditions.size:
        return []
    scaling = surrogate.scalings[field]
    space = scaling.space
    ends = (surrogate.bank or surrogate.runs).extremes(field).flatten(1)
    low, high = space.apply(Transform.inverse, scaling.unscaled(ends, scaling.points()))[:, 0]
    margin = _BEYOND_RANGE * (high - low) + 1e-6 * np.abs(high)
    beyond = (space.widths == 1) & ((conditions < low - margin) | (conditions > high + margin))
    return [
        f"{space.channel_labels[channel]} is {conditions[beyond[:, channel], channel][0]:g} "
        f"{f'(and beyond the runs in {count - 1} more rows) ' * (count > 1)}where the runs have {low[channel]:.3g} to "
        f"{high[channel]:.3g}. The model has not learned such values, so the result may be wrong."
        for channel, count in enumerate(beyond.sum(0).tolist())
        if count
    ]


@torch.no_grad()
def _screened(
    surrogate: Surrogate, field: str, readings: Readings, discount: bool = True
) -> tuple[Readings, list[str]]:
    """Warn of readings far from all that the runs show at their place; leave out those that no run shows anywhere."""
    if not len(readings):
        return readings, []
    space = surrogate.spaces[field]
    sensors = readings.sites.observation
    values = readings.values
    near, reach, anywhere = surrogate.memo(
        ("ranges", field, readings.sites.key), lambda: _ranges(surrogate, field, readings.sites)
    )
    if field == SOLUTION and surrogate.calibration is not None:
        real = surrogate.memo(("real", readings.sites.key, 1), lambda: real_sites(surrogate, readings.sites))
        sensors = real.observation
    margin = _LIMIT * np.hypot(sensors.deviation(reach), sensors.bias)
    ordered = space.widths == 1
    low = ordered & (values < reach[0] - margin[0]) & (values < sensors.saturation)
    far = low | (ordered & (values > reach[1] + margin[1]) & (values > sensors.limit))
    dropped = far & ((values < anywhere[0]) | (values > anywhere[1])) & discount
    messages = [
        f"{_label(readings, space, *cell)} is implausible: the runs have {near[0][cell]:.3g} to {near[1][cell]:.3g} "
        f"there. Check its unit and position. It was {'left out' if dropped[cell] else 'used all the same'}."
        for cell in map(tuple, np.argwhere(far)[:_NAMED])
    ]
    if far.sum() > _NAMED:
        messages.append(f"{far.sum() - _NAMED} more readings are implausible too. Are they all in another unit?")
    return readings.without(dropped) if dropped.any() else readings, messages


@torch.no_grad()
def contradictions(surrogate: Surrogate, evidence: Evidence) -> list[str]:
    """Name the reading that departs most from its regression on the others, if it does so more than in any run.

    That is for one window, of a simulator that is taken to be right.
    """
    readings = evidence.windows[0]
    if len(evidence) > 1 or surrogate.calibration is not None:
        return []
    if not 2 <= np.isfinite(readings.values).sum() <= _MOST_COMPARED:
        return []
    features, mean, weights, limit = surrogate.memo(
        ("regressions", readings.sites.key), lambda: _regressions(surrogate, readings.sites)
    )
    scores = ((features(readings.values)[features.read] - mean) @ weights).abs()
    if scores.max() <= limit:
        return []
    space = surrogate.spaces[SOLUTION]
    sensor, entry = divmod(int(np.flatnonzero(features.read)[int(scores.argmax())]), space.model_channels)
    label = _label(readings, space, sensor, int(np.repeat(np.arange(space.channels), space.widths)[entry]))
    return [
        f"{label} is {scores.max():.3g} standard deviations from what the other readings imply. It was used all the "
        "same: check it, its position and the noise, or calibrate the model."
    ]


def _ranges(surrogate: Surrogate, field: str, sites: Sites) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of low and high values: in the runs near each sensor, that may be expected there, and anywhere."""
    scaling = surrogate.scalings[field]
    space = surrogate.spaces[field]
    deviation = scaling.variance.sqrt() * scaling.variance.new_tensor([-1, 1])[:, None, None]
    # Without runs, what a few thousand Gaussian ones would show.
    extremes = 4 * deviation if surrogate.bank is None else surrogate.bank.extremes(field)
    footprints = Footprints.of(sites, space)
    points = scaling.points(footprints.positions)
    stencil = scaling.interpolator.stencil(points)
    near, deviation = (stencil.nearby(each.transpose(0, 1)).transpose(0, 1) for each in (extremes, deviation))
    beyond = near + (near - near.flip(0)) / 2
    reach = torch.where(beyond.abs() > _LIMIT * deviation.abs(), beyond, _LIMIT * deviation)
    near_sensors, within_reach = (footprints.read(scaling.in_units(each.flatten(1), points)) for each in (near, reach))
    everywhere = (extremes * scaling.scale + scaling.mean).cpu().numpy()
    anywhere = space.apply(Transform.inverse, np.stack([everywhere[0].min(0), everywhere[1].max(0)]))
    return near_sensors, within_reach, anywhere


def _regressions(surrogate: Surrogate, sites: Sites) -> tuple[Features, Tensor, Tensor, float]:
    """Leave-one-out standard scores are ``(features - mean) @ weights``, by the inverse covariance's columns."""
    features = Features(surrogate, SOLUTION, sites)
    needed = _RUNS_PER_VALUE * int(features.read.sum()) + 300
    values = features.sensed(0 if len(surrogate.bank or ()) >= max(needed, 500) else needed)
    runs = features(features.simulate(values, np.random.default_rng(0)))[:, features.read].double()
    # Counting the noise again keeps the inverse finite, and allows for errors between nodes.
    between = features.moments(values[:64]).variance.mean(0)[features.read]
    precision = torch.linalg.inv(runs.T.cov() + torch.diag(between))
    weights = precision / precision.diagonal().sqrt()
    return features, runs.mean(0), weights, max(_LIMIT, 1.25 * float(((runs - runs.mean(0)) @ weights).abs().max()))


def _label(readings: Readings, space: Space, sensor: int, channel: int) -> str:
    return f"{readings.labels[sensor]} ({space.channel_labels[channel]} = {readings.values[sensor, channel]:g})"
