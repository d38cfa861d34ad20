"""Cases that could happen, and what any sensor would read in each of their windows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION
from fnc_lightning.cores import side_by_side
from fnc_lightning.design.schedule import Schedule
from fnc_lightning.inference.pooled import Particles
from fnc_lightning.inference.prior import Prior
from fnc_lightning.inference.windows import Windows, filled_conditions
from fnc_lightning.sensors.calibration import variable_numbers
from fnc_lightning.sensors.error_terms import Errors
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.response import Response

__all__ = ["Outlooks", "Scenarios", "expected_conditions"]

_MOST_WINDOWS = 8  # That are simulated. Further ones only average the errors.
_CONDITIONS = 24  # In all groups together. With fewer, a layout fits their luck.
_CELLS = 12_288  # Particles times conditions. A sensor's time grows with them.
_MOST_PARTICLES = 2048
_TRUTHS = 768
_MOST_CHANNELS = 4  # Of a series, as its leading combinations.
_VALUES_AT_ONCE = 24_000


def expected_conditions(surrogate: Surrogate, schedule: Schedule, count: int, generator: np.random.Generator) -> Tensor:
    """Scaled, ``(count, model channels)``: one from each of as many clusters of equal size, so none is missed."""
    if CONDITIONS not in surrogate.spaces:
        return torch.zeros(count, 0, device=surrogate.device)
    if schedule.conditions is None:
        table = (surrogate.bank or surrogate.runs).values(CONDITIONS)[:, 0]
    else:
        rows = generator.permutation(np.tile(schedule.conditions, (-(-512 // len(schedule.conditions)), 1)))[:512]
        fills = filled_conditions(surrogate, rows)
        table = fills[np.arange(len(rows)), generator.integers(fills.shape[1], size=len(rows))]
    values = table.cpu().numpy()
    space = surrogate.spaces[CONDITIONS]
    # A direction changes most which sensors see anything, so it is split first.
    emphasis = np.repeat(
        space.per_channel([1 + 2 * (each.transform.kind == "circular") for each in space.variables]), space.widths
    )

    def stratified(rows: np.ndarray, count: int) -> list[int]:
        if count == 1 or len(rows) == 1:
            return generator.choice(rows, count).tolist()
        ordered = rows[values[rows, (values[rows].std(0) * emphasis).argmax()].argsort(kind="stable")]
        lower, upper = np.split(ordered, [max(1, len(rows) * (count // 2) // count)])
        return stratified(lower, count // 2) + stratified(upper, count - count // 2)

    return table[stratified(np.arange(len(values)), count)]


@dataclass(frozen=True)
class Outlooks:
    """Of some sensors: a Gaussian for each particle and window, ``(groups, particles, windows, sensors, values)``.

    Attributes:
        mean: Of the features.
        variance: Of their independent part.
        factors: With a last dimension for those that a window's sensors share.
        signals: In the cases, which are the first particles, without the independent part.
    """

    mean: Tensor
    variance: Tensor
    factors: Tensor
    signals: Tensor

    def __len__(self) -> int:
        return self.mean.shape[3]

    def __getitem__(self, sensors: list[int] | slice | np.ndarray) -> "Outlooks":
        index = torch.as_tensor(np.arange(len(self))[sensors], device=self.mean.device)
        return Outlooks(*(part.index_select(3, index) for part in self._parts))

    @cached_property
    def readings(self) -> Tensor:
        """The noise goes by a sensor's place in the list, so that no sensor wins a comparison by its luck."""
        by_place = np.random.default_rng([0, 1]).standard_normal(self.signals.movedim(3, 0).shape, np.float32)
        noise = torch.as_tensor(by_place, device=self.signals.device).movedim(0, 3)
        return self.signals + self.variance[:, : noise.shape[1]].sqrt() * noise

    @property
    def _parts(self) -> tuple[Tensor, ...]:
        return self.mean, self.variance, self.factors, self.signals

    def join(self, other: "Outlooks") -> "Outlooks":
        return Outlooks(*(torch.cat(pair, 3) for pair in zip(self._parts, other._parts)))


class Scenarios:
    r"""Groups of particles, each with its own conditions in a few windows.

    :math:`W` simulated windows stand for :math:`N` real ones. So an error that is new in every window gets
    :math:`W / N` of its variance, and one that lasts :math:`W` times its own, which no mean over windows can lower.

    Attributes:
        hidden: Scaled, ``(groups, particles, channels)``.
        conditions: ``(groups, windows, channels)``.
        cases: How many of each group's first particles are truths.
    """

    def __init__(self, surrogate: Surrogate, evidence: Evidence, schedule: Schedule, seed: int) -> None:
        self.surrogate = surrogate
        self._seed = seed
        generator = np.random.default_rng(seed)
        varying = CONDITIONS in surrogate.spaces
        windows = min(schedule.windows, _MOST_WINDOWS) if varying else 1
        groups = -(-_CONDITIONS // windows) if varying else 1
        count = min(_MOST_PARTICLES, _CELLS // (groups * windows))
        self.cases = min(count, _TRUTHS // groups)
        self._averaging = windows / schedule.windows
        conditions = expected_conditions(surrogate, schedule, groups * windows, generator)
        self.conditions = conditions.view(windows, groups, -1).transpose(0, 1)
        if evidence.is_empty:
            prior = Prior.of(surrogate)
            hidden = [prior.vectors(*prior.sample(count, generator)) for _ in range(groups)]
        else:
            particles = Particles(Windows(surrogate, evidence), count, generator)
            drawn = particles.for_draws(count // 2).evenly(count)
            hidden = [drawn[generator.permutation(count)] for _ in range(groups)]
        self.hidden = torch.stack(hidden)
        self.affordable_sites = int(3e6 / (groups * windows * count) / surrogate.spaces[SOLUTION].model_channels ** 0.5)

    @torch.no_grad()
    def outlooks(self, sites: Sites) -> Outlooks:
        response = Response(self.surrogate, [sites])
        size = max(1, _VALUES_AT_ONCE // response.read.numel() // self.conditions.shape[1])
        batches = [
            (some, conditions) for own, conditions in zip(self.hidden, self.conditions) for some in own.split(size)
        ]
        channels = response.read.shape[1] // len(sites)
        basis = None
        if channels > _MOST_CHANNELS:
            mean, variance, _ = self._gaussians(response, self.hidden[0, :128], self.conditions[0])
            weights = variance.mean((0, 1)).rsqrt()
            signal = ((mean - mean.mean(0)) * weights).flatten(0, 1).transpose(0, 1)
            basis = weights[..., None] * torch.linalg.eigh(signal.mT @ signal).eigenvectors[..., -_MOST_CHANNELS:]
        parts = list(side_by_side(lambda batch: _projected(*self._gaussians(response, *batch), basis), batches))
        mean, variance, factors = (torch.cat(each).unflatten(0, self.hidden.shape[:2]) for each in zip(*parts))

        generator = torch.Generator(mean.device).manual_seed(self._seed)
        cases = slice(self.cases)
        shared = torch.randn(
            *mean[:, cases].shape[:3], 1, factors.shape[-1], 1, generator=generator, device=mean.device
        )
        moved = factors[:, cases].flatten(3, 4) @ shared[:, :, :, 0]
        return Outlooks(mean, variance, factors, mean[:, cases] + moved.view_as(mean[:, cases]))

    def _gaussians(self, response: Response, hidden: Tensor, conditions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With the moments of the mixture, ``(particles, windows, sensors, channels)``."""
        expected = response(hidden, conditions)
        prediction = expected.prediction
        errors = self._errors(response, expected.signal)
        weights = prediction.log_weights.exp()[..., None]
        mean = (weights * prediction.mean).sum(2)
        apart = (prediction.mean - mean[:, :, None]) * weights.sqrt()
        factors = (weights[..., None] * prediction.factors).sum(2)
        total = (weights * prediction.total_variance).sum(2)
        left = (total - torch.linalg.vector_norm(factors, dim=-1).square()).clamp(min=1e-4 * total)
        noise = (weights * expected.noise).sum(2)
        share = (1 - noise / total).clamp(min=0)
        fine_share = (1 - noise / (weights * prediction.variance).sum(2)).clamp(min=0)
        own = self.surrogate.own_error
        windows = len(conditions)
        correlation = (share * own.correlation + fine_share * own.fine_correlation).clamp(max=1)
        repeated = (1 + share * (own.inflation - 1)) * (self._averaging + correlation * (windows - self._averaging))
        variance = repeated * left + (
            weights * (self._averaging * errors.variance + windows * (errors.lasting + expected.bias.square()))
        ).sum(2)
        columns = [(weights * each).sum(2) * self._averaging**0.5 for each in errors.window]
        columns += [(weights * each).sum(2) * windows**0.5 for each in errors.case]
        factors = torch.cat([factors, apart.mT], -1) * repeated.sqrt()[..., None]
        factors = torch.cat([factors, torch.stack(columns, -1)], -1) if columns else factors
        shape = (response.rows.shape[1], -1)
        read = response.read[0]
        if not read.all():
            mean = mean * read
            variance = torch.where(read, variance, 1)
            factors = factors * read[:, None]
        return mean.unflatten(2, shape), variance.unflatten(2, shape), factors.unflatten(2, shape)

    def _errors(self, response: Response, signal: Tensor) -> Errors:
        calibration = self.surrogate.calibration
        if calibration is None:
            return Errors.none(signal)
        space = self.surrogate.spaces[SOLUTION]
        sensors = torch.as_tensor(calibration.numbered(response.sites.positions, space).ravel(), device=signal.device)
        variables = torch.as_tensor(np.tile(variable_numbers(space), len(response.sites)), device=signal.device)
        return calibration(signal, sensors, variables).as_gaussian(float(calibration.power))


def _projected(mean: Tensor, variance: Tensor, factors: Tensor, basis: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    if basis is None:
        return mean, variance, factors
    along = "pwsc,scv->pwsv"
    return torch.einsum(along, mean, basis), torch.einsum(along, variance, basis.square()), basis.mT @ factors
