"""Readings whose likelihood is not Gaussian in a model's units: censored, with relative noise, or transformed."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fnc_lightning.surrogates.latent.sensor_probe import SensorProbe
from fnc_lightning.surrogates.scaling import LEAST_NOISE

__all__ = ["NonGaussian"]

# All sites are updated at once, which can oscillate without damping.
_ITERATIONS = 8
_DAMPING = 0.3
_GRID = np.linspace(-6, 6, 49)
_PRIOR_DRAWS = 256
_FAINT = 1e-3  # Of the cavity's precision: a site that says next to nothing, yet keeps the algebra finite.


class NonGaussian:
    r"""Gaussian stand-ins, the sites, by expectation propagation (Minka, 2001) under the prior's mean and covariance.

    Given all other sites, a sensor's true value :math:`f` has the cavity distribution :math:`N(m, v)`. Its own site is
    chosen so that the two together have the mean and variance of :math:`N(f; m, v) p(y | f)`, found by quadrature.

    Attributes:
        values: The sites' means, ``(values,)``; the readings themselves where those are Gaussian.
        noise: Their standard deviations.
    """

    def __init__(self, probes: Sequence[SensorProbe], basis: Tensor) -> None:
        """The first of the ``probes`` is the sensors'. The others are of known values, and are Gaussian."""
        self._probe = probes[0]
        self._count = count = len(probes[0].values)
        prior = self._probe.surrogate.prior.base
        latents = prior.sample(_PRIOR_DRAWS if prior.size else 1, torch.Generator(basis.device).manual_seed(0))
        predicted = torch.cat([probe(latents) for probe in probes], 1)
        mean = _array(predicted.mean(0))
        root = _array(torch.cat([(predicted - predicted.mean(0)).T / len(predicted) ** 0.5, basis], 1))
        nugget = _array(torch.cat([probe.nugget for probe in probes]))
        values = _array(torch.cat([probe.values for probe in probes]))
        noise = _array(torch.cat([probe.noise for probe in probes]))
        curved = np.pad(self._probe.curved, (0, len(values) - count))
        precision = np.where(curved, _FAINT, noise**-2.0)
        shift = precision * np.where(curved, mean, values)
        for iteration in range(_ITERATIONS):
            centre, variance = _cavities(mean, root, nugget, shift / precision, 1 / precision)
            tilted_mean = centre.copy()
            tilted_variance = variance.copy()
            tilted_mean[:count], tilted_variance[:count] = self._tilted(centre[:count], variance[:count])
            wanted = np.clip(1 / tilted_variance - 1 / variance, _FAINT / variance, LEAST_NOISE**-2)
            step = curved * (1 - _DAMPING * (iteration > 0))
            shift += step * (tilted_mean * (wanted + 1 / variance) - centre / variance - shift)
            precision += step * (wanted - precision)
        self.values = basis.new_tensor(shift / precision)
        self.noise = basis.new_tensor(precision**-0.5)

    def log_ratio(self, true: Tensor) -> Tensor:
        """The exact log likelihood less the sites', of the sensors' true scaled values ``(count, values)``."""
        exact = true.new_tensor(self._log_likelihood(_array(true[:, : self._count])).clip(-1e30))
        stand_ins = ((true - self.values) / self.noise).square()[:, : self._count] / 2
        return (exact + stand_ins)[:, self._probe.curved].sum(1)

    def _log_likelihood(self, true: np.ndarray) -> np.ndarray:
        probe = self._probe
        return probe.spread(probe.sensors.log_likelihood(probe.readings.values, probe.in_units(true)))

    def _tilted(self, centre: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On a grid that resolves both the cavity and the likelihood, either of which may be far the narrower."""
        probe = self._probe
        read = self._probe.readings.values
        near_reading = probe.scaled(read + _GRID[:, None, None] * probe.sensors.deviation(read))
        grid = np.sort(np.concatenate([centre + _GRID[:, None] * np.sqrt(variance), near_reading]), 0)
        log_weights = self._log_likelihood(grid) - (grid - centre) ** 2 / variance / 2
        # A cell is no wider than the cavity's grid makes it, even beside the gap between two grids far apart.
        widths = np.minimum(np.gradient(grid, axis=0), np.sqrt(variance) / 4) + 1e-300
        weights = np.exp(log_weights - log_weights.max(0)) * widths
        weights /= weights.sum(0)
        mean = (weights * grid).sum(0)
        return mean, np.maximum((weights * (grid - mean) ** 2).sum(0), 1e-12)


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()


def _cavities(
    mean: np.ndarray, root: np.ndarray, nugget: np.ndarray, values: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each true value's mean and variance given the other sites, from the diagonal of the inverse covariance."""
    deviation = np.sqrt(nugget + noise)
    directions, strengths, _ = np.linalg.svd(root / deviation[:, None], full_matrices=False)
    explained = strengths**2 / (1 + strengths**2)
    errors = (values - mean) / deviation
    diagonal = np.maximum(1 - directions**2 @ explained, 1e-14)
    weighted = errors - directions @ (explained * (errors @ directions))
    return values - weighted / diagonal * deviation, np.maximum(deviation**2 / diagonal - noise, 1e-10)
