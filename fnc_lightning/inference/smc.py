"""The default sampler: sequential Monte Carlo from the linearised posterior, with Hamiltonian moves."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fnc_lightning.inference.diagnostics import effective_size
from fnc_lightning.inference.resampling import next_increment, systematic
from fnc_lightning.inference.scouts import covering_proposal
from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.surrogates.conditional import Diagnostics, Draws, LogDensity

__all__ = ["TemperedSampler"]

_KEPT_SHARE = 0.5  # Of the effective size, in one step of tempering.
_ACCEPTANCE = 0.7  # Near the best rate for Hamiltonian moves.
_ATTEMPTS = 3  # Chains that all miss the readings may have lost a narrow mode to a broad one, by chance.
_MOST_LEAPS = 5  # Each costs a gradient; with small steps, more moves serve better than longer ones.
# The further ones are only for chains that have not converged.
_USUAL_FINAL_MOVES = 6
_MOST_FINAL_MOVES = 40


@dataclass(frozen=True)
class TemperedSampler:
    """Tempers many chains at once, from a mixture close to the posterior to the posterior itself.

    Each chain carries the label of a mixture component, whose covariance preconditions its moves. Step sizes and
    temperatures adapt, and the chains keep every mode that the prior's components reach.

    Args:
        chains: How many, which is also the number of draws.
        most_stages: Of tempering, after which the sampler gives up and reports so.
    """

    chains: int = 512
    most_stages: int = 30

    @torch.no_grad()
    def __call__(self, likelihood: LogDensity, generator: torch.Generator) -> Draws:
        if not likelihood.prior.base.size:
            latents = torch.zeros(self.chains, 0, device=likelihood.prior.base.means.device)
            return Draws(latents, Diagnostics(True, self.chains))
        attempts = [self._tempered(likelihood, generator)]
        while len(attempts) < _ATTEMPTS and not likelihood.is_met_by(attempts[-1].latents):
            attempts.append(self._tempered(likelihood, generator))
        if len(attempts) == 1:
            return attempts[0]
        return max(attempts, key=lambda draws: float(likelihood.log_prob(draws.latents).mean()))

    def _tempered(self, likelihood: LogDensity, generator: torch.Generator) -> Draws:
        chains = _Chains(likelihood, self.chains, generator)
        beta = 0.0
        for stage in range(self.most_stages):
            last = stage == self.most_stages - 1
            increment = next_increment(chains.log_ratios, 1 - beta, _KEPT_SHARE)
            reached = increment == 1 - beta
            chains.resample((1 - beta if last else increment) * chains.log_ratios)
            beta = 1.0 if reached or last else beta + increment
            chains.move(beta)
            if reached:
                break
        needed = max(16, self.chains / 16)
        for move in range(_MOST_FINAL_MOVES):
            if chains.effective_size() >= (self.chains / 2 if move < _USUAL_FINAL_MOVES else needed):
                break
            chains.move(1.0)
        size = chains.effective_size()
        return Draws(chains.latents, Diagnostics(reached and size >= needed, size))


class _Chains:
    """Chains on ``proposal ** (1 - beta) * posterior ** beta``, over latents and component labels together.

    ``beta`` is the inverse temperature (Del Moral, Doucet and Jasra, 2006).
    """

    def __init__(self, likelihood: LogDensity, count: int, generator: torch.Generator) -> None:
        self.likelihood = likelihood
        self.generator = generator
        guess, origins = covering_proposal(likelihood, count, generator)
        self.prior = likelihood.prior.base.select(origins)
        # A few chains go to components that the linearisation may have underrated.
        weights = 0.8 * guess.log_weights.exp() + 0.2 * (guess.log_weights / 3).softmax(0)
        self.proposal = GaussianMixture(weights.log(), guess.means, guess.roots)
        self.labels = systematic(weights, count, generator)
        self.families = torch.arange(count, device=weights.device)
        self.step = 0.6
        self._take_labels()
        self.latents = self._latents(self._normal())
        self.log_ratios = self._log_ratio(self.latents, self._standard())

    def effective_size(self) -> float:
        return effective_size(self.latents, self.families)

    def resample(self, log_weights: Tensor) -> None:
        chosen = systematic(log_weights.softmax(0), len(log_weights), self.generator)
        self.latents = self.latents[chosen]
        self.labels = self.labels[chosen]
        self.families = self.families[chosen]

    def move(self, beta: float) -> None:
        """Draw new labels given the latents, then take one Hamiltonian step given the labels."""
        logits = torch.lerp(self.proposal.log_joint(self.latents), self.prior.log_joint(self.latents), beta)
        self.labels = torch.multinomial(logits.softmax(1), 1, generator=self.generator)[:, 0]
        self._take_labels()

        start = self._standard()
        momentum = self._normal()
        angle = self.step * (0.5 + self._uniform())[:, None]
        before, gradient = self._log_ratio_and_gradient(start)
        energy = (start.square() + momentum.square()).sum(1) / 2 - beta * before
        position = start
        after = before
        for _ in range(min(_MOST_LEAPS, math.ceil(1.5 / self.step))):
            # The proposal's part of the dynamics is a rotation, solved exactly; only the ratio needs kicks.
            momentum = momentum + angle / 2 * beta * gradient
            position, momentum = (
                position * angle.cos() + momentum * angle.sin(),
                momentum * angle.cos() - position * angle.sin(),
            )
            after, gradient = self._log_ratio_and_gradient(position)
            momentum = momentum + angle / 2 * beta * gradient
        accept = self._uniform().log() < energy - (position.square() + momentum.square()).sum(1) / 2 + beta * after
        self.latents = torch.where(accept[:, None], self._latents(position), self.latents)
        self.log_ratios = torch.where(accept, after, before)
        self.step = min(self.step * math.exp(1.5 * (float(accept.float().mean()) - _ACCEPTANCE)), 0.8)

    def _take_labels(self) -> None:
        self._means = self.proposal.means[self.labels]
        self._roots = self.proposal.roots[self.labels]
        self._prior_means = self.prior.means[self.labels]
        self._whitening = self.prior.inverse_roots[self.labels]
        prior = self.prior
        proposal = self.proposal
        constants = prior.log_weights - prior.log_volumes - proposal.log_weights + proposal.log_volumes
        self._constant = constants[self.labels]

    def _latents(self, standard: Tensor) -> Tensor:
        return self._means + _apply(self._roots, standard)

    def _standard(self) -> Tensor:
        return _apply(self.proposal.inverse_roots[self.labels], self.latents - self._means)

    def _log_ratio(self, latents: Tensor, standard: Tensor) -> Tensor:
        """Log of the posterior over the proposal."""
        whitened = _apply(self._whitening, latents - self._prior_means)
        gaussians = self._constant + (standard.square() - whitened.square()).sum(1) / 2
        ratio = gaussians + self.likelihood.log_prob(latents) - self.likelihood.prior.correction(latents)
        return ratio.nan_to_num(-1e30, neginf=-1e30)

    def _log_ratio_and_gradient(self, standard: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            standard = standard.detach().requires_grad_()
            ratio = self._log_ratio(self._latents(standard), standard)
            return ratio.detach(), torch.autograd.grad(ratio.sum(), standard)[0]

    def _normal(self) -> Tensor:
        return torch.randn(self._means.shape, generator=self.generator, device=self._means.device)

    def _uniform(self) -> Tensor:
        return torch.rand(len(self._means), generator=self.generator, device=self._means.device)


def _apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None] @ matrices.mT)[:, 0]
