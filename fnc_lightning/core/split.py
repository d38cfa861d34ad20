"""Which runs are trained on, which tune the training, and which are kept for the final scores."""

import math
from dataclasses import dataclass

import numpy as np

__all__ = ["Split"]

_MOST_SET_ASIDE = 500  # Of each kind. More would sharpen no choice.


@dataclass(frozen=True)
class Split:
    """Indices of runs.

    Attributes:
        training: What models are fitted to.
        held_out: A tenth, for every choice within a training.
        unseen: Another tenth, on which finished models are compared and forecasts are checked.
    """

    training: np.ndarray
    held_out: np.ndarray
    unseen: np.ndarray

    @classmethod
    def of(cls, runs: int, seed: int, share: float = 1.0) -> "Split":
        """Few runs set aside up to a fifth for each purpose. Only a ``share`` of the rest is trained on."""
        count = min(max(runs // 10, min(runs // 5, 20), 1), _MOST_SET_ASIDE)
        held_out, unseen, rest = map(
            np.sort, np.split(np.random.default_rng([seed, 4]).permutation(runs), [count, 2 * count])
        )
        return cls(
            np.sort(np.random.default_rng([seed, 5]).permutation(rest)[: math.ceil(share * len(rest))]),
            held_out,
            unseen,
        )
