"""Runs as a matrix with a column for each node and channel, gaps and all."""

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.core.domain import Domain

__all__ = ["borrow_for_scarce_nodes", "fill_gaps", "snap_to_nodes"]

_LEAST_SEEN = 4
_RANK = 48
_WORK = 8e9  # Multiplications in one step of filling: bounds the rank on large data.
_ITERATIONS = 12
_COLUMNS = 4096


def snap_to_nodes(domain: Domain, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Move each run's ``(runs, points, channels)`` values to their nearest nodes. Other nodes stay NaN."""
    gaps, nodes = (each[..., 0] for each in domain.neighbours(domain.nodes, positions))
    snapped = np.full((len(values), len(domain.nodes), values.shape[-1]), np.nan, values.dtype)
    for channel in range(values.shape[-1]):
        runs, points = np.nonzero(np.isfinite(values[..., channel]))
        order = np.argsort(-gaps[runs, points])  # Of several points at one node, the nearest is written last.
        runs = runs[order]
        points = points[order]
        snapped[runs, nodes[runs, points], channel] = values[runs, points, channel]
    return snapped


def borrow_for_scarce_nodes(domain: Domain, values: np.ndarray) -> np.ndarray:
    """Fill the gaps of nodes that hardly any run has from the nearest other node, lest they pass for constant."""
    counts = np.isfinite(values).sum(0)
    scarce = counts < np.minimum(_LEAST_SEEN, counts.max(0))
    if not scarce.any():
        return values
    values = values.copy()
    nodes = domain.nodes
    for channel in np.flatnonzero(scarce.any(0)):
        poor = np.flatnonzero(scarce[:, channel])
        rich = np.flatnonzero(~scarce[:, channel])
        own = values[:, poor, channel]
        nearest = rich[domain.neighbours(nodes[rich], nodes[poor])[1][:, 0]]
        values[:, poor, channel] = np.where(np.isnan(own), values[:, nearest, channel], own)
    return values


def fill_gaps(matrix: Tensor) -> Tensor:
    """Replace the NaNs of ``(runs, columns)`` by draws from a factor model, fitted by expectation-maximisation.

    Draws, unlike best guesses, keep the covariance that the complete runs would have.
    """
    known = matrix.isfinite()
    if known.all():
        return matrix
    generator = torch.Generator().manual_seed(0)
    runs, columns = matrix.shape
    seen = known.float()
    counts = seen.sum(0).clamp(min=1)
    centre = matrix.nansum(0) / counts
    centred = (matrix - centre).nan_to_num()
    size = (centred.square().sum(0) / counts).sqrt().clamp(min=1e-12)
    centred /= size
    rank = int(max(1, min(_RANK, columns, float(counts.median()) / 4, (_WORK / matrix.numel()) ** 0.5)))

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        _, strengths, directions = torch.svd_lowrank(centred / seen.mean(), rank, niter=3)
    loadings = directions * strengths / runs**0.5
    offsets = torch.zeros(columns)
    noise = torch.full((columns,), 0.1)
    for _ in range(_ITERATIONS):
        scores, roots = _score_posterior((centred - offsets) * seen, seen, loadings, noise)
        scores = scores + (roots @ torch.randn(runs, rank, 1, generator=generator))[..., 0]
        # Whitened scores let the loadings reach their scale at once, which plain EM does very slowly.
        scores = torch.linalg.qr(scores - scores.mean(0)).Q * runs**0.5
        loadings, offsets, noise = _regress_columns(centred, seen, scores)
    draws = offsets + scores @ loadings.T + noise.sqrt() * torch.randn(matrix.shape, generator=generator)
    return torch.where(known, matrix, centre + size * draws)


def _score_posterior(centred: Tensor, seen: Tensor, loadings: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Each run's mean scores, and a root of their covariance."""
    rank = loadings.shape[1]
    precision = torch.eye(rank).flatten().repeat(len(seen), 1)
    for mask, part in zip(seen.split(_COLUMNS, 1), (loadings / noise.sqrt()[:, None]).split(_COLUMNS)):
        precision += mask @ (part[:, :, None] * part[:, None]).flatten(1)
    lower = torch.linalg.cholesky(precision.view(-1, rank, rank).double()).float()
    roots = torch.linalg.solve_triangular(lower.mT, torch.eye(rank), upper=True)
    return (roots @ (roots.mT @ ((centred / noise) @ loadings)[..., None]))[..., 0], roots


def _regress_columns(centred: Tensor, seen: Tensor, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    design = torch.cat([scores, torch.ones(len(scores), 1)], 1)
    size = design.shape[1]
    products = (design[:, :, None] * design[:, None]).flatten(1)
    parts = [
        torch.linalg.solve((mask.T @ products).view(-1, size, size) + 0.1 * torch.eye(size), part.T @ design)
        for mask, part in zip(seen.split(_COLUMNS, 1), centred.split(_COLUMNS, 1))
    ]
    coefficients = torch.cat(parts)
    errors = ((centred - design @ coefficients.T) * seen).square().sum(0)
    noise = (errors + 0.1) / (seen.sum(0) - size).clamp(min=1)
    return coefficients[:, :-1], coefficients[:, -1], noise.clamp(min=1e-3)
