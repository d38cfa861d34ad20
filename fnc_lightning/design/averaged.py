"""A belief about sensors that are read in several windows, or whose simulator is known to be off."""

from dataclasses import replace

import torch
from torch import Tensor

from fnc_lightning.core.ensemble import is_hidden
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.belief import Belief, Moments, Sensed
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.real_sensors import real_sites

__all__ = ["Averaged"]

_MOST_NODES = 1024


class Averaged(Belief):
    r"""Sensors read the mean of N windows, with any calibration in their noise. For kriging that loses nothing.

    What the parameter decides of a value stays, and the rest is divided by :math:`\sqrt N`. With the hidden values'
    loadings :math:`H`, the first part is picked out by :math:`H^T (H H^T + \text{nugget})^{-1} H`.
    """

    is_exact = False

    def __init__(self, belief: Belief, surrogate: Surrogate, windows: int) -> None:
        self._belief = belief
        self._surrogate = surrogate
        self._windows = windows
        self.scalings = belief.scalings
        self.log_weights = belief.log_weights
        self._maps = None
        if windows > 1:
            fields = {name: each for name, each in belief.scalings.items() if is_hidden(name)}
            parts = [
                belief.moments(name, each.points()[:: 1 + len(each.mean) // _MOST_NODES])
                for name, each in fields.items()
            ]
            hidden = Moments.joined(parts)
            weights = (hidden.nugget + 1e-5).rsqrt()[:, None]
            self._maps = [self._averaging(each * weights) for each in (hidden.scatter, hidden.basis)]

    def affordable_points(self, field: str) -> int:
        return self._belief.affordable_points(field)

    def moments(self, field: str, points: Tensor) -> Moments:
        moments = self._belief.moments(field, points)
        return moments if is_hidden(field) else self._averaged(moments)

    def sense(self, sites: Sites, points: Tensor | None = None) -> Sensed:
        sensed = self._belief.sense(real_sites(self._surrogate, sites, self._windows), points)
        return replace(sensed, moments=self._averaged(sensed.moments), variance=sensed.variance / self._windows)

    def pending(self) -> list[Sensed]:
        return self._belief.pending()

    def _averaged(self, moments: Moments) -> Moments:
        if self._maps is None:
            return moments
        scatter, basis = (each @ own for each, own in zip((moments.scatter, moments.basis), self._maps))
        return replace(moments, scatter=scatter, basis=basis, nugget=moments.nugget / self._windows)

    def _averaging(self, loadings: Tensor) -> Tensor:
        """A root of the covariance of the mean factors."""
        strengths, directions = torch.linalg.eigh(loadings.double().mT @ loadings.double())
        shared = strengths.clamp(min=0) / (1 + strengths.clamp(min=0))
        roots = (shared + (1 - shared) / self._windows).sqrt()
        return (directions * roots[..., None, :] @ directions.mT).float()
