"""The last step of inference: a network for the layout shares the say on hidden numbers, as far as it earns it."""

import torch
from torch import Tensor

from fnc_lightning.core.ensemble import VECTOR
from fnc_lightning.inference.resampling import matched
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.amortised.network import Amortised
from fnc_lightning.surrogates.conditional import Conditional, Gaussians, JointDraws
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["LayoutNetworks", "Refinement"]

_SAMPLED_CASES, _CHAINS = 96, 64  # Where each of the surrogate's posteriors needs a sampler.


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
        for values in self.network.readings[0, : _SAMPLED_CASES if surrogate.is_sampled else None]:
            conditional = surrogate.condition(
                Evidence.snapshot(Readings.of(sites, values)), TemperedSampler(_CHAINS), generator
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


class LayoutNetworks:
    """A model's `Refiner`. It keeps the last few networks, which are too costly to share a memo with other work."""

    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate = surrogate
        self._kept = Memo()

    def refine(self, conditional: Conditional, evidence: Evidence) -> Conditional:
        return _Refined(conditional, self._refinement(evidence), evidence.windows[0])

    def error_ratios(self, evidence: Evidence) -> dict[str, float]:
        refinement = self._refinement(evidence)
        return {name: ratio * refinement.luck[name] for name, ratio in refinement.error_ratios.items()}

    def _refinement(self, evidence: Evidence) -> Refinement:
        sites = evidence.windows[0].sites
        return self._kept(sites.key, lambda: Refinement(self._surrogate, sites))


class _Refined(Conditional):
    def __init__(self, own: Conditional, refinement: Refinement, readings: Readings) -> None:
        self._own = own
        self._refinement = refinement
        self._readings = readings
        self.diagnostics = own.diagnostics
        self.fits = own.fits

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        own = self._own.gaussians(field, points, thin)
        return self._refinement.gaussians(own, self._readings) if field == VECTOR else own

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        own = self._own.draws(count, generator)

        def drawn(field: str, points: Tensor) -> Tensor:
            values = own(field, points)
            return self._refinement.draws(values, self._readings, generator) if field == VECTOR else values

        return drawn
