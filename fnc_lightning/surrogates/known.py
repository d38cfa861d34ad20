"""Values that are known, such as conditions or a given parameter, as precise readings of their fields."""

import numpy as np

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, Ensemble
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["VECTOR_TOLERANCE", "known_readings", "run_readings", "snapshot_readings"]

# A known value counts as read with this share of its spread as noise. For a function, whose many values a code
# cannot all follow, more is needed to keep the posterior smooth.
VECTOR_TOLERANCE = 0.01
_FUNCTION_TOLERANCE = 0.1
_MOST_POINTS = 1024


def known_readings(
    scaling: Scaling,
    positions: np.ndarray,
    values: np.ndarray,
    source: str,
    same_noise: bool = False,
    in_order: bool = False,
) -> Readings:
    """Of ``(points, channels)``. With ``same_noise`` for any values, all cases share the work on their layout.

    Of many points it takes a sample, unless all are wanted ``in_order``.
    """
    chosen = (
        np.arange(len(positions)) if in_order else np.random.default_rng(0).permutation(len(positions))[:_MOST_POINTS]
    )
    values = np.array(values[chosen], np.float64)
    typical = scaling.space.from_model(scaling.mean.amin(0).cpu().numpy())
    unit = scaling.unit(np.broadcast_to(typical, values.shape) if same_noise else np.nan_to_num(values, nan=1.0))
    tolerance = _FUNCTION_TOLERANCE if positions.shape[1] else VECTOR_TOLERANCE
    sensors = Observation.plain(tolerance * unit, positions.shape[1])
    return Readings.of(Sites(positions[chosen], sensors, np.ones(len(chosen)), {}), values, (source,) * len(chosen))


def run_readings(surrogate: Surrogate, runs: Ensemble, run: int, same_noise: bool = False) -> dict[str, Readings]:
    """All fields of one run."""
    readings = {}
    for name, field in runs.fields.items():
        positions = field.space.domain.nodes if field.positions is None else field.positions[run]
        readings[name] = known_readings(surrogate.scalings[name], positions, field.values[run], runs.source, same_noise)
    return readings


def snapshot_readings(
    surrogate: Surrogate, evidence: Evidence, window: int = 0, same_noise: bool = False
) -> dict[str, Readings]:
    """By field: the sensors' readings in one window first, and then all else that is known."""
    readings = {SOLUTION: evidence.windows[window]} if len(evidence.windows[window]) or not evidence.given else {}
    for name, given in evidence.given.items():
        scaling = surrogate.scalings[name]
        readings[name] = known_readings(scaling, scaling.space.domain.nodes, given, "the parameter", same_noise)
    if np.isfinite(conditions := evidence.conditions[[window]]).any():
        scaling = surrogate.scalings[CONDITIONS]
        readings[CONDITIONS] = known_readings(scaling, np.empty((1, 0)), conditions, "the conditions", same_noise)
    return readings
