"""Between the data's own units and the deviations of unit size that models work with."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import Field
from fnc_lightning.core.space import Space
from fnc_lightning.core.transform import Transform
from fnc_lightning.sensors.gaussian import GaussianNoise
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.surrogates.interpolation import Interpolator
from fnc_lightning.surrogates.nodal import borrow_for_scarce_nodes, fill_gaps, snap_to_nodes

__all__ = ["LEAST_NOISE", "Scaling", "affordable_runs"]

LEAST_NOISE = 3e-4  # Of a variable's spread: below this, float32 networks cannot tell readings apart.
_TYPICAL_NOISE = 0.05
_MOST_VALUES = 5e7
_MOST_RUNS = 20_000
_MOST_RUNS_WITH_GAPS = 6_000


def affordable_runs(indices: np.ndarray, *fields: Field) -> np.ndarray:
    """Evenly spread ones of these runs, as many as covariances are estimated from. This bounds time and memory."""
    runs = len(indices)
    columns = sum(
        max(len(field.space.domain.nodes), field.values.shape[1]) * field.space.model_channels for field in fields
    )
    gaps = any(field.positions is not None or np.isnan(field.values[:16]).mean() > 0.05 for field in fields)
    count = min(runs, _MOST_RUNS_WITH_GAPS if gaps else _MOST_RUNS, max(int(_MOST_VALUES / columns), 32))
    return indices[np.arange(count) * runs // count]


class Scaling(nn.Module):
    """After each variable's transform: a field's mean at every node, and a scale for every variable.

    Attributes:
        mean: ``(nodes, channels)``, in float64 so that small changes on a large offset survive.
        scale: ``(channels,)``.
        variance: Of the scaled runs at every node, ``(nodes, channels)``.
        kernel: Smoothness and length scale of the interpolation between nodes.
    """

    mean: Tensor
    scale: Tensor
    variance: Tensor
    kernel: Tensor

    def __init__(self, space: Space) -> None:
        super().__init__()
        self.space = space
        shape = (len(space.domain.nodes), space.model_channels)
        self.register_buffer("mean", torch.zeros(shape, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(space.model_channels, dtype=torch.float64))
        self.register_buffer("variance", torch.ones(shape))
        self.register_buffer("kernel", torch.tensor([2.5, 8.0]))
        self._interpolator = Interpolator(space.domain)

    @classmethod
    def fit(cls, field: Field, indices: np.ndarray) -> "Scaling":
        scaling = cls(field.space)
        space = field.space
        field = field.select(affordable_runs(indices, field))
        values = field.values if field.positions is None else snap_to_nodes(space.domain, field.positions, field.values)
        values = space.to_model(values)
        values = borrow_for_scarce_nodes(space.domain, values)
        # One real value a node, as an offset, keeps float32 accurate and a constant node exactly constant.
        anchor = np.take_along_axis(values, np.isfinite(values).argmax(0)[None], 0)[0]
        anchor = np.where(np.isnan(anchor), np.nan_to_num(np.nanmedian(anchor, 0)), anchor)
        size = np.fmax(np.fmax.reduce(np.abs(values - anchor), (0, 1)), np.finfo(np.float32).tiny)
        runs = torch.from_numpy((values - anchor) / size).float()
        runs = fill_gaps(runs.flatten(1)).view(runs.shape)

        constant = torch.from_numpy(~(np.abs(values - anchor) > 0).any(0))
        unit = torch.from_numpy(size).double()
        offset = torch.from_numpy(anchor).double()
        variance = (runs.var(0, correction=0).double() * unit.square()).masked_fill(constant, 0)
        scaling.mean = offset + runs.mean(0) * unit * (variance > 0)
        for channels in _scale_groups(space):
            spread = variance[:, channels].mean().sqrt()
            scaling.scale[channels] = spread if spread > 0 else scaling.mean[:, channels].abs().max().clamp(min=1e-30)
        scaling.variance = (variance / scaling.scale.square()).float()
        sample = (runs[:32] * torch.from_numpy(size) + offset) / scaling.scale
        fitted = Interpolator.fit(space.domain, sample.permute(1, 2, 0).flatten(1)[:, :256])
        scaling.kernel = torch.tensor([fitted.smoothness, fitted.length])
        return scaling

    @property
    def interpolator(self) -> Interpolator:
        # Loading weights changes the kernel; the search tree is worth keeping.
        self._interpolator.smoothness, self._interpolator.length = self.kernel.tolist()
        return self._interpolator

    def points(self, positions: np.ndarray | None = None) -> Tensor:
        """Positions, or else the nodes, in the unit box and on the model's device."""
        domain = self.space.domain
        unit = domain.to_unit(domain.nodes if positions is None else positions)
        return torch.as_tensor(unit, dtype=torch.float32, device=self.mean.device)

    def mean_at(self, points: Tensor) -> Tensor:
        """From ``(..., points, dims)`` in the unit box to ``(..., points, channels)``."""
        return self.interpolator.stencil(points.flatten(0, -2))(self.mean).view(*points.shape[:-1], len(self.scale))

    def deviations(self, values: Tensor, points: Tensor) -> Tensor:
        """Scale transformed ``(..., points, channels)``, given at points in the unit box."""
        return ((values - self.mean_at(points)) / self.scale).float()

    def of_plain(self, values: np.ndarray) -> Tensor:
        """Scale ``(..., channels)`` of a field that has no coordinates, from the data's own units."""
        transformed = torch.as_tensor(self.space.to_model(np.array(values, np.float64)), device=self.mean.device)
        return ((transformed - self.mean[0]) / self.scale).float()

    def gaussian_noise(self, noise: np.ndarray) -> GaussianNoise:
        """Sensors with this noise in the data's units, ``(sensors, channels)``, as they read scaled values."""
        return GaussianNoise(
            (torch.as_tensor(np.array(noise), device=self.mean.device) / self.scale).clamp(LEAST_NOISE)
        )

    def unscaled(self, scaled: Tensor, points: Tensor) -> np.ndarray:
        """From values that are flat over points and channels to transformed ``(..., points, channels)``."""
        return (scaled.unflatten(-1, (len(points), len(self.scale))) * self.scale + self.mean_at(points)).cpu().numpy()

    def in_units(self, scaled: Tensor, points: Tensor) -> np.ndarray:
        """The same in the data's own units and channels."""
        return self.space.from_model(self.unscaled(scaled, points))

    def unit(self, values: np.ndarray) -> np.ndarray:
        """What one scaled unit is in the data's units, near these values of ``(..., channels)``."""
        return self.scale.cpu().numpy()[np.cumsum(self.space.widths) - 1] / self.space.apply(Transform.slope, values)

    def floored(self, sensors: Observation) -> Observation:
        """With no noise below what can be told apart, even at the variables' smallest values."""
        smallest = self.space.from_model((self.mean.amin(0) - 3 * self.scale).cpu().numpy())
        return sensors.with_least_noise(LEAST_NOISE * self.unit(smallest))

    def typical_sensor(self) -> Observation:
        """For checks, where no user's is known: its noise is a twentieth of the spread, or a third of asinh's scale."""
        space = self.space
        kinds, scales = (
            space.per_channel([getattr(each.transform, key) for each in space.variables]) for key in ("kind", "scale")
        )
        noise = _TYPICAL_NOISE * self.unit(np.ones((1, space.channels)))
        sensor = Observation.plain(np.where(kinds == "asinh", scales / 3, noise * (kinds != "log")), space.domain.dims)
        return replace(sensor, relative=noise * (kinds == "log"))

    def scaled(self, field: Field, some: np.ndarray | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """A field's points, or some, in the unit box, ``([runs,] points, dims)``, and its scaled values there."""
        nodes = field.space.domain.nodes
        points = self.points(nodes[some] if field.positions is None else field.positions[:, some])
        at_nodes = field.positions is None and (
            nodes is self.space.domain.nodes or np.array_equal(nodes, self.space.domain.nodes)
        )
        values = torch.as_tensor(self.space.to_model(np.array(field.values[:, some])), device=points.device)
        return points, ((values - (self.mean[some] if at_nodes else self.mean_at(points))) / self.scale).float()


def _scale_groups(space: Space) -> list[slice]:
    """Channels that share a scale: a function's do; a vector's entries may each have another unit."""
    groups = []
    for variable in space.variables:
        own = space.model_slices[variable.name]
        size = own.stop - own.start if space.domain.dims else variable.transform.width
        groups += [slice(start, start + size) for start in range(own.start, own.stop, size)]
    return groups
