"""The last step of inference: a network for the layout shares the say on hidden numbers, as far as it earns it."""

import numpy as np
import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import VECTOR
from fnc_lightning.inference.resampling import matched
from fnc_lightning.inference.routes import simulator_posterior
from fnc_lightning.inference.scoring_rule import mean_distance
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.networks.density import Density
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.amortised.network import Amortised
from fnc_lightning.surrogates.conditional import Conditional, Gaussians, JointDraws
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["Refined", "Refinement"]

# Where each of the surrogate's posteriors needs a sampler.
_SAMPLED_CASES = 96
_CHAINS = 128
_SCORED_DRAWS = 64


class Refinement(nn.Module):
    r"""Stacking (Yao et al., 2018): the mixture of both posteriors that scores best on runs that neither has seen.

    With the network's share :math:`w`, a kernel score is a parabola, :math:`(1 - w) S_0 + w S_1 - w (1 - w) D`, where
    :math:`D` is the divergence between the two. Numbers have the joint `kernel_score`, and a category Brier's.

    Attributes:
        weights: The network's share, for each of the vector's scaled channels.
        error_ratios: What that is expected to leave of the surrogate's squared error, for each variable.
        score_ratio: And what it leaves of its score.
    """

    weights: Tensor
    error_ratios: Tensor
    score_ratio: Tensor

    def __init__(self, surrogate: Surrogate, sites: Sites, known: np.ndarray) -> None:
        super().__init__()
        self.network = Amortised(surrogate, sites, known)
        space = surrogate.spaces[VECTOR]
        sizes = {"weights": (space.model_channels,), "error_ratios": (len(space.variables),), "score_ratio": ()}
        for name, size in sizes.items():
            self.register_buffer(name, torch.zeros(size, device=surrogate.device))

    @torch.no_grad()
    def fit(self, surrogate: Surrogate) -> "Refinement":
        return self.stack(surrogate, *self.network.fit())

    @torch.no_grad()
    def stack(self, surrogate: Surrogate, unseen: list[Evidence], truths: Tensor, density: Density) -> "Refinement":
        """Set the weights, from what fitting the network gave."""
        generator = torch.Generator(surrogate.device).manual_seed(0)
        points = surrogate.scalings[VECTOR].points()
        means = []
        draws = []
        for evidence in unseen[: _SAMPLED_CASES if surrogate.is_sampled else None]:
            conditional = simulator_posterior(surrogate, evidence, TemperedSampler(_CHAINS), generator)
            means.append(conditional.gaussians(VECTOR, points).centres.mean(0))
            draws.append(conditional.quick_draws(_SCORED_DRAWS, generator)(VECTOR, points))
        truth = truths[0, : len(means)]
        in_folds = self.network.means(density) - truths
        network_errors = in_folds[0, : len(means)]
        own_errors = torch.stack(means) - truth

        numbers, *categories = self.network.blocks
        parabolas = [_brier_parabola(own_errors[:, block], network_errors[:, block]) for block in categories]
        if len(numbers):
            theirs = self.network.numbers(density, _SCORED_DRAWS, generator)[: len(means)]
            parabolas.append(_kernel_parabola(torch.stack(draws)[..., numbers], theirs, truth[:, None, numbers]))
        ratios = []
        for block, (alone, other, apart) in zip([*categories, numbers], parabolas):
            share = ((alone - other + apart) / (2 * apart).clamp(min=1e-9)).clamp(0, 1)
            self.weights[block] = share
            ratios.append((torch.lerp(alone, other, share) - share * (1 - share) * apart) / alone.clamp(min=1e-9))
        self.score_ratio = torch.stack(ratios).mean()

        def squares(errors: Tensor) -> Tensor:
            by_channel = errors.square().mean(0) + 1e-12
            return torch.stack([by_channel[own].sum() for own in surrogate.spaces[VECTOR].model_slices.values()])

        # The other folds say more precisely how well the network does than the first alone.
        correction = squares(in_folds.flatten(0, 1)) / squares(network_errors)
        stacked = torch.lerp(own_errors, network_errors, self.weights)
        self.error_ratios = correction * squares(stacked) / squares(own_errors)
        return self


class Refined(Conditional):
    """Another posterior, with the network's share of the hidden numbers' draws replaced."""

    def __init__(self, own: Conditional, refinement: Refinement, evidence: Evidence) -> None:
        self._own = own
        self._network = refinement.network
        self._weights = refinement.weights
        self._evidence = evidence
        self.diagnostics = own.diagnostics

    @property
    def surprise(self) -> np.ndarray:
        return self._own.surprise

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        own = self._own.gaussians(field, points, thin)
        if field != VECTOR:
            return own
        repeats = -(-1024 // len(own.centres))
        centres = own.centres.repeat_interleave(repeats, 0)
        widths = own.widths.expand_as(own.centres).repeat_interleave(repeats, 0)
        theirs = self._network.gaussians(self._evidence, len(centres))
        replaced = (torch.arange(len(centres), device=centres.device) * 2**0.5 % 1)[:, None] < self._weights
        return Gaussians(torch.where(replaced, theirs.centres, centres), torch.where(replaced, theirs.widths, widths))

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        return self._refined(self._own.draws(count, generator), generator)

    def quick_draws(self, count: int, generator: torch.Generator) -> JointDraws:
        return self._refined(self._own.quick_draws(count, generator), generator)

    def _refined(self, own: JointDraws, generator: torch.Generator) -> JointDraws:
        def drawn(field: str, points: Tensor) -> Tensor:
            return self._with_numbers(own(field, points).clone(), generator) if field == VECTOR else own(field, points)

        return drawn

    def _with_numbers(self, own: Tensor, generator: torch.Generator) -> Tensor:
        """All numbers of a draw are replaced together, which keeps their dependence."""
        numbers = self._network.blocks[0]
        if not len(numbers):
            return own
        replaced = (torch.rand(len(own), generator=generator, device=own.device) < self._weights[numbers[0]]).nonzero()
        theirs = self._network.gaussians(self._evidence, 4096)
        chosen = torch.randint(4096, replaced.shape, generator=generator, device=own.device)
        normal = torch.randn(len(replaced), len(numbers), generator=generator, device=own.device)
        new = theirs.centres[chosen, numbers] + theirs.widths[chosen, numbers] * normal
        own[replaced, numbers] = new[matched(own[replaced, numbers].cpu().numpy(), new.cpu().numpy())]
        return own


def _kernel_parabola(own: Tensor, theirs: Tensor, truth: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    own_spread = mean_distance(own, own).mean() / 2
    their_spread = mean_distance(theirs, theirs).mean() / 2
    divergence = mean_distance(own, theirs).mean() - own_spread - their_spread
    return mean_distance(own, truth).mean() - own_spread, mean_distance(theirs, truth).mean() - their_spread, divergence


def _brier_parabola(own: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the errors of the classes' probabilities."""
    return own.square().sum(1).mean(), theirs.square().sum(1).mean(), (own - theirs).square().sum(1).mean()
