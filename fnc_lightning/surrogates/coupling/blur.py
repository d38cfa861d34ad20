"""What lets a network be the whole density of runs that lie on a thin, curved support.

Fitted to the runs themselves, its energy becomes a chasm that no sampler can follow, and it may fall freely wherever
training never looks. So it learns the runs blurred a little, against draws that reach far beyond the support.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.surrogates.latent.model import LatentSurrogate

__all__ = ["Blur", "Ladder"]

_HARMLESS = 0.035  # Of the fields' spread, along each latent direction. More loses accuracy; less, convergence.
_RUNS = 16
_POINTS = 256
_STEP = 0.1
# Each rung's share, the factor on its covariances, and the spread added to them.
_RUNGS = ((0.4, 1.0, 0.0), (0.25, 2.0, 0.0), (0.15, 4.0, 0.05), (0.1, 4.0, 0.2), (0.1, 1.0, 1.0))


@dataclass(frozen=True)
class Blur:
    r"""Maps whitened latents to :math:`(I - B)^{1/2} z + B^{1/2} \xi`, which keeps their covariance.

    With the Jacobian :math:`J` of the scaled fields in the latents, :math:`B = (I + E J^T J / \epsilon^2)^{-1}`.
    Directions that hardly change a field become nearly Gaussian, so the network spends itself on the others.
    """

    kept: Tensor
    added: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, surrogate: LatentSurrogate, latents: Tensor) -> "Blur":
        """By central differences, at a few of the runs' latents."""
        some = latents[:_RUNS]
        steps = _STEP * torch.eye(latents.shape[1], device=latents.device)
        gram = torch.zeros_like(steps)
        for field, scaling in surrogate.scalings.items():
            points = scaling.points()
            probe = surrogate.probe(field, points[:: 1 + (len(points) - 1) // _POINTS])
            jacobian = torch.stack([(probe(some + step) - probe(some - step)).flatten() for step in steps]) / 2 / _STEP
            gram += jacobian @ jacobian.T / jacobian.shape[1]
        effects, axes = torch.linalg.eigh(gram)
        shares = 1 / (1 + effects.clamp(min=0) / _HARMLESS**2)
        return cls(axes * (1 - shares).sqrt() @ axes.T, axes * shares.sqrt() @ axes.T)

    def __call__(self, latents: Tensor, noise: Tensor) -> Tensor:
        """``noise`` is standard normal, and shaped like the latents."""
        return latents @ self.kept.to(latents) + noise @ self.added.to(latents)

    def of_mixture(self, mixture: GaussianMixture) -> GaussianMixture:
        """The distribution of the blurred runs, from that of the runs."""
        roots = (self.kept @ mixture.roots).double()
        added = self.added.double()
        root = torch.linalg.cholesky(roots @ roots.mT + added @ added)
        return GaussianMixture(mixture.log_weights, mixture.means @ self.kept, root)


class Ladder:
    """Ever wider copies of a mixture, as one. A component's copies share its axes, and so most of their cost."""

    def __init__(self, guide: GaussianMixture) -> None:
        shares, factors, spreads = guide.means.new_tensor(_RUNGS).T
        axes, lengths, _ = torch.linalg.svd(guide.roots)
        variances = factors * lengths[..., None].square() + spreads.square()  # (components, size, rungs)
        roots = (axes[:, None] * variances.mT[:, :, None].sqrt()).flatten(0, 1)
        log_weights = (guide.log_weights[:, None] + shares.log()).flatten()
        self.mixture = GaussianMixture(log_weights, guide.means.repeat_interleave(len(_RUNGS), 0), roots)
        self._axes = axes.mT.flatten(0, 1)
        self._centres = (axes.mT @ guide.means[..., None]).flatten(0, 1)
        self._curvatures = (-0.5 / variances).mT.contiguous()
        peaks = self.mixture.log_weights - self.mixture.log_volumes - guide.size * math.log(2 * math.pi) / 2
        self._peaks = peaks.view(len(guide), -1, 1)

    def log_prob(self, points: Tensor) -> Tensor:
        squares = (self._axes @ points.T - self._centres).square().view(len(self._peaks), -1, len(points))
        log_joint = torch.baddbmm(self._peaks, self._curvatures, squares).flatten(0, 1)
        highest = log_joint.amax(0)
        # The floor keeps the exponential away from denormal numbers, which are very slow.
        return highest + (log_joint - highest).clamp(min=-30).exp().sum(0).log()
