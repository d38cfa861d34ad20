"""The last step of inference: a network for the layout shares the say on hidden numbers, as far as it earns it."""

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION, VECTOR
from fnc_lightning.inference.amortised import Amortised
from fnc_lightning.inference.conditional import Gaussians, condition
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.surrogate import Surrogate

__all__ = ["Refinement", "matched"]

_SAMPLED_CASES, _CHAINS = 96, 64  # Where each of the surrogate's posteriors needs a sampler.
_MATCHED_AT_ONCE = 512


class Refinement:
    """Stacking (Wolpert, 1992): the mixture of both posteriors whose mean does best on runs that neither has seen.

    Attributes:
        weights: The network's share, for each of the vector's scaled channels.
        error_ratios: What that leaves of the surrogate's squared error, for each variable.
        luck: The network's error in all folds over that in the unseen runs, for each variable.
    """

    @torch.no_grad()
    def __init__(self, surrogate: Surrogate, sites: Sites) -> None:
        self.network, scaling = Amortised(surrogate, sites), surrogate.scalings[VECTOR]
        generator, own = torch.Generator(surrogate.device).manual_seed(0), []
        for values in self.network.readings[0, : _SAMPLED_CASES if surrogate.latent_size else None]:
            conditional = condition(
                surrogate, {SOLUTION: Readings.of(sites, values)}, TemperedSampler(_CHAINS), generator
            )
            own.append(conditional.gaussians(VECTOR, scaling.points()).centres.mean(0))
        truth = surrogate.runs.values(VECTOR)[self.network.left_out, 0]
        errors = self.network.left_out_means() - truth
        theirs, ours = errors[0, : len(own)], torch.stack(own) - truth[0, : len(own)]

        self.weights = torch.zeros_like(ours[0])
        for block in self.network.blocks:
            apart = (ours - theirs)[:, block]
            self.weights[block] = ((ours[:, block] * apart).sum() / apart.square().sum().clamp(min=1e-12)).clamp(0, 1)
        # The other folds say more precisely how well the network does than the first alone.
        sums = [
            each.square().mean(0) + 1e-12
            for each in (torch.lerp(ours, theirs, self.weights), ours, errors.flatten(0, 1), theirs)
        ]
        by_variable = {
            name: [float(each[own].sum()) for each in sums] for name, own in scaling.space.model_slices.items()
        }
        self.error_ratios = {name: stacked / alone for name, (stacked, alone, _, _) in by_variable.items()}
        self.luck = {name: every / first for name, (_, _, every, first) in by_variable.items()}

    @classmethod
    def of(cls, surrogate: Surrogate, sites: Sites) -> "Refinement":
        return surrogate.refinements(sites.key, lambda: cls(surrogate, sites))

    def gaussians(self, own: Gaussians, readings: Readings) -> Gaussians:
        """The surrogate's, with the network's share of the draws replaced."""
        repeats = -(-1024 // len(own.centres))
        centres, widths = (
            each.expand_as(own.centres).repeat_interleave(repeats, 0) for each in (own.centres, own.widths)
        )
        theirs = self.network.gaussians(readings.values, len(centres))
        replaced = (torch.arange(len(centres), device=centres.device) * 2**0.5 % 1)[:, None] < self.weights
        return Gaussians(torch.where(replaced, theirs.centres, centres), torch.where(replaced, theirs.widths, widths))

    def draws(self, own: Tensor, readings: Readings, generator: torch.Generator) -> Tensor:
        """The same for joint draws of the numbers, ``(count, channels)``."""
        numbers = self.network.blocks[0]
        if not len(numbers):
            return own
        replaced = (torch.rand(len(own), generator=generator, device=own.device) < self.weights[numbers[0]]).nonzero()
        theirs = self.network.gaussians(readings.values, 4096)
        chosen = torch.randint(4096, replaced.shape, generator=generator, device=own.device)
        normal = torch.randn(len(replaced), len(numbers), generator=generator, device=own.device)
        new = theirs.centres[chosen, numbers] + theirs.widths[chosen, numbers] * normal
        own[replaced, numbers] = new[matched(own[replaced, numbers].cpu().numpy(), new.cpu().numpy())]
        return own


def matched(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The order of ``new`` draws that puts each nearest to an ``old`` one, to fit that draw's other variables."""
    from scipy.optimize import linear_sum_assignment  # Slow to import, and only samples need it.

    blocks = [slice(start, start + _MATCHED_AT_ONCE) for start in range(0, len(old), _MATCHED_AT_ONCE)]
    orders = [each.start + linear_sum_assignment(old[each] @ new[each].T, maximize=True)[1] for each in blocks]
    return np.concatenate([np.empty(0, int), *orders])
