"""The posterior of one variable at each point, in its own units."""

import functools

import numpy as np
from scipy.special import ndtri

from fnc_lightning.core.transform import Transform

__all__ = ["CategoryMarginals", "Marginals", "even_normals", "marginals_of"]

_UNSEEN = 1e-3  # The chance that is spread over all classes, so that none is ruled out by rounding.


@functools.cache
def even_normals(count: int) -> np.ndarray:
    """Quantiles of the standard normal, in an order that spreads every stretch of them evenly."""
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    return quantiles[(np.arange(count) * 0.6180339887 % 1).argsort().argsort()] / quantiles.std()


class Marginals:
    """Of a number or a direction. Arrays that it takes and gives are ``(points, channels)``.

    Args:
        transform: The variable's.
        centres: The means of a mixture of Gaussians in transformed units, ``(components, points, model channels)``.
        draws: From that mixture, ``(points, draws, model channels)``.

    Attributes:
        expected: The mean of the embedded value, which is what squared errors are taken of.
    """

    def __init__(self, transform: Transform, centres: np.ndarray, draws: np.ndarray) -> None:
        self.transform = transform
        values = transform.within_range(transform.inverse(draws))
        if transform.kind == "circular":
            self.expected = centres.mean(0)
            self.mean = transform.unembed(self.expected)
            values = self._unrolled(values.swapaxes(0, 1)).swapaxes(0, 1)
        elif transform.warps:
            self.expected = self.mean = values.mean(1)
        else:
            # Each centre matches real runs' mean, which cutting off its Gaussian's tail would shift.
            inside = transform.within_range(centres)
            self.expected = self.mean = inside[0] + (inside - inside[0]).mean(0)
        if transform.two_valued:
            # The mean fixes the chance of each value: at level u, the upper one comes where u > 1 - chance.
            levels = (np.arange(values.shape[1])[:, None] + 0.5) / values.shape[1] - 0.5
            values = transform.possible(self.mean[:, None] + levels * (transform.upper - transform.lower))  # type: ignore[operator]
        self._sorted = np.ascontiguousarray(values.swapaxes(1, 2))
        self._sorted.sort()

    def summary(self) -> dict[str, np.ndarray]:
        """By the suffix of their names in results."""
        spread = (self._sorted - self._sorted[..., :1]).std(-1)
        return {"mean": self.mean, "std": spread, "q05": self.quantile(0.05), "q95": self.quantile(0.95)}

    def quantile(self, level: float) -> np.ndarray:
        below, share = divmod(level * self._sorted.shape[-1] - 0.5, 1)
        low = self._sorted[..., int(below)]
        high = self._sorted[..., int(below) + 1]
        return self.transform.within_range(low + share * (high - low))

    def rank(self, truth: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """The probability integral transform, with ties broken by ``uniform``: flat if calibrated, even at a bound."""
        truth = self._unrolled(truth)[..., None]
        # What no sensor could tell from the background is a tie with it.
        close = 0.01 * self.transform.scale if self.transform.kind == "asinh" else 0.0
        for end in (self.transform.lower, self.transform.upper):
            if end is not None:
                truth = np.where(np.abs(truth - end) <= 1e-6 * abs(end), end, truth)
        below = (self._sorted < truth - close).sum(-1)
        up_to = (self._sorted <= truth + close).sum(-1)
        return (below + uniform * (up_to - below + 1)) / (self._sorted.shape[-1] + 1)

    def crps(self, truth: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score, E|X - truth| - E|X - X'| / 2."""
        count = self._sorted.shape[-1]
        errors = self._sorted - self._unrolled(truth)[..., None]
        return np.abs(errors).mean(-1) - errors @ ((2 * np.arange(count) + 1 - count) / count**2)

    def _unrolled(self, values: np.ndarray) -> np.ndarray:
        """Directions within half a turn of the mean."""
        if self.transform.kind != "circular":
            return values
        period = self.transform.scale
        return self.mean + (values - self.mean + period / 2) % period - period / 2


class CategoryMarginals:
    """Of a category, whose indicators have the ``centres`` for their means.

    Attributes:
        probability: ``(points, channels, classes)``.
    """

    def __init__(self, transform: Transform, centres: np.ndarray) -> None:
        self.transform = transform
        chances = centres.reshape(*centres.shape[:2], -1, transform.width).clip(1e-12, 1)
        self.probability = (1 - _UNSEEN) * (chances / chances.sum(-1, keepdims=True)).mean(
            0
        ) + _UNSEEN / transform.width
        self.expected = self.probability.reshape(len(self.probability), -1)

    def summary(self) -> dict[str, np.ndarray]:
        """The index of the likeliest class; and, where numbers stand for the classes, what any number has."""
        result = {"mode": self.probability.argmax(-1)}
        if self.transform.codes:
            values = np.array(self.transform.codes, float)
            cumulative = self.probability.cumsum(-1)
            mean = self.probability @ values
            result |= {"mean": mean, "std": np.sqrt((self.probability * (values - mean[..., None]) ** 2).sum(-1))}
            result |= {f"q{level:02}": values[(cumulative >= level / 100).argmax(-1)] for level in (5, 95)}
        return result

    def chance(self, truth: np.ndarray) -> np.ndarray:
        return (self.probability * (truth[..., None] == np.arange(self.transform.width))).sum(-1)

    def rank(self, truth: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """With the classes in order of falling probability."""
        chance = self.chance(truth)[..., None]
        above, tied = (
            (self.probability * each).sum(-1) for each in (self.probability > chance, self.probability == chance)
        )
        return above + uniform * tied

    def crps(self, truth: np.ndarray) -> np.ndarray:
        """With a distance of 1 between any two classes, which makes it half the Brier score."""
        return (1 + (self.probability**2).sum(-1)) / 2 - self.chance(truth)


def marginals_of(transform: Transform, centres: np.ndarray, draws: np.ndarray) -> Marginals | CategoryMarginals:
    return CategoryMarginals(transform, centres) if transform.classes else Marginals(transform, centres, draws)
