"""A case's windows, arranged for a model that predicts readings from the hidden numbers and the conditions."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION
from fnc_lightning.inference.window_likelihood import Compared, log_likelihood
from fnc_lightning.networks.low_rank import Prediction, take_component
from fnc_lightning.sensors.calibration import Calibration, variable_numbers
from fnc_lightning.sensors.evidence import Evidence, joined_sites
from fnc_lightning.sensors.footprint import bias_groups
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.response import Expected, Response

__all__ = ["Windows", "draw_features", "filled_conditions"]

_FILLS = 24  # Of conditions that are not known. Each costs as much as a window.
_MOST_EFFECTS = 64  # More sensors than this share effects, which keeps the time linear.
_VALUES_AT_ONCE = 24_000  # Keeps a network's activations in the processor's cache.


def filled_conditions(surrogate: Surrogate, conditions: np.ndarray, count: int = _FILLS) -> Tensor:
    """From ``(windows, channels)`` to scaled ``(windows, fills, model channels)``; one fill if all are known.

    An unknown condition takes its values from runs that are alike in the known ones.
    """
    if CONDITIONS not in surrogate.spaces:
        return torch.zeros(len(conditions), 1, 0, device=surrogate.device)
    if not conditions.shape[1]:
        conditions = np.full((len(conditions), surrogate.spaces[CONDITIONS].channels), np.nan)
    scaled = surrogate.scalings[CONDITIONS].of_plain(conditions)
    if scaled.isfinite().all():
        return scaled[:, None]
    runs = (surrogate.bank or surrogate.runs).values(CONDITIONS)[:2000, 0]
    fills = []
    for row in scaled:
        unknown = row.isnan()
        alike = runs[(runs - row)[:, ~unknown].square().sum(1).argsort(stable=True)]
        alike = alike[: len(runs) if unknown.all() else max(_FILLS, len(runs) // 5)]
        alike = alike[alike[:, unknown.int().argmax()].argsort(stable=True)]  # Spreads the fills evenly.
        even = ((np.arange(count) + 0.5) * len(alike) / count).astype(int)
        fills.append(torch.where(unknown, alike[even], row))
    return torch.stack(fills)


@dataclass(frozen=True)
class _Group:
    """Windows with equally many fills of their conditions. The tensors are as in `Compared`."""

    windows: np.ndarray
    response: Response
    conditions: Tensor
    features: Tensor
    sensors: Tensor
    effects: Tensor
    variables: Tensor

    def compare(self, hidden: Tensor) -> Compared:
        fills = [self.response(hidden, conditions) for conditions in self.conditions.unbind(1)]
        return Compared(_mixed(fills), self.features[None], self.sensors[None], self.effects[None], self.variables)


class Windows:
    """Those that have readings, in an order of their own, so that the user's order cannot matter.

    Attributes:
        count: How many there are.
        groups: The windows whose conditions are all known, and the others.
    """

    def __init__(self, surrogate: Surrogate, evidence: Evidence) -> None:
        self.surrogate = surrogate
        space = surrogate.spaces[SOLUTION]
        read = [index for index, window in enumerate(evidence.windows) if np.isfinite(window.values).any()]
        read.sort(key=lambda index: _key(evidence, index))
        self.count = len(read)
        complete = np.isfinite(evidence.conditions[read]).all(1)
        members = [each for each in (np.array(read, int)[complete], np.array(read, int)[~complete]) if len(each)]
        responses = [Response(surrogate, [evidence.windows[index].sites for index in each]) for each in members]
        lasting = surrogate.calibration is not None or any(each.sites.observation.bias.any() for each in responses)
        effects = _effects(responses, lasting) if responses else []
        self.groups = []
        for windows, response, own in zip(members, responses, effects):
            sensors = np.zeros(own.shape, int)
            if surrogate.calibration is not None:
                sensors = surrogate.calibration.numbered(response.sites.positions, space)[response.rows].reshape(
                    own.shape
                )
            variables = np.tile(variable_numbers(space), response.rows.shape[1])
            indices = (torch.as_tensor(each, device=surrogate.device) for each in (sensors, own, variables))
            conditions = filled_conditions(surrogate, evidence.conditions[windows])
            features = response.features([evidence.windows[index].values for index in windows])
            self.groups.append(_Group(windows, response, conditions, features, *indices))

    @property
    def values(self) -> int:
        """How many are predicted for one particle."""
        return sum(group.features.numel() * group.conditions.shape[1] for group in self.groups)

    def compare(self, hidden: Tensor) -> list[Compared]:
        return [group.compare(hidden) for group in self.groups]

    @torch.no_grad()
    def log_likelihood(self, hidden: Tensor) -> Tensor:
        """Of scaled vectors ``(particles, channels)``."""
        if not self.groups:
            return hidden.new_zeros(len(hidden))
        batches = hidden.split(max(1, _VALUES_AT_ONCE * (1 if hidden.device.type == "cpu" else 64) // self.values))
        return torch.cat([log_likelihood(self.compare(batch), self.surrogate.calibration) for batch in batches])

    @torch.no_grad()
    def model_shares(self, hidden: Tensor) -> tuple[float, float]:
        """Of the readings' variance, beside noise and the simulator's error, where they tell these vectors apart.

        The second leaves out the factors that sensors have in common.
        """
        sums = np.zeros(3)
        for compared in self.compare(hidden):
            prediction = compared.expected.prediction
            weights = prediction.log_weights.exp()[..., None]
            errors = compared.errors(self.surrogate.calibration).total_variance
            others = (weights * (compared.expected.noise + errors)).sum(2)
            total, fine = (
                (weights * (each + errors)).sum(2) for each in (prediction.total_variance, prediction.variance)
            )
            mean = (weights * prediction.mean).sum(2)
            information = ((mean - mean.mean(0)).square() / total + 1e-9) * compared.features.isfinite()
            sums += [float((information * each).sum()) for each in (1 - others / total, 1 - others / fine, 1)]
        share, fine_share = (sums[:2] / max(sums[2], 1e-30)).clip(0, 1).tolist()
        return share, fine_share

    @torch.no_grad()
    def simulated(self, hidden: Tensor, generator: torch.Generator) -> "Windows":
        """The same sensors and conditions, with readings that the model draws for one vector."""
        lasting = torch.randn(1 + _MOST_EFFECTS + 8, generator=generator, device=hidden.device)
        drawn = copy.copy(self)
        drawn.groups = []
        for group in self.groups:
            features = draw_features(group.compare(hidden[None]), self.surrogate.calibration, generator, lasting)
            drawn.groups.append(replace(group, features=features[0]))
        return drawn


def draw_features(
    compared: Compared, calibration: Calibration | None, generator: torch.Generator, lasting: Tensor | None = None
) -> Tensor:
    """Of readings that could be made, with the standard normal ``lasting`` effects, or else with new ones each."""
    prediction = compared.expected.prediction
    shape = compared.features.shape[1:]
    device = prediction.mean.device
    leading = torch.broadcast_shapes(prediction.mean.shape[:2], compared.features.shape[:2])

    def normal(*sizes: int) -> Tensor:
        return torch.randn(*leading, *sizes, generator=generator, device=device)

    chances = prediction.log_weights.exp().expand(*leading, -1).flatten(0, 1)
    component = torch.multinomial(chances, 1, generator=generator).view(leading)
    errors = compared.errors(calibration)

    def own(values: Tensor) -> Tensor:
        return take_component(values, component)[:, :, 0]

    scatter = normal(shape[1])
    if errors.freedom is not None:  # Student's t is a normal variable over the root of a mean of squared ones.
        scatter = scatter / normal(shape[1], max(1, min(64, round(float(errors.freedom[0]))))).square().mean(-1).sqrt()
    features = prediction.component(component).draw(normal(prediction.factors.shape[-1]), generator)
    features = features + own(errors.offset) + own(errors.variance).sqrt() * scatter
    effects = (
        normal(shape[1])
        if lasting is None
        else torch.where(compared.effects > 0, lasting[compared.effects], normal(shape[1]))
    )
    features = features + own(errors.lasting).sqrt() * effects
    for loading in errors.window:
        features = features + own(loading) * normal(1)
    for number, loading in enumerate(errors.case):
        features = features + own(loading) * (normal(1) if lasting is None else lasting[-1 - number])
    return torch.where(compared.features.isfinite(), features, torch.nan)


def _key(evidence: Evidence, index: int) -> tuple[bytes, bytes, bytes]:
    window = evidence.windows[index]
    return evidence.conditions[index].tobytes(), window.values.tobytes(), window.positions.tobytes()


def _effects(responses: list[Response], lasting: bool) -> list[np.ndarray]:
    """Number the sensors' variables that are read more than once, from 1; ``(windows, values)`` for each response."""
    read = [each.read.cpu().numpy() for each in responses]
    if not lasting:
        return [np.zeros(each.shape, int) for each in read]
    space = responses[0].surrogate.spaces[SOLUTION]
    groups = np.repeat(bias_groups(joined_sites([each.sites for each in responses]), space), space.widths, 1)
    starts = np.cumsum([0, *(len(each.sites) for each in responses)])
    own = [groups[start + each.rows].reshape(len(each.rows), -1) for start, each in zip(starts, responses)]
    counts = np.bincount(np.concatenate([each[known] for each, known in zip(own, read)]), minlength=groups.max() + 1)
    numbers = np.where(counts > 1, 1 + (np.cumsum(counts > 1) - 1) % _MOST_EFFECTS, 0)
    return [numbers[each] * known for each, known in zip(own, read)]


def _mixed(fills: list[Expected]) -> Expected:
    """An even mixture, with all their components."""
    if len(fills) == 1:
        return fills[0]
    log_weights, *others = (torch.cat(parts, 2) for parts in zip(*(each.prediction.parts for each in fills)))
    names = ("signal", "slope", "noise", "bias")
    extras = (torch.cat([getattr(each, name) for each in fills], 2) for name in names)
    return Expected(Prediction(log_weights.log_softmax(-1), *others), *extras)
