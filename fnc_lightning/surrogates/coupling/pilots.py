"""Choose an INR's latent size and bandwidth by short trainings, scored on held-out runs."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.ensemble import Field
from fnc_lightning.networks.schedule import one_cycle
from fnc_lightning.progress import progress
from fnc_lightning.surrogates.coupling.encoder import Encoder

__all__ = ["choose", "inr_optimiser", "pilot_error", "reconstruction_loss"]

_SIZES = (4, 8, 16, 32)
_RUNS_PER_DIMENSION = 12  # With fewer, the prior over the codes cannot be learned.
_SMALL_ERROR = 0.0025  # For each dimension that doubling would add. Full training and the residual take care of it.
_WORTH_DOUBLING = 0.85  # Of the error: a larger code slows inference and design.


def reconstruction_loss(encoder: Encoder, field: Field, most_points: int, generator: torch.Generator) -> Tensor:
    """Mean squared error after encoding. A large field is encoded from some of its points and scored on others."""
    count = field.values.shape[1]
    if count > most_points:
        order = torch.randperm(count, generator=generator).numpy()
        seen, scored = (encoder.scaling.scaled(field, some) for some in (order[:most_points], order[-most_points:]))
    else:
        seen = scored = encoder.scaling.scaled(field)
    points, values = scored
    errors = torch.where(values.isnan(), 0, encoder.decode(encoder.encode(*seen), points) - values.nan_to_num())
    if not encoder.centre:
        errors = errors * (encoder.scaling.scale / encoder.span).float()
    return (errors.square().sum((1, 2)) / values.isfinite().sum((1, 2)).clamp(min=1)).mean()


def inr_optimiser(encoder: Encoder, learning_rate: float, fused: bool = True) -> torch.optim.Adam:
    trained = {name: each for name, each in encoder.named_parameters() if each.requires_grad}
    rates = [trained.pop("siren.log_rates")] if "siren.log_rates" in trained else []
    groups: list[dict[str, Any]] = [{"params": list(trained.values())}, {"params": rates, "lr": 3 * learning_rate}]
    return torch.optim.Adam(groups, learning_rate, betas=(0.9, 0.99), fused=fused)


@torch.enable_grad()
def pilot_error(encoder: Encoder, batches: Iterable[Field], steps: int, held_out: Field, learning_rate: float) -> float:
    """The unexplained variance after a short training."""
    optimiser = inr_optimiser(encoder, learning_rate)
    generator = torch.Generator().manual_seed(0)
    schedule = one_cycle(optimiser, steps)
    for field in progress(batches, f"Trying {encoder.size} latent dimensions", steps):
        optimiser.zero_grad()
        reconstruction_loss(encoder, field, 256, generator).backward()
        torch.nn.utils.clip_grad_norm_(encoder.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        points, values = encoder.scaling.scaled(
            held_out, np.random.default_rng(0).permutation(held_out.values.shape[1])[:1024]
        )
        errors = (encoder.decode(encoder.encode(points, values), points) - values)[values.isfinite()]
    return float((errors.square().sum() / values.square().nansum().clamp(min=1e-30)).nan_to_num(torch.inf))


def choose(
    error: Callable[[int, float], float],
    runs: int,
    values: float,
    cells: float,
    size: int | None,
    bandwidth: float | None,
) -> tuple[int, float]:
    """Climb to a latent size, and then to a bandwidth, unless they are given.

    Args:
        error: Of a pilot with this size and bandwidth.
        runs: To train on, which limit the size that a prior can be learned for.
        values: Known in a run, which limit the size too.
        cells: Spacings along the domain, which limit the detail that can be pinned down.
    """
    error = functools.cache(error)
    sizes = [size] if size else [each for each in _SIZES if each <= min(runs / _RUNS_PER_DIMENSION, values / 3)] or [2]
    sizes = sizes[1:] if len(sizes) > 1 else sizes
    start = bandwidth or 1.0
    size = sizes[0]
    for larger in sizes[1:]:
        if error(size, start) < _SMALL_ERROR * size or error(larger, start) > _WORTH_DOUBLING * error(size, start):
            break
        size = larger
    if bandwidth is None:
        bandwidth = start
        while 2 * bandwidth <= cells / 6 and error(size, 2 * bandwidth) < 0.95 * error(size, bandwidth):
            bandwidth *= 2
        if bandwidth == start and error(size, start / 2) < error(size, start):
            bandwidth = start / 2
    return size, bandwidth
