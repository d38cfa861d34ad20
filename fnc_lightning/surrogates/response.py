"""What the sensors of some windows would read, given the hidden numbers and the conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.transform import Transform
from fnc_lightning.networks.low_rank import Prediction
from fnc_lightning.sensors.evidence import joined_sites
from fnc_lightning.sensors.footprint import Footprints, next_steps
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.scaling import LEAST_NOISE

__all__ = ["Expected", "Response"]

# Gauss-Hermite quadrature with three nodes.
_NODES = (-(3**0.5), 0.0, 3**0.5)
_WEIGHTS = (1 / 6, 2 / 3, 1 / 6)
_FOOTPRINT_STRIDE = 3  # Each point of a footprint costs as much as a sensor.
_LARGEST_EXPONENT = 35.0


@dataclass(frozen=True)
class Expected:
    """A prediction of features, the instrument's noise included. The others are shaped like its mean.

    Attributes:
        signal: How far the true value's feature is above that of the least in the runs.
        slope: Of the feature in the scaled true value.
        noise: The variance that the instrument adds.
        bias: The change for one standard deviation of the sensor's bias.
    """

    prediction: Prediction
    signal: Tensor
    slope: Tensor
    noise: Tensor
    bias: Tensor


class Response:
    r"""Works on features: scaled values or, under a log or asinh transform, :math:`\mathrm{asinh}((y - o) / s)`.

    The scale :math:`s` is no finer than twice the noise. Where features are not linear in the true value and the noise,
    as with limits and relative noise, they are regressed on the true value by quadrature.

    Args:
        surrogate: Emulates the simulator.
        windows: The sensors of each. Those with fewer are padded with sensors that read nothing.

    Attributes:
        sites: All sensors together.
        rows: Which of them each window has, ``(windows, sensors)``.
        read: Which features exist, ``(windows, sensors * model channels)``.
    """

    def __init__(self, surrogate: Surrogate, windows: Sequence[Sites]) -> None:
        self.surrogate = surrogate
        self._scaling = scaling = surrogate.scalings[SOLUTION]
        self._space = space = scaling.space
        self.sites = joined_sites(windows)
        counts = np.array([len(each) for each in windows])
        self._present = np.arange(counts.max()) < counts[:, None]
        self.rows = np.where(self._present, (counts.cumsum() - counts)[:, None] + np.arange(counts.max()), 0)
        self.read = self._table(np.isfinite(self.sites.noise)).bool()
        self.read &= torch.as_tensor(np.repeat(self._present, space.model_channels, 1), device=surrogate.device)

        footprints = Footprints.of(self.sites, space)
        positions = footprints.positions.reshape(len(self.sites), -1, space.domain.dims)[:, ::_FOOTPRINT_STRIDE]
        distinct, index = np.unique(positions.reshape(-1, space.domain.dims), axis=0, return_inverse=True)
        points = scaling.points(distinct)
        self._emulator = surrogate.emulate(points)
        self._index = torch.as_tensor(index.reshape(len(self.sites), -1)[self.rows], device=points.device).flatten(1)
        self._same_points = bool((self._index == self._index[0]).all())
        weights = footprints.weights[:, ::_FOOTPRINT_STRIDE, 0] + 1e-9
        self._weights = points.new_tensor((weights / weights.sum(1, keepdims=True))[self.rows])
        self._phase = self._table(self.sites.observation.phase)
        self._averages = not footprints.are_points

        mean = scaling.mean_at(points)
        self._point_means = (mean / scaling.scale).float()[self._index].view(*self._weights.shape, -1)
        by_sensor = (mean.cpu().numpy()[index.reshape(len(self.sites), -1)] * weights[..., None]).sum(1)
        lowest = (surrogate.bank or surrogate.runs).extremes(SOLUTION)[0]
        lowest = scaling.interpolator.stencil(scaling.points(self.sites.positions)).nearby(lowest)
        self._describe_sensors(by_sensor / weights.sum(1, keepdims=True))
        self._least = self._feature(self._plain(self._by_window(lowest.cpu().numpy())[:, None]))

    def features(self, values: Sequence[np.ndarray]) -> Tensor:
        """Of each window's ``(sensors, channels)``, as ``(windows, features)``; NaN for what was not read."""
        embedded = self._space.apply(Transform.embed, np.concatenate(values))
        plain = (embedded - self._origin) / self._unit
        features = np.where(self._warps, np.arcsinh(plain) / self._scale, plain)
        return torch.where(self.read, self._by_window(features.clip(-1e12, 1e12)), torch.nan)

    def in_units(self, features: Tensor) -> np.ndarray:
        """The inverse of `features`, as ``(windows, sensors, channels)``."""
        values = features.cpu().double().numpy().reshape(*self.rows.shape, -1)
        plain = np.where(self._warps, np.sinh(np.where(self._warps, values * self._scale, 0)), values)
        return self._space.apply(Transform.unembed, self._origin[self.rows] + self._unit[self.rows] * plain)

    def __call__(self, hidden: Tensor, conditions: Tensor) -> Expected:
        """With the leading dimensions ``(particles, windows)``. The sensors of a single window serve any number.

        Args:
            hidden: ``(particles, channels)``, or ``(particles, windows, channels)``.
            conditions: ``(windows, channels)``, or likewise with the particles first.
        """
        hidden = hidden if hidden.ndim == 3 else hidden[:, None]
        conditions = conditions if conditions.ndim == 3 else conditions[None]
        index = self._index[0] if self._same_points else self._index
        if not conditions.shape[-1] and self._same_points:
            conditions = conditions[:, :1]  # All windows expect the same.
        shape = torch.broadcast_shapes(hidden.shape[:2], conditions.shape[:2], index.shape[:-1])
        true = self._emulator(torch.cat([hidden.expand(*shape, -1), conditions.expand(*shape, -1)], -1), index)
        true = self._averaged(true) if self._averages else true
        if self._is_curved:
            return self._regressed(true)
        signal = (true.mean - self._least).clamp(min=0)
        noise = self._noise.square()[:, None].expand_as(signal)
        variance = true.variance + noise
        prediction = replace(true, variance=variance, mean=true.mean.expand_as(variance))
        return Expected(prediction, signal, torch.ones_like(signal), noise, self._bias[:, None].expand_as(signal))

    def _describe_sensors(self, mean: np.ndarray) -> None:
        """In plain units, ``(value - origin) / unit``, of which a feature is the asinh or the value itself."""
        space = self._space
        sensors = self._scaling.floored(self.sites.observation)

        def of_transform(name: str) -> np.ndarray:
            return np.repeat(
                space.per_channel([getattr(each.transform, name) for each in space.variables]), space.widths
            )

        def widened(by_channel: np.ndarray) -> np.ndarray:
            return np.repeat(by_channel, space.widths, 1)

        kinds = of_transform("kind")
        self._warps = of_transform("warps")
        self._scale = self._scaling.scale.cpu().numpy()
        noise = widened(np.nan_to_num(sensors.noise, posinf=1.0))
        calibration = self.surrogate.calibration
        finest = 2 * noise if calibration is None else np.tile(calibration.finest.cpu().numpy(), (len(noise), 1))
        own_scale = np.where(kinds == "asinh", of_transform("scale"), 0.0)
        self._unit = np.where(self._warps, np.maximum(own_scale, finest), self._scale)
        self._origin = np.where(self._warps, of_transform("origin"), mean)
        turning = np.where(kinds == "circular", 2 * np.pi / of_transform("scale"), 1.0)

        self._noise = self._by_window(noise * turning / self._unit).clamp(min=LEAST_NOISE)
        self._bias = self._by_window(widened(sensors.bias) * turning / self._unit)
        self._relative = self._table(sensors.relative)
        self._zero = self._by_window(-self._origin / self._unit)
        self._ends = [
            self._by_window((widened(end) - self._origin) / self._unit) for end in (sensors.limit, sensors.saturation)
        ]
        self._mean = self._by_window(mean * self._warps)
        self._factor = self._by_window(np.where(kinds == "asinh", own_scale, 1.0) / self._unit)
        flags = (self._warps, kinds == "log", self._scale)
        self._is_warped, self._is_log, self._scales = (
            self._by_window(np.tile(each, (len(noise), 1)))[0] for each in flags
        )
        censors = any(end.isfinite().any() for end in self._ends)
        self._is_curved = bool(self._warps.any() or self._relative.any() or censors)

    def _regressed(self, true: Prediction) -> Expected:
        r"""By statistical linearisation: the slope is :math:`\mathrm{Cov}(\phi, f) / \mathrm{Var} f`."""
        total = true.total_variance + 1e-8
        deviation = total.sqrt()
        low, high = (end[:, None] for end in self._ends)
        first = self._feature(self._plain(true.mean).clamp(low, high))
        mean = square = cross = noise = torch.zeros_like(first)
        for node, weight in zip(_NODES, _WEIGHTS):
            plain = self._plain(true.mean + node * deviation)
            spread = (
                self._noise[:, None].square() + (self._relative[:, None] * (plain - self._zero[:, None])).square()
            ).sqrt()
            outcomes = [self._feature((plain + error * spread).clamp(low, high)) - first for error in _NODES]
            own = sum(share * outcome for share, outcome in zip(_WEIGHTS, outcomes))
            own_square = sum(share * outcome.square() for share, outcome in zip(_WEIGHTS, outcomes))
            mean = mean + weight * own
            square = square + weight * own_square
            cross = cross + weight * node * own
            noise = noise + weight * (own_square - own * own)
        slope = cross / deviation
        plain = self._plain(true.mean)
        signal = (self._feature(plain) - self._least).clamp(min=0)
        gain = torch.where(self._is_warped > 0, (1 + plain.square()).rsqrt() / self._scales, 1.0)
        # A reading that is sure to be censored has no spread, and must not count for more than an exact one.
        least = (0.5 * gain * self._noise[:, None]).square() + LEAST_NOISE**2
        variance = (square - mean.square() - slope.square() * (total - true.variance)).clamp(min=least)
        prediction = Prediction(true.log_weights, first + mean, true.factors * slope[..., None], variance)
        return Expected(prediction, signal.expand_as(variance), slope, noise, gain * self._bias[:, None])

    def _plain(self, scaled: Tensor) -> Tensor:
        if not self._warps.any():
            return scaled
        power = (
            torch.addcmul(self._mean[:, None], scaled, self._scales).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()
        )
        undone = torch.where(self._is_log > 0, power, (power - 1 / power) / 2) * self._factor[:, None]
        return torch.where(self._is_warped > 0, undone.clamp(-1e18, 1e18), scaled)

    def _feature(self, plain: Tensor) -> Tensor:
        if not self._warps.any():
            return plain
        asinh = (plain.abs() + (plain.square() + 1).sqrt()).log().copysign(plain)  # Ten times as quick as torch's.
        return (
            asinh / self._scales if self._warps.all() else torch.where(self._is_warped > 0, asinh / self._scales, plain)
        )

    def _averaged(self, true: Prediction) -> Prediction:
        """Over footprints and between the steps of a series. Under a transform, large values weigh more."""
        shape = self._point_means.shape[1:]
        mean = true.mean.unflatten(-1, shape)
        weights = self._weights[:, None, :, :, None]
        scale = self._scaling.scale.float()
        transformed = (mean + self._point_means[:, None]) * scale
        variance = true.total_variance.unflatten(-1, shape) * scale.square()
        warps = torch.as_tensor(self._warps, device=mean.device)
        # The log of a mean of log-normal values. Above its scale, asinh is a logarithm too.
        log_terms = weights.log() + transformed + variance / 2
        shares = torch.where(warps, log_terms.softmax(-2), weights)
        warped = (log_terms.logsumexp(-2) - (shares * variance).sum(-2) / 2) / scale
        mean = torch.where(warps, warped - (weights * self._point_means[:, None]).sum(-2), (weights * mean).sum(-2))
        deviation = (shares * true.variance.sqrt().unflatten(-1, shape)).sum(-2)
        factors = (shares[..., None] * true.factors.unflatten(-2, shape)).sum(-3)

        following = next_steps(self._space)
        phase = self._phase[:, None].unflatten(-1, mean.shape[-2:])
        mean = mean + phase * (mean[..., following] - mean)
        deviation = deviation + phase * (deviation[..., following] - deviation)
        factors = factors + phase[..., None] * (factors[..., following, :] - factors)
        return Prediction(true.log_weights, mean.flatten(-2), factors.flatten(-3, -2), deviation.flatten(-2).square())

    def _table(self, by_channel: np.ndarray) -> Tensor:
        return self._by_window(np.repeat(by_channel, self._space.widths, 1))

    def _by_window(self, by_sensor: np.ndarray) -> Tensor:
        """From ``(sensors, model channels)`` to ``(windows, features)``."""
        values = by_sensor[self.rows].reshape(len(self.rows), -1)
        return torch.as_tensor(values, dtype=torch.float32, device=self.surrogate.device)
