"""A model with latents, given one snapshot."""

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.inference.resampling import next_increment, systematic
from fnc_lightning.surrogates.conditional import Conditional, Gaussians, JointDraws, Sampler
from fnc_lightning.surrogates.latent.likelihood import Likelihood
from fnc_lightning.surrogates.mixture.conditional import local_surprise

__all__ = ["LatentConditional"]

_PROPOSALS = 8192
_PROPOSED_VALUES = 1_000_000
_NEARLY_GAUSSIAN = 0.9  # Of the effective size: reweighting would add more scatter than it takes away bias.
_LEAST_EFFECTIVE = 256


class LatentConditional(Conditional):
    """Draws of the latents. Given each, the residual's factors are Gaussian."""

    def __init__(self, likelihood: Likelihood, sampler: Sampler, generator: torch.Generator) -> None:
        self.likelihood = likelihood
        self.surrogate = likelihood.surrogate
        draws = sampler(likelihood, generator)
        self.latents = draws.latents if self.surrogate.latent_size else draws.latents[:1]
        self.diagnostics = draws.diagnostics
        errors = likelihood.errors(self.latents)
        self.factors = likelihood.all_factor_means(errors)
        self.factors_are_drawn = False
        if likelihood.non_gaussian:
            self._reweigh(errors, generator)

    @property
    def surprise(self) -> np.ndarray:
        """By the mixture of the runs; and beyond doubt if no chain came near the readings."""
        known = self.likelihood.readings
        scores = local_surprise(self.surrogate, known)
        lost = self.surrogate.latent_size and not self.likelihood.is_met_by(self.latents)
        return np.full(1, np.inf) if lost else scores

    def gaussians(self, field: str, points: Tensor, thin: bool = False) -> Gaussians:
        probe = self.surrogate.probe(field, points)
        some = slice(None, None, max(1, thin * len(self.latents) // 64))
        centres = probe(self.latents[some]) + self.factors[some, : self.surrogate.factors] @ probe.basis.T
        left = 0 if self.factors_are_drawn else self.likelihood.remaining(probe.basis).square().sum(1)
        return Gaussians(centres, (left + probe.nugget).sqrt()[None])

    def draws(self, count: int, generator: torch.Generator) -> JointDraws:
        chosen = torch.randperm(max(count, len(self.latents)), generator=generator, device=self.latents.device)[:count]
        chosen %= len(self.latents)
        factors = self.factors[chosen] + (
            0 if self.factors_are_drawn else self.likelihood.factor_noise(count, generator)
        )
        own = factors[:, : self.surrogate.factors]
        return lambda field, points: self.surrogate.probe(field, points).draw(self.latents[chosen], own, generator)

    def _reweigh(self, errors: Tensor, generator: torch.Generator) -> None:
        """Importance sampling from the Gaussian sites to the exact likelihood, tempered if few draws would be left."""
        likelihood = self.likelihood
        sites = self.likelihood.non_gaussian
        assert sites
        count = max(len(self.latents), 512, min(_PROPOSALS, _PROPOSED_VALUES // len(likelihood)))
        origins = torch.arange(count, device=errors.device) * len(self.latents) // count
        # Only these combinations of the factors reach the sensors; the others are drawn after resampling.
        seen = likelihood.seen_factors()
        own = torch.randn(count, len(seen), generator=generator, device=errors.device)
        # What the factors leave is split between the nugget and the site's noise.
        left = (errors - self.factors @ likelihood.basis.T)[origins] - own @ (
            likelihood.remaining(seen) @ likelihood.basis.T
        )
        share = (sites.noise / likelihood.noise).square()
        normal = torch.randn(left.shape, generator=generator, device=left.device)
        log_weights = sites.log_ratio(likelihood.values - share * left + (share * likelihood.nugget).sqrt() * normal)
        if next_increment(log_weights, 1.0, _NEARLY_GAUSSIAN) < 1:
            log_weights = log_weights * next_increment(log_weights, 1.0, min(0.5, _LEAST_EFFECTIVE / count))
            chosen = systematic(
                log_weights.softmax(0), len(self.latents) if self.surrogate.latent_size else 1024, generator
            )
            others = torch.randn(len(chosen), seen.shape[1], generator=generator, device=errors.device)
            noise = likelihood.remaining(others + (own[chosen] - others @ seen.T) @ seen)
            self.latents = self.latents[origins[chosen]]
            self.factors = self.factors[origins[chosen]] + noise
            self.factors_are_drawn = True
