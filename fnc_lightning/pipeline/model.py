"""A trained model, as users meet it."""

import html
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, Ensemble, is_hidden
from fnc_lightning.core.space import Space
from fnc_lightning.design.campaign import Campaign
from fnc_lightning.design.layout import Layout
from fnc_lightning.design.planner import checked_count
from fnc_lightning.design.rounds import Rounds
from fnc_lightning.devices import resolve_device
from fnc_lightning.errors import InputError, recording_doubts, warn_all
from fnc_lightning.evaluation.cases import Cases
from fnc_lightning.evaluation.scores import Scores
from fnc_lightning.inference.forward import given_values
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.inference.routes import describe_routes
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.io.runs.matching import read_matching_runs
from fnc_lightning.io.sensor_files import read_evidence
from fnc_lightning.pipeline.arguments import (
    DesignOptions,
    as_sites,
    checked_seed,
    instrument_of,
    make_planner,
    make_sampler,
    one_case,
    plan_around,
)
from fnc_lightning.pipeline.evaluating import evaluated
from fnc_lightning.pipeline.inferring import chains_for, infer_cases, warn_of_many_networks
from fnc_lightning.pipeline.placing import placed, worth_table
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.instrument import ByVariable, Instrument
from fnc_lightning.sensors.noise import Noise
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.storage import MANIFEST, load_surrogate, read_manifest, save_surrogate

__all__ = ["KRIGING", "Model", "is_sampled", "load", "space_of"]

KRIGING = "kriging"
_PLACING = ("candidates", "cost", "budget", "exclude", "min_spacing", "route_length", "start", "bound")


def load(folder: str | Path, accelerator: str = "auto") -> "Model":
    """Open a model's folder, on the ``cpu`` or a ``gpu``; with ``auto``, on a GPU where there is one."""
    return Model(
        load_surrogate(folder).to(resolve_device(accelerator)), read_manifest(folder).get("notes", {}), Path(folder)
    )


def space_of(model: "Model") -> Space:
    """Of what sensors read. This and the next are for the commands, and no part of the public interface."""
    return model._space


def is_sampled(model: "Model") -> bool:
    return model._surrogate.is_sampled


class Model:
    """A surrogate of a simulator. `train` makes one, and `load` opens one.

    Attributes:
        folder: Where it is stored.
    """

    def __init__(self, surrogate: Surrogate, notes: Mapping[str, Any], folder: Path) -> None:
        self._surrogate = surrogate
        self._notes = notes
        self.folder = folder
        self._space = surrogate.spaces[SOLUTION]

    def __repr__(self) -> str:
        return f"Model({self.kind}, solution={self.solution}, parameter={self.parameter}, folder={str(self.folder)!r})"

    def _repr_html_(self) -> str:
        rows = {
            each.name: [
                {SOLUTION: "read", CONDITIONS: "known"}.get(field, "hidden"),
                ", ".join(space.domain.names),
                each.attrs.get("units", ""),
                str(each.transform),
            ]
            for field, space in self._surrogate.spaces.items()
            for each in space.variables
        }
        table = pd.DataFrame.from_dict(rows, "index", columns=["role", "varies over", "units", "transform"])
        return f"<p>{html.escape(repr(self))}</p><p>{html.escape(self.summary)}</p>{table.to_html()}"

    @property
    def kind(self) -> str:
        """``coupling``, ``field``, ``mixture``, ``gaussian`` or ``fno``."""
        return self._surrogate.kind

    @property
    def description(self) -> str:
        """Its kind, in words."""
        refined = ", with a network for each layout" * bool(self._surrogate.refiner)
        return (
            self._surrogate.description + refined + ", calibrated on real readings" * bool(self._surrogate.calibration)
        )

    @property
    def summary(self) -> str:
        """What it is, how it turns readings into posteriors, and whether more runs would help."""
        sentences = [f"The model is {self.description}.", describe_routes(self._surrogate)]
        if (helps := self._notes.get("more_runs_help")) is not None:
            sentences.append("More runs would help." if helps else "More runs would change little.")
        return " ".join(sentences)

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The columns of positions."""
        return self._space.domain.names

    @property
    def solution(self) -> tuple[str, ...]:
        """The variables that sensors read, in the order of the columns of values."""
        return tuple(self._space.slices)

    @property
    def parameter(self) -> tuple[str, ...]:
        return tuple(
            name for field, space in self._surrogate.spaces.items() if is_hidden(field) for name in space.slices
        )

    @property
    def conditions(self) -> tuple[str, ...]:
        """The variables that are known when sensors are read."""
        spaces = self._surrogate.spaces
        return tuple(spaces[CONDITIONS].slices) if CONDITIONS in spaces else ()

    @property
    def calibration(self) -> dict[str, Any] | None:
        """What `calibrate` found, in the data's own units; None before that."""
        return self._notes.get("calibration")

    @property
    def held_out(self) -> dict[str, Any] | None:
        """Scores from the end of training, by kind of surrogate."""
        return self._notes.get("held_out")

    @property
    def kriging(self) -> "Model | None":
        """Kriging fitted to the same runs, to compare with."""
        if self.kind == "gaussian":
            return self
        kriging = (
            load(self.folder / KRIGING, self._surrogate.device.type)
            if (self.folder / KRIGING / MANIFEST).is_file()
            else None
        )
        # A save that failed halfway leaves kriging of other runs beside the earlier model.
        return kriging if kriging and kriging._notes.get("key") == self._notes.get("key") else None

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write a copy."""
        if not overwrite and (Path(folder) / MANIFEST).exists():
            raise InputError(f"{folder} holds a model already. Choose another folder, or pass overwrite=True.")
        if (kriging := self.kriging) not in (None, self):
            kriging.save(Path(folder) / KRIGING, overwrite=True)  # type: ignore[union-attr]
        save_surrogate(self._surrogate, folder, self._notes)

    def place(
        self,
        sensors: int | None = None,
        noise: Noise | None = None,
        *,
        readings: Any = None,
        target_error: float | None = None,
        design: str = "batch",
        **options: Unpack[DesignOptions],
    ) -> Layout:
        """Choose where to put sensors.

        Args:
            sensors: How many. Without it, as many as the budget or the target error calls for.
            noise: Their standard deviation: a number, such as ``"0.1+5%"``, or a mapping from the variables they read.
            readings: Made so far, as a file or a pair of positions and values.
            target_error: Place as few sensors as leave this share of the goal's variance unexplained.
            design: ``batch`` optimises; ``qmc`` and ``random`` are to compare with.
            options: The goal and the site's constraints.
        """
        planner = make_planner(self._surrogate, noise, readings, **options)
        return placed(planner, sensors, target_error, design)

    def campaign(
        self, noise: Noise | None = None, *, sensors: int | None = None, **options: Unpack[DesignOptions]
    ) -> Campaign:
        """Start an adaptive design.

        Args:
            noise: Of the sensors.
            sensors: How many will be placed in all, so that each round allows for those to come. Without it, and
                beyond it, each round is placed as if it were the last.
            options: The goal and the site's constraints. A budget is for the whole campaign.
        """
        if options.get("threshold") is not None:
            raise InputError(
                "Sensors for detection must stand before the event, so they cannot be placed in a campaign."
            )
        total = 0 if sensors is None else checked_count(sensors)
        return Campaign(Rounds(make_planner(self._surrogate, noise, **options), total))

    def infer(
        self,
        positions: ArrayLike,
        values: ArrayLike,
        noise: Noise,
        *,
        conditions: Any = None,
        sampler: str = "smc",
        chains: int | None = None,
        step_size: float | None = None,
        seed: int = 0,
        detection_limit: ByVariable = None,
        bias: ByVariable = None,
        footprint: float | str | None = None,
        discount: bool = True,
    ) -> Posterior:
        """What readings say about every variable.

        Args:
            positions: ``(sensors, dims)``, stations' names, or a `Layout`, whose sensors are then the ones that read.
            values: ``(sensors, variables)``, with NaN for what was not read, and such as ``"<0.05"`` for a bound.
                Several windows are ``(windows, sensors, variables)``.
            noise: A number, a mapping by variable, or an array by sensor.
            conditions: By name, a value or one for each window. What is left out is averaged over.
            sampler: ``smc``, or the paper's ``langevin``.
            chains: How many the sampler runs.
            step_size: For ``langevin``.
            seed: Of the sampler.
            detection_limit: Of the sensors. A value at or below it says only that.
            bias: The standard deviation of an error that all readings of one sensor share.
            footprint: The radius of a disc whose mean each sensor reads.
            discount: Whether to leave out readings that no run comes near. They are named in a warning either way.
        """
        instrument = Instrument(noise, detection_limit, bias, footprint)
        evidence = one_case((positions, values, conditions), self._surrogate.spaces, instrument)
        return self._posterior(evidence, make_sampler(sampler, chains, step_size), seed, discount)

    def infer_file(
        self,
        path: str | Path,
        noise: Noise | None = None,
        *,
        at: Any = None,
        samples: int = 0,
        sampler: str = "smc",
        chains: int | None = None,
        step_size: float | None = None,
        seed: int = 0,
        detection_limit: ByVariable = None,
        bias: ByVariable = None,
        footprint: float | str | None = None,
        discount: bool = True,
    ) -> xr.Dataset:
        """`Posterior.to_xarray` for a file of readings, with a leading ``case`` dimension if it has that column."""
        with recording_doubts() as doubts:
            cases = self._read_cases(path, Instrument(noise, detection_limit, bias, footprint))
            if self._surrogate.refiner:
                warn_of_many_networks(cases, path)
        chosen = make_sampler(sampler, chains_for(len(cases), sampler) if chains is None else chains, step_size)

        def infer(evidence: Evidence) -> xr.Dataset:
            return Posterior(self._surrogate, evidence, chosen, checked_seed(seed), discount).to_xarray(at, samples)

        result = infer_cases(cases, infer, self._surrogate.is_sampled or any(len(each) > 1 for each in cases.values()))
        return result.assign_attrs(warnings="\n".join([*doubts, *result.attrs["warnings"].splitlines()]))

    def forward(self, parameter: Mapping[Any, Any], count: int = 100, *, at: Any = None, seed: int = 0) -> xr.Dataset:
        """Solutions that the simulator could give for a parameter, along ``sample``.

        Args:
            parameter: By variable or condition, a number or an array on the training coordinates. The rest is drawn.
            count: How many to draw.
            at: Positions, or a file of them, in place of the training coordinates.
            seed: Of the draws.
        """
        source = getattr(parameter, "encoding", {}).get("source", "parameter")
        given = given_values(self._surrogate, parameter, source)
        conditions = given.pop(CONDITIONS, np.empty((1, 0)))
        drawn = self._draw(replace(Evidence.empty(self._space), conditions=conditions, given=given), count, at, seed)
        return drawn[list(self.solution)]

    def sample(self, count: int = 100, *, at: Any = None, seed: int = 0) -> xr.Dataset:
        """Draws of all variables from the prior, along ``sample``."""
        return self._draw(Evidence.empty(self._space), count, at, seed)

    def log_density(self, runs: Any) -> np.ndarray:
        """The joint's unnormalised log density of each run in a file or dataset; runs on the same points compare."""
        return self._surrogate.log_density(self._read(runs, screen=False))

    def evaluate(
        self,
        runs: Any,
        noise: Noise | None = None,
        *,
        layout: Any = None,
        sensors: int | None = None,
        design: str = "batch",
        round_size: int = 1,
        cases: int | None = None,
        **options: Unpack[DesignOptions],
    ) -> Scores:
        """Score posteriors against runs that the model was not trained on.

        Args:
            runs: A file or dataset, on any points of the domain.
            noise: Of the sensors.
            layout: Fixed sensors; or else
            sensors: how many to place,
            design: by ``batch``, ``adaptive``, ``qmc`` or ``random`` design,
            round_size: and how many at a time, if adaptive.
            cases: Use only the first so many runs.
            options: The goal and the site's constraints. By default, all of each case's ``windows`` are read.
        """
        if (layout is None) == (sensors is None):
            raise InputError("Give either a layout or a number of sensors.")
        if cases is not None and cases < 1:
            raise InputError(f"The number of cases is {cases}, but must be 1 or more.")
        truths = Cases.of(self._read(runs), cases, options.get("windows"))
        return evaluated(self._surrogate, truths, noise, layout, sensors, design, round_size, options)

    def worth(self, layout: Any, noise: Noise | None = None, **options: Unpack[DesignOptions]) -> pd.DataFrame:
        """What each sensor of a network adds: its rows, with ``error_without`` it and ``error_alone``.

        The error with all of them is in ``attrs["error"]``.

        Args:
            layout: The sensors.
            noise: Of the sensors.
            options: The goal, and what kind of sensors they are. Constraints on where they stand do not apply.
        """
        for name in (name for name, value in options.items() if value is not None and name in _PLACING):
            raise InputError(f"The sensors of a layout stand already, so {name} does not apply to their worth.")
        fixed = as_sites(layout, self._space, instrument_of(noise, options))
        return worth_table(*plan_around(self._surrogate, fixed, noise, **options))

    def calibrate(
        self,
        readings: str | Path,
        noise: Noise | None = None,
        truth: Any = None,
        out: str | Path | None = None,
        *,
        overwrite: bool = False,
        seed: int = 0,
        detection_limit: ByVariable = None,
        bias: ByVariable = None,
        footprint: float | str | None = None,
    ) -> "Model":
        """Learn how real readings differ from the simulator's, and write a new model that allows for it.

        Args:
            readings: A file of past readings, of as many cases as there are.
            noise: The instrument's own, as in every other call.
            truth: A file or data frame with ``case``, and the hidden numbers or categories that are known.
            out: The new model's folder; by default a new one under ``lightning_logs``.
            overwrite: Whether to replace another model there.
            seed: Of all random numbers.
            detection_limit: Of the sensors, as in `infer`;
            bias: their bias,
            footprint: and their footprint.
        """
        from fnc_lightning.pipeline.calibrating import calibrated  # It makes models, so it imports this one.

        cases = self._read_cases(readings, Instrument(noise, detection_limit, bias, footprint))
        return calibrated(self, cases, str(readings), truth, out, overwrite, checked_seed(seed))

    def _read_cases(self, path: str | Path, instrument: Instrument) -> dict[str | None, Evidence]:
        cases = read_evidence(path, self._surrogate.spaces, instrument, self._notes.get("unused", ()))
        if all(evidence.is_empty for evidence in cases.values()):
            raise InputError(f"{path} holds no readings.")
        return cases

    def _read(self, runs: Any, screen: bool = True) -> Ensemble:
        request = self._notes.get("request", {"solution": self.solution, "parameter": self.parameter})
        return read_matching_runs(runs, self._surrogate.spaces, request, screen)

    def _posterior(self, evidence: Evidence, sampler: Any, seed: int, discount: bool = True) -> Posterior:
        posterior = Posterior(self._surrogate, evidence, sampler, checked_seed(seed), discount)
        warn_all(posterior.warnings)
        return posterior

    def _draw(self, evidence: Evidence, count: int, at: Any, seed: int) -> xr.Dataset:
        return self._posterior(evidence, TemperedSampler(min(max(count, 512), 8192)), seed).sample(count, at)
