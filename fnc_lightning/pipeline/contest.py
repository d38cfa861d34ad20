"""Fit the kinds of surrogate that are asked for, and keep one."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import SOLUTION, VECTOR
from fnc_lightning.core.stations import Stations
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.evaluation.choice import best_kind, compare, gains_by_refining, held_out_scores
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.surrogates.amortised.refinement import LayoutNetworks
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.kinds import surrogate_class
from fnc_lightning.surrogates.kriging.model import GaussianSurrogate
from fnc_lightning.surrogates.mixture.model import MixtureSurrogate
from fnc_lightning.surrogates.protocol import Surrogate, Training
from fnc_lightning.surrogates.storage import load_surrogate

__all__ = ["Contest"]

# Enough to choose between models, and to report on one that was asked for.
_TRIALS, _TRIALS_IF_NAMED, _QUICK_TRIALS = 200, 64, 48
_LEAST_RUNS, _LEAST_FOR_NETWORKS = 4, 30
_MOST_HIDDEN_CHANNELS = 64  # Each is a latent dimension of a coupling, whose sampler slows with their square.
_BASELINE_VALUES = 2e6  # Of the runs that kriging keeps, where it is only there to compare with.


@dataclass(frozen=True)
class Outcome:
    """The surrogate that is kept, kriging of all runs, the contenders' scores, and any reasons for doubt."""

    kept: Surrogate
    kriging: Surrogate
    scores: dict[str, Any]
    doubts: list[str]


class Contest:
    """Every contender is fitted to the same runs, and scored on others that played no part in any fit."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.runs = recipe, recipe.prepared[0]
        if len(self.runs) < _LEAST_RUNS:
            raise InputError(
                f"{self.runs.source} has {len(self.runs)} usable runs, and training needs at least {_LEAST_RUNS}."
            )
        self.split = recipe.split
        self.gaussian = self._with_bank(GaussianSurrogate.of_runs(self.runs, self.split.training))
        if not self.gaussian.scalings[SOLUTION].variance.any():
            names = ", ".join(self.runs.spaces[SOLUTION].slices)
            raise InputError(f"{self.runs.source}: {names} is the same in all runs, so sensors have nothing to read.")

    def run(self, asked: str) -> Outcome:
        doubts: list[str] = []
        contenders = {"gaussian": self.gaussian}
        if asked in ("auto", "coupling", "mixture") and len(self.runs) < _LEAST_FOR_NETWORKS:
            what = "anything else" if asked == "auto" else f"a {asked}"
            doubts.append(f"{len(self.runs)} runs are too few for {what}, so the model is kriging.")
        elif asked != "gaussian":
            contenders |= self._others(asked)
        trials = _QUICK_TRIALS if self.recipe.preset == "quick" else _TRIALS if asked == "auto" else _TRIALS_IF_NAMED
        scores = held_out_scores(list(contenders.values()), self.runs.select(self.split.unseen), trials)
        kind = best_kind(scores, list(contenders)) if asked == "auto" else list(contenders)[-1]
        if asked != "auto" and (comparison := compare(scores, kind, "gaussian")).loses:
            doubts.append(
                f"On held-out runs the {kind}'s error is {np.exp(comparison.log_ratio):.3g} times kriging's. "
                "It was kept, as asked."
            )
        for doubt in doubts:
            warnings.warn(f"{self.runs.source}: {doubt}", TrustWarning, stacklevel=4)

        kriging: Surrogate = GaussianSurrogate.of_runs(self.runs)
        kriging = self._with_bank(kriging) if kind == "gaussian" else self._with_bank(kriging, _BASELINE_VALUES)
        kept = kriging if kind == "gaussian" else contenders[kind]
        if (
            asked == "auto"
            and self._complete()
            and gains_by_refining(kept, contenders.get("mixture", kept), scores["sensors"])
        ):
            kept.refiner = LayoutNetworks(kept)
        return Outcome(kept, kriging, scores, doubts)

    @cached_property
    def mixture(self) -> Surrogate:
        return MixtureSurrogate.fit(self._training)

    def fit(self, kind: str) -> Surrogate:
        """Every model keeps the mixture's bank, on which any sensor can be tried."""
        if kind == "mixture":
            return self.mixture
        surrogate = surrogate_class(kind).fit(self._training)
        surrogate.bank = surrogate.bank or self.mixture.bank
        return surrogate

    @property
    def _training(self) -> Training:
        def train(kind: str) -> Surrogate:
            return load_surrogate(self.recipe.fit_coupling() if kind == "coupling" else self.recipe.fit(kind))

        return Training(self.runs, self.split, self.gaussian, train)

    def _others(self, asked: str) -> dict[str, Surrogate]:
        """From the simplest."""
        kinds = [asked]
        if asked == "auto":
            kinds = ["mixture"] * isinstance(self.mixture, MixtureSurrogate) + ["coupling"] * self._suits_a_coupling()
        return {kind: self.fit(kind) for kind in kinds}

    def _suits_a_coupling(self) -> bool:
        """It needs coordinates for its networks to be smooth in."""
        stations, vector = Stations.of(self.runs.spaces[SOLUTION]), self.runs.spaces.get(VECTOR)
        return (stations is None or stations.placed) and (
            vector is None or vector.model_channels <= _MOST_HIDDEN_CHANNELS
        )

    def _complete(self) -> bool:
        """Whether sensors can be tried on real values, and not on those that fill gaps."""
        field = self.runs.fields[SOLUTION]
        return field.positions is None and np.isnan(field.values[:64]).mean() < 0.05

    def _with_bank(self, surrogate: Surrogate, *most_values: float) -> Surrogate:
        seen = np.r_[self.split.training, self.split.held_out]
        surrogate.bank = Bank.of_runs(surrogate.scalings, self.runs, seen, self.split.unseen, *most_values)
        return surrogate
