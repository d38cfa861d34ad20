"""A calibration as wider noise, a bias and an offset: its form for methods that only know sensors."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.sensors.calibration import variable_numbers
from fnc_lightning.sensors.error_terms import Errors
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.response import Response

__all__ = ["errors_at", "real_readings", "real_sites"]

_RUNS = 256  # Over which an error that depends on the signal is averaged.
_MOST_TAIL_FACTOR = 3.0


@torch.no_grad()
def errors_at(surrogate: Surrogate, points: Tensor, values: Tensor, sensors: np.ndarray | None = None) -> Errors:
    """Where the scaled solution is ``(..., points * channels)``. The variance allows for the heavy tails."""
    calibration = surrogate.calibration
    assert calibration is not None
    scaling = surrogate.scalings[SOLUTION]
    lowest = scaling.interpolator.stencil(points).nearby((surrogate.bank or surrogate.runs).extremes(SOLUTION)[0])
    variables = torch.as_tensor(np.tile(variable_numbers(scaling.space), len(points)), device=points.device)
    numbers = torch.zeros_like(variables) if sensors is None else torch.as_tensor(sensors.ravel(), device=points.device)
    errors = calibration((values - lowest.flatten()).clamp(min=0), numbers, variables)
    if errors.freedom is not None:
        new, lasting = (min(_MOST_TAIL_FACTOR, float(each / (each - 2).clamp(min=0.1))) for each in errors.freedom)
        errors.variance = errors.variance * new / calibration.power
        errors.lasting = errors.lasting * lasting / calibration.power
    return errors


def real_sites(surrogate: Surrogate, sites: Sites, windows: int = 1) -> Sites:
    """With the simulator's error in their noise and their bias.

    Under a log or asinh transform, the error with a signal is a relative one. No bias is relative, so what lasts of it
    counts as noise that so many ``windows`` do not average out.
    """
    if surrogate.calibration is None or not len(sites):
        return sites
    scaling = surrogate.scalings[SOLUTION]
    space = scaling.space
    points = scaling.points(sites.positions)
    numbers = surrogate.calibration.numbered(sites.positions, space)
    runs = (surrogate.bank or surrogate.runs).at(SOLUTION, scaling, points)[:_RUNS]
    last = np.cumsum(space.widths) - 1
    scale = scaling.scale.cpu().numpy()[last]

    def variances(values: Tensor) -> np.ndarray:
        """What is new in each window, and what lasts; ``(2, sensors, channels)`` in transformed units."""
        errors = errors_at(surrogate, points, values, numbers)
        new = sum((each.square() for each in errors.window), errors.variance)
        parts = torch.stack([new.mean(0), (errors.total_variance - new).mean(0).clamp(min=0)])
        return parts.view(2, len(sites), -1).cpu().numpy()[..., last] * scale**2

    warps = space.per_channel([each.transform.warps for each in space.variables])
    own_scale = space.per_channel([each.transform.scale * (each.transform.kind == "asinh") for each in space.variables])
    finest = np.maximum(own_scale, surrogate.calibration.finest.cpu().numpy()[last])
    plain_unit = scaling.unit(np.ones(space.channels)) / scale
    absolute = np.where(warps, variances(runs.amin(0, True)) * finest**2, variances(runs) * plain_unit**2)
    relative = warps * variances(runs.amax(0, True))
    sensors = sites.observation
    return sites.with_sensors(
        noise=np.sqrt(sensors.noise**2 + absolute[0]),
        bias=np.sqrt(sensors.bias**2 + absolute[1]),
        relative=np.sqrt(sensors.relative**2 + relative[0] + windows * relative[1]),
    )


def real_readings(surrogate: Surrogate, readings: Readings, windows: int = 1) -> Readings:
    """By `real_sites`, and less each sensor's offset."""
    if surrogate.calibration is None or not np.isfinite(readings.values).any():
        return readings
    scaling = surrogate.scalings[SOLUTION]
    sites = readings.sites
    response = surrogate.memo(("response", sites.key), lambda: Response(surrogate, [sites]))
    points = scaling.points(sites.positions)
    read = torch.as_tensor(scaling.space.to_model(readings.values), device=points.device)
    scaled = scaling.deviations(read, points).flatten().nan_to_num()
    offset = errors_at(surrogate, points, scaled, surrogate.calibration.numbered(sites.positions, scaling.space)).offset
    values = response.in_units(response.features([readings.values]) - offset)[0]
    values = np.where(sites.observation.is_censored(readings.values), readings.values, values)
    real = surrogate.memo(("real", sites.key, windows), lambda: real_sites(surrogate, sites, windows))
    return replace(Readings.of(real, values), labels=readings.labels)
