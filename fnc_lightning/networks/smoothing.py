"""What lets a network be the whole density of runs that lie on a thin, curved support.

Fitted to the runs themselves, its energy becomes a chasm that no sampler can follow, and it may fall freely wherever
training never looks. So it learns the runs blurred a little, against draws that reach far beyond the support.
"""

import torch
from torch import Tensor

from fnc_lightning.networks.mixture import GaussianMixture

__all__ = ["blurred", "blurred_mixture", "ladder"]

# The blur's standard deviations, along a run's component and in all directions. More loses accuracy; less, convergence.
_ALONG, _ROUND = 0.3, 0.1
# Each rung's share, the factor on its covariances, and the spread added to them.
_RUNGS = ((0.4, 1.0, 0.0), (0.25, 2.0, 0.0), (0.15, 4.0, 0.05), (0.1, 4.0, 0.2), (0.1, 1.0, 1.0))


def blurred_mixture(mixture: GaussianMixture) -> GaussianMixture:
    """The distribution of the blurred runs, from that of the runs."""
    return mixture.widened(1 + _ALONG**2, _ROUND)


def blurred(latents: Tensor, guide: GaussianMixture, noise: Tensor) -> Tensor:
    """Add noise of covariance a^2 C + b^2 I, where the run's component of the ``guide`` has (1 + a^2) C + b^2 I.

    Args:
        latents: ``(N, size)``.
        guide: From `blurred_mixture`.
        noise: Standard normal, ``(N, 2, size)``.
    """
    along = (guide.roots[guide.log_joint(latents).argmax(1)] @ noise[:, 0, :, None])[..., 0]
    return latents + (_ALONG * along + _ROUND * noise[:, 1]) / (1 + _ALONG**2) ** 0.5


def ladder(guide: GaussianMixture) -> GaussianMixture:
    """Ever wider copies of a mixture, as one."""
    rungs = [guide.widened(factor, spread) for _, factor, spread in _RUNGS]
    weights = torch.cat([share * guide.log_weights.exp() for share, _, _ in _RUNGS])
    return GaussianMixture(weights.log(), guide.means.repeat(len(rungs), 1), torch.cat([each.roots for each in rungs]))
