"""Look for modes of the posterior that linearising the readings has missed."""

import math

import torch
from torch import Tensor

from fnc_lightning.inference.linearise import approximate_posterior
from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.surrogates.conditional import LogDensity

__all__ = ["covering_proposal"]

_SCOUTS_PER_CHAIN = 4  # About the cost of one more Hamiltonian move.
_UNCOVERED = 20.0  # Where the posterior is this much denser than the proposal, chains would seldom start.
_WORTH_COVERING = 0.02  # Of the posterior's mass.
# Fewer scouts than this weigh much by luck alone. They count only so many nats out, where no move would lead a chain.
_WITNESSES = 4
_OUT_OF_REACH = 15.0


def covering_proposal(
    likelihood: LogDensity, chains: int, generator: torch.Generator
) -> tuple[GaussianMixture, Tensor]:
    r"""`approximate_posterior`, with any component refitted in which draws from the prior find mass that it lacks.

    Draws from the prior :math:`p` and from the approximation :math:`q` are weighed together, by the balance heuristic
    (Veach and Guibas, 1995): :math:`w \propto p(z) p(y | z) / (N_p p(z) + N_q q(z))`.
    """
    guess, origins = approximate_posterior(likelihood)
    energy = likelihood.prior
    if not len(likelihood):
        return guess, origins
    prior = energy.base
    counts = (_SCOUTS_PER_CHAIN * chains, chains // 2 + 1)
    scouts = prior.sample(counts[0], generator)
    own = guess.sample(counts[1], generator)
    fits = [(likelihood.log_prob(each) - energy.correction(each)).nan_to_num(-1e30) for each in (scouts, own)]
    # No scout's weight exceeds its likelihood over their number, so most can be dropped before the densities' cost.
    evidence = (fits[1] + prior.log_prob(own) - guess.log_prob(own)).median()
    kept = fits[0] - math.log(counts[0]) > evidence - 10
    if not kept.any():
        return guess, origins
    latents = torch.cat([scouts[kept], own])
    fit = torch.cat([fits[0][kept], fits[1]])
    by_component = prior.log_joint(latents)
    proposed = guess.log_prob(latents)
    log_prior = by_component.logsumexp(1)
    log_weights = log_prior + fit - torch.logaddexp(log_prior + math.log(counts[0]), proposed + math.log(counts[1]))
    excess = log_prior + fit - log_weights.logsumexp(0) - proposed
    uncovered = excess > math.log(_UNCOVERED)
    weights = log_weights.softmax(0)[:, None] * by_component.softmax(1)
    missed = weights[uncovered].sum(0)
    witnesses = log_weights[uncovered].softmax(0).square().sum().reciprocal()
    if missed.sum() < _WORTH_COVERING or (
        witnesses < _WITNESSES and weights[excess > _OUT_OF_REACH].sum() < _WORTH_COVERING
    ):
        return guess, origins
    lacking = (missed > _WORTH_COVERING * missed.sum()).nonzero()[:, 0]
    mass = weights[:, lacking].sum(0)
    sound = ~torch.isin(origins, lacking)
    means, roots = _refitted(prior.select(lacking), latents, (weights[:, lacking] / mass).T)
    # One lucky scout must not take all chains from a sound approximation.
    log_mass = torch.cat([guess.log_weights[sound] + (1 - mass.sum()).clamp(min=0.3).log(), mass.log()])
    mixture = GaussianMixture(log_mass, torch.cat([guess.means[sound], means]), torch.cat([guess.roots[sound], roots]))
    return mixture, torch.cat([origins[sound], lacking])


def _refitted(prior: GaussianMixture, latents: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted draws' moments, widened by the more of the prior's covariance the fewer they are."""
    means = weights @ latents
    centred = ((latents - means[:, None]) * weights[..., None].sqrt()).double()
    doubt = prior.size / (prior.size + 1 / weights.square().sum(1))
    covariance = centred.mT @ centred + doubt[:, None, None] * prior.roots.double() @ prior.roots.double().mT
    return means, torch.linalg.cholesky(covariance).float()
