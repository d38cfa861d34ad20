"""Interpolation between nodes, with its error, on grids and scattered points alike."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from fnc_lightning.core.domain import Domain

__all__ = ["Interpolator", "Stencil", "matern"]

_SMOOTHNESS = (0.5, 1.5, 2.5)
_LENGTHS = (0.5, 2.0, 8.0, 32.0)
_JITTER = 1e-11
_CHUNK = 8192


def matern(distance: Tensor, smoothness: float) -> Tensor:
    """Matérn correlation at a distance in length scales, for a smoothness of 1/2, 3/2 or 5/2."""
    scaled = (2 * smoothness) ** 0.5 * distance
    polynomial = 1 + (smoothness > 1) * scaled + (smoothness > 2) * scaled.square() / 3
    return polynomial * (-scaled).exp()


@dataclass(frozen=True)
class Stencil:
    """How to interpolate to some points.

    Attributes:
        indices: The nodes used, nearest first, ``(points, neighbours)``.
        weights: Their weights, in float64.
        variance: The kriging variance per unit of amplitude, ``(points,)``; zero at a node.
    """

    indices: Tensor
    weights: Tensor
    variance: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        """Interpolate ``(nodes, ...)`` to ``(points, ...)``."""
        weights = self.weights.to(values.dtype)
        if weights.shape[1] == 1:
            return values[self.indices[:, 0]]
        table = values.reshape(len(values), -1)
        if not table.shape[1]:
            return values.new_zeros(len(weights), *values.shape[1:])
        summed = torch.nn.functional.embedding_bag(self.indices, table, per_sample_weights=weights, mode="sum")
        return summed.view(len(weights), *values.shape[1:])

    def nearby(self, values: Tensor) -> Tensor:
        """A weighted average of nearby values that, unlike interpolation, cannot turn a variance negative."""
        squares = self.weights.square()
        return Stencil(self.indices, squares / squares.sum(1, keepdim=True), self.variance)(values)


class Interpolator:
    """Ordinary kriging from the nearest nodes: exact at the nodes, and differentiable between them.

    Args:
        domain: The nodes, and which axes wrap around.
        smoothness: Of the Matérn kernel.
        length: The kernel's length scale, in node spacings.
    """

    def __init__(self, domain: Domain, smoothness: float = 2.5, length: float = 8.0) -> None:
        self.domain = domain
        self.smoothness = smoothness
        self.length = length
        self.nodes = torch.from_numpy(domain.to_unit(domain.nodes))
        self._neighbours = min(len(self.nodes), {0: 1, 1: 6, 2: 16}.get(domain.dims, 32))
        counts = np.array(
            domain.shape if domain.is_grid else [len(self.nodes) ** (1 / max(domain.dims, 1))] * domain.dims
        )
        self.cells = torch.from_numpy(np.maximum(counts - ~domain.periodic, 1).astype(float))

    @classmethod
    def fit(cls, domain: Domain, values: Tensor) -> "Interpolator":
        """Choose the kernel that best predicts each node of ``values`` ``(nodes, samples)`` from its neighbours."""
        if len(domain.nodes) < 3:
            return cls(domain)
        probes = torch.randperm(len(values), generator=torch.Generator().manual_seed(0))[:512]

        def error(interpolator: Interpolator) -> float:
            return float((interpolator._leave_out(probes)(values) - values[probes]).square().mean())

        return min((cls(domain, *kernel) for kernel in itertools.product(_SMOOTHNESS[::-1], _LENGTHS)), key=error)

    def amplitude(self, values: Tensor) -> Tensor:
        """What turns `Stencil.variance` into a squared error near each node, from ``(nodes, channels, samples)``."""
        if len(self.nodes) < 3:
            return values.new_zeros(values.shape[:2])
        stencil = self._leave_out(torch.arange(len(self.nodes)))
        errors = (stencil(values) - values).square().mean(-1)
        return errors / stencil.variance.clamp(min=_JITTER)[:, None].to(values.dtype)

    def stencil(self, points: Tensor) -> Stencil:
        """The stencil of ``(points, dims)`` in the unit box."""
        if len(self.nodes) == 1:
            ones = torch.ones(len(points), 1, dtype=torch.float64, device=points.device)
            return Stencil(ones.long() - 1, ones, ones[:, 0] - 1)
        gaps, indices = self._nearest(points, self._neighbours)
        if not points.requires_grad and (gaps[:, 0] < 1e-5).all():
            ones = torch.ones_like(indices[:, :1], dtype=torch.float64)
            return Stencil(indices[:, :1], ones, ones[:, 0] - 1)
        stencil = self._krige(points.double(), indices)
        if not points.requires_grad:  # Exact at a node even where another all but coincides with it.
            at_node = torch.as_tensor(gaps[:, 0] < 1e-5, device=points.device)
            stencil.weights[at_node] = 0
            stencil.weights[at_node, 0] = 1
        return stencil

    def nearest(self, points: Tensor) -> np.ndarray:
        """The index of each point's nearest node."""
        return self._nearest(points, 1)[1][:, 0].cpu().numpy()

    def embed(self, points: Tensor) -> Tensor:
        """Coordinates in which distance is counted in node spacings and periodic axes are circles."""
        cells = self.cells.to(points)
        periodic = torch.as_tensor(self.domain.periodic, device=points.device)
        angles = 2 * torch.pi * points[..., periodic]
        radii = cells[periodic] / (2 * torch.pi)
        return torch.cat([(points * cells)[..., ~periodic], radii * angles.cos(), radii * angles.sin()], -1)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.embed(self.nodes).numpy())

    def _nearest(self, points: Tensor, count: int) -> tuple[np.ndarray, Tensor]:
        gaps, indices = self._tree.query(self.embed(points.detach().cpu().double()).numpy(), range(1, count + 1))
        return gaps, torch.as_tensor(indices, device=points.device)

    def _leave_out(self, nodes: Tensor) -> Stencil:
        points = self.nodes[nodes]
        return self._krige(points, self._nearest(points, min(self._neighbours + 1, len(self.nodes)))[1][:, 1:])

    def _krige(self, points: Tensor, indices: Tensor) -> Stencil:
        parts = [self._solve(*chunk) for chunk in zip(points.split(_CHUNK), indices.split(_CHUNK))]
        return Stencil(indices, torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts]))

    def _solve(self, points: Tensor, indices: Tensor) -> tuple[Tensor, Tensor]:
        nodes = self.embed(self.nodes.to(points.device)[indices]) / self.length
        among = matern(torch.cdist(nodes, nodes, compute_mode="donot_use_mm_for_euclid_dist"), self.smoothness)
        among = among + _JITTER * torch.eye(indices.shape[1], dtype=among.dtype, device=among.device)
        towards = matern((nodes - self.embed(points)[:, None] / self.length).norm(dim=-1), self.smoothness)
        simple, level = torch.linalg.solve(among, torch.stack([towards, torch.ones_like(towards)], -1)).unbind(-1)
        multiplier = (1 - simple.sum(1)) / level.sum(1)
        weights = simple + multiplier[:, None] * level
        return weights, (1 - (weights * towards).sum(1) + multiplier).clamp(min=0)
