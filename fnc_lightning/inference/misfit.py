"""Whether a case's readings, taken together, are like those of held-out runs."""

import numpy as np
from scipy.special import ndtri

__all__ = ["is_unlike_runs", "normal_scores"]

_TOP = 0.995  # The highest level that a few hundred runs can show.
_BEYOND = 2.0  # Standard deviations, for as far beyond that level as it is from the median.
_LARGEST = 8.0  # So that one wild window does not speak for all.
_LIMIT = 3.1
_PERSISTENCE = 0.5  # A cause that the model fits poorly does so in every window.


def normal_scores(misfits: np.ndarray, *references: np.ndarray) -> np.ndarray:
    """By their rank among the misfits of runs; of several sets, in the one where they are least unusual."""
    levels = np.linspace(1 - _TOP, _TOP, 100)
    scores = []
    for reference in (each for each in references if len(each)):
        quantiles = np.quantile(reference, levels)
        excess = (misfits - quantiles[-1]).clip(0) / max(quantiles[-1] - np.median(reference), 1e-9)
        scores.append(ndtri(np.interp(misfits, quantiles, levels)) + _BEYOND * excess)
    return np.nan_to_num(np.min(scores, 0), nan=_LARGEST).clip(max=_LARGEST)


def is_unlike_runs(scores: np.ndarray) -> bool:
    """From each window's normal score. Fewer than one valid case in a hundred should be."""
    return bool(len(scores)) and scores.mean() > _LIMIT * np.sqrt(_PERSISTENCE + (1 - _PERSISTENCE) / len(scores))
