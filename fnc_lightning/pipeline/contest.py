"""Fit the kinds of surrogate that are asked for, and keep one."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR, Ensemble
from fnc_lightning.core.stations import Stations
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.evaluation.choice import NetworkTrial, Race, pools_better
from fnc_lightning.pipeline.recipe import Recipe
from fnc_lightning.progress import part
from fnc_lightning.surrogates.amortised.cache import LayoutNetworks
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.kinds import surrogate_class
from fnc_lightning.surrogates.kriging.model import GaussianSurrogate
from fnc_lightning.surrogates.mixture.model import MixtureSurrogate
from fnc_lightning.surrogates.protocol import Surrogate, Training, hides_few_numbers
from fnc_lightning.surrogates.storage import load_surrogate

__all__ = ["Contest", "network_kind"]

# Enough to choose between models, and to report on one that was asked for.
_TRIALS = 200
_TRIALS_IF_NAMED = 64
_QUICK_TRIALS = 48
_LEAST_RUNS = 4
_LEAST_FOR_NETWORKS = 30
_MOST_HIDDEN_CHANNELS = 64  # Each is a latent dimension of a coupling, whose sampler slows with their square.
_BASELINE_VALUES = 2e6  # Of the runs that kriging keeps, where it is only there to compare with.
_RUNS_TO_SPARE = 500  # With fewer, kriging needs the unseen runs more than a check does.
_RUNS_A_STEP = 3  # Of an epoch of the field.
_WORTH_MORE_RUNS = 0.03  # What doubling them gains, in the log of a score or in nats a value.


def network_kind(runs: Ensemble) -> str | None:
    """The network that `auto` tries: the field where the parameter is a few numbers, and else the coupling.

    That needs coordinates for its networks to be smooth in.
    """
    if hides_few_numbers(runs.spaces):
        return "field"
    stations = Stations.of(runs.spaces[SOLUTION])
    few = VECTOR not in runs.spaces or runs.spaces[VECTOR].model_channels <= _MOST_HIDDEN_CHANNELS
    return "coupling" if few and (stations is None or stations.placed) else None


@dataclass(frozen=True)
class Outcome:
    """The surrogate that is kept, kriging, the contenders' scores, reasons for doubt, and whether more runs help."""

    kept: Surrogate
    kriging: Surrogate
    scores: dict[str, Any]
    doubts: list[str]
    more_runs_help: bool


class Contest:
    """Every contender is fitted to the same runs, and scored on others that played no part in any fit."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.runs = recipe.prepared[0]
        if len(self.runs) < _LEAST_RUNS:
            raise InputError(
                f"{self.runs.source} has {len(self.runs)} usable runs, and training needs at least {_LEAST_RUNS}."
            )
        self.split = recipe.split
        self._network_trial: NetworkTrial | None = None

    def run(self, asked: str) -> Outcome:
        doubts: list[str] = []
        kinds = ["gaussian", *filter(None, ["mixture", network_kind(self.runs)] if asked == "auto" else [asked])]
        if asked in ("auto", "coupling", "mixture", "field") and len(self.runs) < _LEAST_FOR_NETWORKS:
            what = "anything else" if asked == "auto" else f"a {asked}"
            doubts.append(f"{len(self.runs)} runs are too few for {what}, so the model is kriging.")
            kinds = ["gaussian"]
        trials = _QUICK_TRIALS if self.recipe.preset == "quick" else _TRIALS if asked == "auto" else _TRIALS_IF_NAMED
        race = Race(self.runs.select(self.split.unseen), trials)
        with part(0.7):
            contenders = self._entered(list(dict.fromkeys(kinds)), race, asked == "auto")
        if asked == "auto":
            # Conditions mean windows to come, which trials on single runs do not show, and which the field pools best.
            kind = race.winner("field" if CONDITIONS in self.runs.fields else None)
        else:
            kind = list(contenders)[-1]
            race.finish()
            if (comparison := race.compare(kind, "gaussian")).loses:
                doubts.append(
                    f"On held-out runs the {kind}'s score is {np.exp(comparison.log_ratio):.3g} times kriging's, and "
                    "lower is better. It was kept, as asked."
                )
        for doubt in doubts:
            warnings.warn(f"{self.runs.source}: {doubt}", TrustWarning, stacklevel=4)

        scores = race.scores()
        kriging = self._final_kriging(kept=kind == "gaussian")
        kept = kriging if kind == "gaussian" else contenders[kind]
        if self._network_trial and self._network_trial.helps(contenders[kind]):
            kept.refiner = LayoutNetworks(kept)
        field = contenders.get("field")
        if kind == "mixture" and field and pools_better(field, kept, race.sensors):
            field.bank = None  # It would be stored twice.
            kept.pooler = field
        return Outcome(kept, kriging, scores, doubts, self._more_runs_help(contenders[kind], race))

    def fit(self, kind: str) -> Surrogate:
        """Every model keeps the mixture's bank, on which any sensor can be tried."""
        if kind in ("gaussian", "mixture"):
            return getattr(self, kind)
        surrogate = surrogate_class(kind).fit(self._training)
        surrogate.bank = self.mixture.bank
        return surrogate

    @cached_property
    def gaussian(self) -> Surrogate:
        gaussian = GaussianSurrogate.of_runs(self.runs, self.split.training)
        if not gaussian.scalings[SOLUTION].variance.any():
            names = ", ".join(self.runs.spaces[SOLUTION].slices)
            raise InputError(f"{self.runs.source}: {names} is the same in all runs, so sensors have nothing to read.")
        gaussian.bank = Bank.of_runs(gaussian.scalings, self.runs, self._seen, self.split.unseen)
        return gaussian

    @cached_property
    def mixture(self) -> Surrogate:
        return MixtureSurrogate.fit(self._training)

    def _entered(self, kinds: list[str], race: Race, is_auto: bool) -> dict[str, Surrogate]:
        """From the simplest. A spare core trains the field while all else is done."""
        contenders = {}

        def enter(kind: str) -> None:
            surrogate = self.fit(kind)
            if not (is_auto and kind == "mixture" and not isinstance(surrogate, MixtureSurrogate)):  # That is kriging.
                contenders[kind] = surrogate
                race.enter(kind, surrogate)

        with (
            self.recipe.ahead("fit", "field", self._changes("field")) if is_auto and "field" in kinds else nullcontext()
        ):
            for kind in kinds[:-1]:
                with part(0.08):
                    enter(kind)
            if is_auto and self._complete and len(kinds) > 1:
                with part(0.2):
                    self._network_trial = NetworkTrial(self.mixture, race.sensors)
        enter(kinds[-1])
        return contenders

    def _final_kriging(self, kept: bool) -> Surrogate:
        """Of more runs than the contender had. Any that it keeps as unseen play no part in its fit."""
        spare = len(self.runs) >= _RUNS_TO_SPARE
        seen = self._seen if spare else np.arange(len(self.runs))
        kriging = GaussianSurrogate.of_runs(self.runs, np.sort(seen))
        sizes = () if kept else (_BASELINE_VALUES,)
        kriging.bank = Bank.of_runs(
            kriging.scalings, self.runs, seen, self.split.unseen[: None if spare else 0], *sizes
        )
        return kriging

    def _more_runs_help(self, kept: Surrogate, race: Race) -> bool:
        """By how far the field overfits; or else by what a model in closed form loses without half of them."""
        if kept.has_likelihood:
            return bool(np.log(kept.own_error.inflation) / 4 > _WORTH_MORE_RUNS)
        half = self.split.training[::2]
        if len(half) < _LEAST_RUNS:
            return True
        bank = kept.runs
        if kept.kind == "mixture" and len(bank.members) > 1:
            fewer = self.mixture.with_runs(len(bank.labels) // 2)  # type: ignore[operator]
        else:
            fewer = GaussianSurrogate.of_runs(self.runs, half)
            fewer.bank = self.gaussian.bank
        race.enter("half", fewer)
        return race.compare("half", fewer.kind).log_ratio > _WORTH_MORE_RUNS

    def _changes(self, stage: str) -> dict[str, Any]:
        """Few runs get a shorter training of the field, which would otherwise learn them by heart."""
        if stage != "field" or "steps_per_epoch" in self.recipe.changes.get(stage, {}).get("data", {}).get(
            "init_args", {}
        ):
            return {}
        shipped = self.recipe.config(stage)["data"]["init_args"]["steps_per_epoch"]
        return {"data": {"init_args": {"steps_per_epoch": min(shipped, len(self.split.training) // _RUNS_A_STEP)}}}

    @property
    def _training(self) -> Training:
        def train(kind: str) -> Surrogate:
            return load_surrogate(
                self.recipe.fit_coupling() if kind == "coupling" else self.recipe.fit(kind, self._changes(kind))
            )

        return Training(self.runs, self.split, self.gaussian, train)

    @property
    def _seen(self) -> np.ndarray:
        return np.r_[self.split.training, self.split.held_out]

    @property
    def _complete(self) -> bool:
        """Whether sensors can be tried on real values, and not on those that fill gaps."""
        field = self.runs.fields[SOLUTION]
        return field.positions is None and np.isnan(field.values[:64]).mean() < 0.05
