"""What a calibration has found, in the data's own units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.calibration.past_cases import Drawn, PastCase
from fnc_lightning.core.ensemble import SOLUTION, VECTOR
from fnc_lightning.inference.prior import Prior
from fnc_lightning.inference.window_likelihood import each_alone
from fnc_lightning.io.layout_files import place_texts
from fnc_lightning.sensors.calibration import Calibration, variable_numbers
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["findings"]

_PLOTTED = 1500
_FAULTY = 2.0  # Times the usual error.
_CLEAR = 3.0  # Standard errors of an offset,
_LARGE = 0.7  # and its share of the usual error, from which a sensor is named.
_WINDOWS = (10, 100)


class _Units:
    """From errors in one variable's features to its own units, or to a factor where it has a transform."""

    def __init__(self, surrogate: Surrogate, calibration: Calibration, number: int) -> None:
        scaling = surrogate.scalings[SOLUTION]
        variable = scaling.space.variables[number]
        transform = variable.transform
        channel = scaling.space.model_slices[variable.name].start
        self.name = variable.name
        self.units = str(variable.attrs.get("units", "")).removeprefix(
            "1" if variable.attrs.get("units") == "1" else ""
        )
        self._scale = float(scaling.scale[channel]) * (
            transform.scale / (2 * np.pi) if transform.kind == "circular" else 1
        )
        own = transform.scale if transform.kind == "asinh" else 0.0
        self.linear_below = max(own, float(calibration.finest[channel])) if transform.warps else 0.0

    def quiet(self, error: float) -> float:
        return float(self.linear_below * np.sinh(error * self._scale) if self.linear_below else error * self._scale)

    def loud(self, error: float) -> float:
        return float(np.exp(error * self._scale) if self.linear_below else error * self._scale)

    def shift(self, offset: float, loud: bool) -> str:
        """Such as "too high by 2.1 dB where strength is low"."""
        side = "high" if offset > 0 else "low"
        when = f"where {self.name} is {'high' if loud else 'low'}"
        if loud and self.linear_below:
            return f"too {side} by a factor of {self.loud(abs(offset)):.2g} {when}"
        return f"too {side} by {self.quiet(abs(offset)):.2g} {self.units}".rstrip() + f" {when}"


@torch.no_grad()
def findings(surrogate: Surrogate, cases: Sequence[PastCase], drawn: Sequence[Drawn]) -> dict[str, Any]:
    """As JSON. An error's size is that of a typical sensor, with all terms that vary together."""
    calibration = surrogate.calibration
    assert calibration is not None
    space = surrogate.spaces[SOLUTION]
    units = [_Units(surrogate, calibration, number) for number in range(len(space.variables))]
    variables = torch.arange(len(units), device=surrogate.device)
    signals = _usual_signals(drawn, len(units))
    signals[0] *= ~calibration.warps  # Under a transform, low values are told as a background.
    # For low values and for high ones: how far each is of either kind, ``(signals, kinds, variables)``.
    mixing = torch.stack(calibration.context(signals, 0 * variables, variables).shares, 1).cpu().numpy()
    errors = calibration(signals, 0 * variables, variables)
    doubt = calibration.terms["sensors"].doubt[:, :1]
    own = errors.lasting - (doubt.new_tensor(mixing).square() * doubt).sum(1)
    lasting = sum((each.square() for each in errors.case), own.clamp(min=0))
    total = sum((each.square() for each in errors.window), errors.variance + lasting)
    sizes = total.sqrt().cpu().numpy()
    share = float((lasting.sum(0) / total.sum(0)).mean())

    mixing[1, 0] *= ~calibration.warps.cpu().numpy()  # A background is no factor, and is not told again as one.
    suspects = _suspects(surrogate, calibration, units, sizes, mixing)
    sample = _sample(surrogate, cases, drawn)
    by_variable = {}
    for number, each in enumerate(units):
        predicted, read, sensors = sample[:3, sample[3] == number][:, :_PLOTTED]
        if len(read):
            by_variable[each.name] = {
                "units": each.units,
                "quiet": each.quiet(sizes[0, number]),
                "loud": each.loud(sizes[1, number]),
                "linear_below": each.linear_below,
                "sample": {
                    "predicted": [float(f"{value:.6g}") for value in predicted],
                    "read": [float(f"{value:.6g}") for value in read],
                    "suspect": np.isin(sensors, list(suspects)).astype(int).tolist(),
                },
            }
    shared = calibration.terms["shared"]
    offsets = (mixing * (shared.offsets * shared.seen[:, None]).cpu().numpy()).sum(1)
    return {
        "cases": len(cases),
        "windows": sum(case.windows.count for case in cases),
        "readings": sample.shape[1],
        "variables": by_variable,
        "freedom": float(calibration.terms["scatter"].freedom.min()),
        "lasting": share,
        "worth": {str(count): count / (1 + (count - 1) * share) for count in _WINDOWS},
        "sensors": list(suspects.values()),
        "shared": [
            f"are {units[number].shift(offsets[loud, number], bool(loud))}"
            for loud, number in np.argwhere(np.abs(offsets) > _LARGE * sizes / 2)
        ],
        "population": _population(surrogate, calibration),
        "check": None,
    }


def _population(surrogate: Surrogate, calibration: Calibration) -> dict[str, Any] | None:
    """Its share of the prior, and the range that holds 90% of that prior, for each single number."""
    if not calibration.population.share:
        return None
    prior = Prior.of(surrogate)
    scaling = surrogate.scalings[VECTOR]
    vectors = prior.vectors(*prior.sample(2048, np.random.default_rng(0)))
    values = scaling.in_units(vectors, scaling.points())[:, 0]
    ranges = {
        each.name: np.quantile(values[:, scaling.space.slices[each.name]], [0.05, 0.95]).tolist()
        for each in scaling.space.variables
        if values[:, scaling.space.slices[each.name]].shape[1] == 1
        and each.transform.kind not in ("categorical", "circular")
    }
    return {"share": float(calibration.population.share), "ranges": ranges}


def _usual_signals(drawn: Sequence[Drawn], variables: int) -> Tensor:
    """The range of nine predicted readings in ten, ``(2, variables)``. Beyond it, errors are only extrapolated."""
    signals: list[list[Tensor]] = [[] for _ in range(variables)]
    for part in (part for case in drawn for part in case.parts):
        signal = (part.expected.prediction.log_weights.softmax(-1)[..., None] * part.expected.signal).sum(2)[0]
        for number, own in enumerate(signals):
            own.append(signal[..., part.variables == number].flatten())
    return torch.stack([torch.stack([torch.cat(own).quantile(level) for own in signals]) for level in (0.05, 0.95)])


def _suspects(
    surrogate: Surrogate, calibration: Calibration, units: list[_Units], sizes: np.ndarray, mixing: np.ndarray
) -> dict[int, dict[str, str]]:
    """By the sensor's index in the calibration."""
    term = calibration.terms["sensors"]
    mixing = mixing[..., (np.arange(term.offsets.shape[1]) - 1) % len(units)]
    offsets = (mixing * term.centred.cpu().numpy()).sum(1)
    doubts = np.sqrt((mixing**2 * term.doubt.cpu().numpy()).sum(1))
    factors = calibration.log_factors.exp().cpu().numpy()
    space = surrogate.spaces[SOLUTION]
    texts = place_texts(calibration.places.cpu().numpy(), space)
    suspects = {}
    for index in range(1, len(factors)):
        place, number = divmod(index - 1, len(units))
        found = []
        if factors[index] > _FAULTY:
            found.append(f"looks faulty: its error in {units[number].name} is {factors[index]:.2g} times the others'")
        for loud, offset in enumerate(offsets[:, index]):
            if abs(offset) > max(_CLEAR * doubts[loud, index], _LARGE * sizes[loud, number]):
                found.append(f"is {units[number].shift(offset, bool(loud))}")
        if found:
            position = "at " + ", ".join(f"{name} = {column[place]}" for name, column in texts.items())
            name = texts[space.stations][place] if space.stations in texts else ""
            suspects[index] = {"sensor": name or position, "finding": ", and ".join(found)}
    return suspects


def _sample(surrogate: Surrogate, cases: Sequence[PastCase], drawn: Sequence[Drawn]) -> np.ndarray:
    """Each reading's prediction, value, sensor and variable, ``(4, readings)``, in random order."""
    space = surrogate.spaces[SOLUTION]
    last = np.cumsum(space.widths) - 1
    columns = []
    for case, own in zip(cases, drawn):
        for group, part in zip(case.windows.groups, own.parts):
            weights = each_alone(part, surrogate.calibration).log_joint.softmax(-1)[..., None]
            mean = (weights * part.expected.prediction.mean).sum(2).mean(0)
            predicted, read = (group.response.in_units(each) for each in (mean, group.features))
            sensors = group.sensors.cpu().numpy().reshape(*read.shape[:2], -1)[..., last]
            every = np.stack([predicted, read, sensors, np.broadcast_to(variable_numbers(space)[last], read.shape)])
            columns.append(every[:, np.isfinite(read)])
    return np.random.default_rng(0).permutation(np.concatenate(columns, 1), axis=1)
