"""Find readings that the runs cannot explain."""

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.space import Space
from fnc_lightning.core.transform import Transform
from fnc_lightning.sensors.footprint import Footprints
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.features import Features
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["contradictions", "screened"]

_LIMIT = 7.0  # Standard deviations. Generous, because real values have heavier tails than a Gaussian's.
_NAMED = 5
_MOST_COMPARED = 400  # Values that are checked against each other; the time grows with their cube.
_RUNS_PER_VALUE = 10


@torch.no_grad()
def screened(surrogate: Surrogate, field: str, readings: Readings, discount: bool = True) -> tuple[Readings, list[str]]:
    """Warn of readings far from all that the runs show at their place; leave out those that no run shows anywhere."""
    if not len(readings):
        return readings, []
    space, sensors, values = surrogate.spaces[field], readings.sites.observation, readings.values
    near, reach, anywhere = surrogate.memo(
        ("ranges", field, readings.sites.key), lambda: _ranges(surrogate, field, readings.sites)
    )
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
def contradictions(surrogate: Surrogate, readings: Readings) -> list[str]:
    """Name the reading that departs most from its regression on the others, if it does so more than in any run."""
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
        "same: check it, its position and the noise."
    ]


def _ranges(surrogate: Surrogate, field: str, sites: Sites) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of low and high values: in the runs near each sensor, that may be expected there, and anywhere."""
    scaling, space = surrogate.scalings[field], surrogate.spaces[field]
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
