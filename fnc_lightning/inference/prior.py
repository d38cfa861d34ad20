"""The prior of the hidden numbers and categories, as the runs show it."""

import copy

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from fnc_lightning.core.ensemble import VECTOR
from fnc_lightning.networks.expectation_maximisation import fit_mixture
from fnc_lightning.networks.mixture import GaussianMixture
from fnc_lightning.sensors.calibration import Population
from fnc_lightning.surrogates.places import place_channels
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.scaling import Scaling

__all__ = ["Prior"]

_RUNS_PER_STEP = 100  # Of a quantile function, whose density then errs by a tenth.
_MOST_STEPS = 24
_MOST_COMPONENTS = 16
_CLEAR_SHIFT = 4.0  # Standard errors, by which a state's numbers must differ from the others' to get their own mean.


class Prior:
    r"""A state and some scores stand for the vector. This is a Gaussian mixture copula, given the state.

    The state is one of the combinations of categories and places that occur. Every other number is
    :math:`Q(\Phi(s))`, with its score :math:`s` and the runs' quantile function :math:`Q`, so hard edges stay hard.

    Args:
        scaling: Of the vector.
        values: The runs' scaled vectors, ``(runs, model channels)``.

    Attributes:
        chances: Of each state.
        size: How many scores there are.
    """

    def __init__(self, scaling: Scaling, values: Tensor) -> None:
        self._scaling = scaling
        self._mean = scaling.mean[0].cpu().numpy()
        self._scale = scaling.scale.cpu().numpy()
        space = scaling.space
        runs = values.cpu().double().numpy()
        channels = np.arange(space.model_channels)
        of_kind = {
            kind: [
                channel
                for each in space.variables
                if each.transform.kind == kind
                for channel in channels[space.model_slices[each.name]]
            ]
            for kind in ("categorical", "circular")
        }
        constant = np.flatnonzero(np.ptp(runs, axis=0) == 0).tolist()
        self._cosines = of_kind["circular"][::2]
        self._discrete = sorted(
            {*of_kind["categorical"], *place_channels(space, runs), *constant} - {*of_kind["circular"]}
        )
        self._numbers = [each for each in channels if each not in (*self._discrete, *of_kind["circular"])]
        self._table, states, counts = np.unique(
            runs[:, self._discrete], axis=0, return_inverse=True, return_counts=True
        )
        self.chances = counts / len(runs)

        numbers = self._plain(runs)
        self.size = numbers.shape[1]
        # The tails get steps of their own, where a normal distribution's density changes most.
        even = np.linspace(0, 1, int(np.clip(len(runs) // _RUNS_PER_STEP, 4, _MOST_STEPS)) + 1)
        tails = even[1] * np.array([0.1, 0.4])
        self._levels = np.sort(np.r_[even, tails, 1 - tails])
        self._quantiles = np.quantile(numbers, self._levels, axis=0)
        self._quantiles[[0, -1]] += (
            2 * (self._quantiles[[0, -1]] - self._quantiles[[1, -2]]) / max(tails[0] * len(runs), 4)
        )

        shuffled = np.random.default_rng(0).permutation(len(runs))  # Breaks ties at random.
        ranks = numbers[shuffled].argsort(0, kind="stable").argsort(0)[shuffled.argsort()]
        scores = ndtri((ranks + 0.5) / len(runs))
        self._shifts = np.zeros((len(counts), self.size))
        np.add.at(self._shifts, states, scores / counts[states, None])
        self._shifts *= np.abs(self._shifts) * np.sqrt(counts[:, None]) > _CLEAR_SHIFT
        centred = torch.as_tensor(scores - self._shifts[states], dtype=torch.float32)
        held_out = max(1, len(runs) // 5)
        self._mixture = fit_mixture(centred[held_out:], centred[:held_out], _MOST_COMPONENTS) if self.size else None

    @classmethod
    def of(cls, surrogate: Surrogate) -> "Prior":
        """That of its runs, and with a calibration also of the past cases."""

        def fitted() -> Prior:
            return cls(surrogate.scalings[VECTOR], (surrogate.bank or surrogate.runs).values(VECTOR)[:, 0])

        prior = surrogate.derived("prior", fitted)
        return prior if surrogate.calibration is None else prior.leaning_to(surrogate.calibration.population)

    def leaning_to(self, population: Population) -> "Prior":
        """With a share of its mass moved to a shifted and scaled copy of itself."""
        if self._mixture is None or not population.share:
            return self
        share, shift, scale = (each.cpu() for each in (population.share, population.shift, population.scale))
        own = self._mixture
        leaning = copy.copy(self)
        leaning._mixture = GaussianMixture(
            torch.cat([own.log_weights + torch.log1p(-share), own.log_weights + share.log()]),
            torch.cat([own.means, shift + scale * own.means]),
            torch.cat([own.roots, scale[:, None] * own.roots]),
        )
        return leaning

    def sample(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """States and scores, which cover the prior more evenly than independent draws would."""
        seed = int(generator.integers(2**31))
        uniform = torch.quasirandom.SobolEngine(2 + self.size, True, seed).draw(count, dtype=torch.float64).numpy()
        states = np.searchsorted(self.chances.cumsum(), uniform[:, 0]).clip(max=len(self.chances) - 1)
        if self._mixture is None:
            return states, np.empty((count, 0))
        weights, means, roots = (
            each.numpy() for each in (self._mixture.log_weights.exp(), self._mixture.means, self._mixture.roots)
        )
        components = np.searchsorted(weights.cumsum(), uniform[:, -1]).clip(max=len(weights) - 1)
        normal = ndtri(uniform[:, 1:-1].clip(1e-9, 1 - 1e-9))
        return states, self._shifts[states] + means[components] + (roots[components] @ normal[..., None])[..., 0]

    def log_prob(self, states: np.ndarray, scores: np.ndarray) -> np.ndarray:
        if self._mixture is None:
            return np.log(self.chances[states])
        centred = torch.as_tensor(scores - self._shifts[states], dtype=torch.float32)
        return np.log(self.chances[states]) + self._mixture.log_prob(centred).numpy()

    def vectors(self, states: np.ndarray, scores: np.ndarray) -> Tensor:
        """What they stand for, scaled, ``(count, model channels)``."""
        numbers = np.empty(scores.shape)
        for column, quantiles in enumerate(self._quantiles.T):
            numbers[:, column] = np.interp(ndtr(scores[:, column]), self._levels, quantiles)
        vectors = np.empty((len(states), len(self._mean)))
        vectors[:, self._discrete] = self._table[states]
        vectors[:, self._numbers], angles = np.split(numbers, [len(self._numbers)], 1)
        for offset, function in enumerate((np.cos, np.sin)):
            own = [each + offset for each in self._cosines]
            vectors[:, own] = (function(angles) - self._mean[own]) / self._scale[own]
        return torch.as_tensor(vectors, dtype=torch.float32, device=self._scaling.mean.device)

    def log_density(self, vectors: Tensor) -> np.ndarray:
        """Of scaled vectors, up to a constant. Those beyond the runs count as at their edge."""
        states, scores, log_slopes = self._located(vectors)
        return self.log_prob(states, scores) + np.square(scores).sum(1) / 2 + log_slopes

    def standard_scores(self, vectors: Tensor) -> np.ndarray:
        """Of scaled vectors. Among the runs, each has the mean 0 and a spread of about 1."""
        states, scores, _ = self._located(vectors)
        return scores - self._shifts[states]

    def _located(self, vectors: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """States, scores, and the log density of the numbers if they were independent."""
        values = vectors.cpu().double().numpy()
        states = np.square(values[:, None, self._discrete] - self._table).sum(-1).argmin(1)
        numbers = self._plain(values)
        scores = np.empty(numbers.shape)
        log_slopes = np.zeros(len(values))
        for column, quantiles in enumerate(self._quantiles.T):
            scores[:, column] = ndtri(np.interp(numbers[:, column], quantiles, self._levels).clip(1e-6, 1 - 1e-6))
            steps = np.searchsorted(quantiles[1:-1], numbers[:, column])
            log_slopes += np.log(np.diff(self._levels) / np.diff(quantiles).clip(1e-6))[steps]
        return states, scores, log_slopes

    def _plain(self, vectors: np.ndarray) -> np.ndarray:
        """The numbers, and then the directions as angles."""
        embedded = vectors * self._scale + self._mean
        angles = np.arctan2(embedded[:, [each + 1 for each in self._cosines]], embedded[:, self._cosines])
        return np.c_[vectors[:, self._numbers], angles]
