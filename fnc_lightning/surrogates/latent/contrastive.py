"""The paper's objective: a contrastive bound as a differentiable function of the sensors' positions."""

import torch
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.design.bounds import adaptive_contrastive_bound, nested_monte_carlo, prior_contrastive_bound
from fnc_lightning.design.contrastive import Contrastive
from fnc_lightning.networks.energies import perceptron
from fnc_lightning.sensors.gaussian import GaussianNoise
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.conditional import Sampler
from fnc_lightning.surrogates.latent.likelihood import Likelihood

__all__ = ["ContrastiveLoss"]


class ContrastiveLoss:
    """Minus the bound. Readings are reparameterised, so gradients pass through them too.

    Args:
        settings: Which bound, and its sizes.
        likelihood: Of the readings so far, whose posterior takes the prior's place.
        sampler: Draws from that posterior.
        fixed: Sensors that are part of the layout but do not move.
        moving: The others.
        seed: Of all draws.
    """

    def __init__(
        self, settings: Contrastive, likelihood: Likelihood, sampler: Sampler, fixed: Sites, moving: Sites, seed: int
    ) -> None:
        self.settings = settings
        self.likelihood = likelihood
        self.surrogate = likelihood.surrogate
        self.generator = torch.Generator(self.surrogate.device).manual_seed(seed)
        scaling = self.surrogate.scalings[SOLUTION]
        self._fixed = scaling.points(fixed.positions)
        noise = scaling.gaussian_noise(fixed.join(moving).noise).noise.flatten().float()
        self._read = noise.isfinite()
        self._sensors = GaussianNoise(noise[self._read])
        self._latents = sampler(likelihood, self.generator).latents
        self._centre = self._latents.mean(0)
        self._spread = self._latents.var(0).sqrt() if self._latents.numel() else self._latents[0]
        self.network = None
        if settings.bound == "ace" and self.surrogate.latent_size:
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(seed)
                self.network = perceptron(int(self._read.sum()), 2 * self.surrogate.latent_size, 64).to(noise.device)

    def parameters(self) -> list[Tensor]:
        return [] if self.network is None else list(self.network.parameters())

    def __call__(self, points: Tensor) -> Tensor:
        outer = self.settings.outer
        contrasts = self.settings.contrasts
        probe = self.surrogate.probe(SOLUTION, torch.cat([self._fixed, points]))
        sensors = self._sensors.widened(probe.nugget[self._read])

        def predict(latents: Tensor) -> Tensor:
            factors = self.likelihood.factor_noise(len(latents), self.generator)[:, : self.surrogate.factors]
            return (probe(latents) + (self.likelihood.factor_mean(latents) + factors) @ probe.basis.T)[:, self._read]

        order = torch.randperm(
            max(outer + contrasts, len(self._latents)), generator=self.generator, device=points.device
        )
        drawn = self._latents[order[: outer + contrasts] % len(self._latents)]
        truth = predict(drawn[:outer])
        readings = sensors.simulate(truth, self._normal(*truth.shape))
        if self.network is None:
            predictions = torch.cat([truth[:, None], predict(drawn[outer:]).expand(outer, -1, -1)], 1)
            bound = nested_monte_carlo if self.settings.bound == "nmc" else prior_contrastive_bound
            return -bound(readings, predictions, sensors)

        shift, log_scale = self.network(readings)[:, None].chunk(2, -1)
        mean = self._centre + self._spread * shift
        scale = self._spread * log_scale.exp()
        proposed = mean + scale * self._normal(outer, contrasts, mean.shape[-1])
        latents = torch.cat([drawn[:outer, None], proposed], 1)
        # The energy's missing constant shifts the bound, and leaves its gradient alone.
        log_prior = self.likelihood.log_prob(latents.flatten(0, 1)) - self.surrogate.prior(latents.flatten(0, 1))
        log_ratios = log_prior.view(outer, -1) - torch.distributions.Normal(mean, scale).log_prob(latents).sum(-1)
        predictions = torch.cat([truth[:, None], predict(proposed.flatten(0, 1)).view(outer, contrasts, -1)], 1)
        return -adaptive_contrastive_bound(readings, predictions, sensors, log_ratios)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.surrogate.device)
