"""A low-rank Gaussian over the values of all fields at their nodes."""

import itertools

import torch
from torch import Tensor

from fnc_lightning.surrogates.interpolation import matern
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["fit_factors"]

_MOST_FACTORS = 384
_MOST_ENTRIES = 2e7
_SHRINKAGES = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7)
_LENGTHS = (0.03, 0.06, 0.12, 0.25, 0.5, 1.0)
_ALIKE = 0.005
_WORTH_FACTORS = 0.01  # A smaller shrinkage goes into the nugget.
_FOLDS = 8
_SUBSETS = 24
_SENSORS = 16
_TARGETS = 24
_NOISE = 0.03


def fit_factors(centred: Tensor, scalings: list[Scaling]) -> tuple[Tensor, Tensor]:
    """Fit ``basis @ basis.T + diag(nugget)`` to the covariance of ``(runs, columns)``.

    A few runs span too little to describe a new one, so the runs' own covariance is mixed with a Matérn covariance of
    the same variances. Cross-validation sets that shrinkage, which vanishes as runs are added.

    Returns:
        The basis, ``(columns, factors)``, and the nugget, ``(columns,)``.
    """
    runs, columns = centred.shape
    most = int(max(16, min(_MOST_FACTORS, _MOST_ENTRIES / columns)))
    inflation = (runs + 1) / max(runs - 1, 1) / runs  # A new run also differs from the estimated mean.
    variance = torch.linalg.vector_norm(centred, dim=0).square() * inflation
    weights = torch.cat([torch.full((each.mean.numel(),), each.mean.numel() ** -0.5) for each in scalings])
    shrinkage, length = _choose_shrinkage(centred, weights, scalings)

    basis = _principal_factors(centred * weights, most) / weights[:, None] * ((1 - shrinkage) * inflation) ** 0.5
    if shrinkage >= _WORTH_FACTORS:
        smooth = torch.block_diag(*(_kernel_factors(each, length, most // len(scalings)) for each in scalings))
        basis = torch.cat([basis, (shrinkage * variance).sqrt()[:, None] * smooth], 1)
    return basis, (variance - basis.square().sum(1)).clamp(min=0)


def _principal_factors(matrix: Tensor, most: int) -> Tensor:
    """The leading columns of a root of ``matrix.T @ matrix``."""
    wide = matrix.shape[1] > matrix.shape[0]
    parts = (matrix.T if wide else matrix).split(4096)
    values, vectors = torch.linalg.eigh(sum(part.double().T @ part.double() for part in parts))
    keep = (values > 1e-8 * values[-1]).nonzero()[-most:, 0].flip(0)
    return matrix.T @ vectors[:, keep].float() if wide else (vectors[:, keep] * values[keep].sqrt()).float()


def _locations(scaling: Scaling) -> Tensor:
    interpolator = scaling.interpolator
    return interpolator.embed(interpolator.nodes) / max(interpolator.cells.tolist(), default=1.0)


def _kernel_factors(scaling: Scaling, length: float, most: int) -> Tensor:
    """A pivoted Cholesky root of the Matérn correlation, with independent channels."""
    locations = _locations(scaling)
    channels = scaling.space.model_channels
    factors = torch.zeros(len(locations), min(most // channels, len(locations)), dtype=torch.float64)
    left = torch.ones(len(locations), dtype=torch.float64)
    for column in range(factors.shape[1]):
        pivot = left.argmax()
        correlation = matern((locations - locations[pivot]).norm(dim=-1) / length, 1.5)
        factors[:, column] = (correlation - factors @ factors[pivot]) / left[pivot].clamp(min=1e-9).sqrt()
        left -= factors[:, column].square()
    return torch.kron(factors.float(), torch.eye(channels))


def _choose_shrinkage(centred: Tensor, weights: Tensor, scalings: list[Scaling]) -> tuple[float, float]:
    """The shrinkage and length scale under which a few noisy sensors predict held-out runs best, by the log score."""
    varying = centred.abs().amax(0) > 1e-6
    readable = varying & (torch.arange(len(varying)) < scalings[0].mean.numel())
    if len(centred) < 4 or not readable.any():
        return _SHRINKAGES[-1], 0.25
    generator = torch.Generator().manual_seed(0)
    count = min(_SENSORS, int(readable.sum()))
    sensors = torch.multinomial(readable.float().expand(_SUBSETS, -1), count, generator=generator)
    targets = torch.multinomial((weights.square() * varying).expand(_SUBSETS, -1), _TARGETS, True, generator=generator)
    subsets = torch.cat([sensors, targets], 1)
    distances = _column_distances(subsets, scalings)
    values = centred[:4000, subsets].permute(1, 0, 2).double()
    covariance, scatter, sizes = _folds(values / values.std(1, keepdim=True).clamp(min=1e-9))
    noise = _NOISE**2 * torch.eye(subsets.shape[1])

    def loss(choice: tuple[float, float]) -> float:
        shrinkage, length = choice
        model = (1 - shrinkage) * covariance + shrinkage * matern(distances / length, 1.5)[:, None] + noise
        gain = torch.linalg.solve(model[..., :count, :count], model[..., :count, count:])
        errors = torch.cat([-gain, torch.eye(_TARGETS).expand(*gain.shape[:2], -1, -1)], -2)
        expected, actual = ((errors * (each @ errors)).sum(-2) for each in (model, scatter + sizes[..., None] * noise))
        return float((actual / expected + sizes * expected.log()).sum())

    # Of choices that score alike, take the one that departs least from the runs' own covariance.
    losses = {
        choice: loss(choice) / (_SUBSETS * _TARGETS * values.shape[1])
        for choice in itertools.product(_SHRINKAGES, _LENGTHS)
    }
    alike = [choice for choice in losses if losses[choice] < min(losses.values()) + _ALIKE]
    return min(alike, key=lambda choice: (choice[0], losses[choice]))


def _folds(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each fold of ``(subsets, runs, columns)``: the other runs' covariance, its own scatter, and its size."""
    folds = torch.arange(values.shape[1]) % _FOLDS
    covariances = []
    scatters = []
    for fold in folds.unique():
        inside = values[:, folds != fold]
        outside = values[:, folds == fold] - inside.mean(1, keepdim=True)
        inside = inside - inside.mean(1, keepdim=True)
        runs = inside.shape[1]
        covariances.append(inside.mT @ inside * (runs + 1) / (runs - 1) / runs)
        scatters.append(outside.mT @ outside)
    return torch.stack(covariances, 1), torch.stack(scatters, 1), folds.bincount().double()[:, None]


def _column_distances(subsets: Tensor, scalings: list[Scaling]) -> Tensor:
    """Distances within each subset of columns; vast between different channels or fields."""
    distances = torch.full((*subsets.shape, subsets.shape[1]), 1e6, dtype=torch.float64)
    start = 0
    for scaling in scalings:
        local = subsets - start
        channels = scaling.space.model_channels
        inside = (local >= 0) & (local < scaling.mean.numel())
        locations = _locations(scaling)[local * inside // channels]
        alike = inside[:, :, None] & inside[:, None] & (local[:, :, None] % channels == local[:, None] % channels)
        distances = torch.where(alike, (locations[:, :, None] - locations[:, None]).norm(dim=-1), distances)
        start += scaling.mean.numel()
    return distances
