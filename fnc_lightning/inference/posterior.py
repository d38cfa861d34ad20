"""What readings say about every variable."""

import html
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR, is_hidden
from fnc_lightning.core.space import Space
from fnc_lightning.core.transform import Transform
from fnc_lightning.errors import InputError
from fnc_lightning.inference.datasets import arviz_data, merged, scalar_table, summary_dataset
from fnc_lightning.inference.marginals import CategoryMarginals, Marginals, even_normals, marginals_of
from fnc_lightning.inference.misfit import is_unlike_runs
from fnc_lightning.inference.plausibility import contradictions, screened_evidence, unusual_conditions
from fnc_lightning.inference.resampling import matched
from fnc_lightning.inference.routes import condition
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.inference.tails import Tails
from fnc_lightning.inference.window_datasets import WINDOW, as_labels, windowed_samples, windowed_summary
from fnc_lightning.io.sensor_files import read_positions
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.sites import as_positions
from fnc_lightning.surrogates.conditional import Diagnostics, Sampler
from fnc_lightning.surrogates.known import snapshot_readings
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["Posterior"]

_VALUES_AT_ONCE = 2048
_LEAST_DRAWS = 256
_LARGE_FIELD = 8192  # Points. From here on 64 decoded draws serve, whose mean errs by an eighth of the spread.
_MOST_SAMPLES = 100_000
_UNLIKE_RUNS = (
    "Taken together, the readings are unlike the simulator's runs, so the intervals may be too narrow. Check their "
    "unit, positions and noise. If those are right, `fnc calibrate` learns how far off the simulator is."
)
_UNLIKE_PAST = (
    "Taken together, the readings are unlike the simulator's runs, by more than the calibration allows for. Check "
    "their unit, positions and noise."
)


class Posterior:
    """The distribution of all variables given some readings.

    Attributes:
        diagnostics: Whether the sampler converged, and its effective sample size.
        readings: Those of the first window.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        evidence: Evidence,
        sampler: Sampler | None = None,
        seed: int = 0,
        discount: bool = True,
        refine: bool = True,
    ) -> None:
        self.surrogate = surrogate
        self.evidence = evidence
        self.readings = evidence.windows[0]
        self._seed = seed
        self._used, self._doubts = screened_evidence(surrogate, evidence, discount)
        self.conditional = condition(surrogate, self._used, sampler or TemperedSampler(), self._generator(), refine)
        self.diagnostics: Diagnostics = self.conditional.diagnostics

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons not to trust the result."""
        doubts = self._doubts or contradictions(self.surrogate, self._used)
        with torch.no_grad():
            if not doubts and is_unlike_runs(self.conditional.surprise):
                doubts = [_UNLIKE_RUNS if self.surrogate.calibration is None else _UNLIKE_PAST]
        doubts = [*unusual_conditions(self.surrogate, self.evidence.conditions), *doubts]
        if not self.diagnostics.converged:
            doubts.append(
                f"The chains did not converge (effective sample size {self.diagnostics.effective_samples:.0f}), so the "
                "posterior may be wrong or too narrow. More chains may help."
            )
        return doubts

    def __repr__(self) -> str:
        windows = f" in the first of {len(self.evidence)} windows" * (len(self.evidence) > 1)
        return f"Posterior({len(self.readings)} sensors{windows}, {self.diagnostics}, {len(self.warnings)} warnings)"

    def _repr_html_(self) -> str:
        """The hidden numbers, and any warnings."""
        spaces = self.surrogate.spaces
        found = self.marginals(VECTOR, spaces[VECTOR].domain.nodes) if VECTOR in spaces else None
        table = (
            ""
            if found is None
            else scalar_table(summary_dataset(spaces[VECTOR], (each for _, each in found))).to_html()
        )
        return "".join(f"<p>{html.escape(each)}</p>" for each in (repr(self), *self.warnings)) + table

    def to_xarray(self, at: ArrayLike | Path | None = None, samples: int = 0) -> xr.Dataset:
        """``VAR_mean``, ``VAR_std``, ``VAR_q05`` and ``VAR_q95``; for a category, ``VAR_probability`` and ``VAR_mode``.

        With several windows, the solution lies along ``window``.

        Args:
            at: Positions ``(points, dims)``, or a file of them, to use in place of the training coordinates.
            samples: How many joint draws to add, as ``VAR_samples``.
        """
        parts = []
        for field, space in self._spaces(at).items():
            if field != CONDITIONS:
                summaries = [self._summaries(field, space.domain.nodes, window) for window in self._windows_of(field)]
                parts.append(windowed_summary(space, summaries))
        if samples:
            drawn = self.sample(samples, at)
            parts.append(drawn.rename({name: f"{name}_samples" for name in drawn.data_vars}))
        return self._named(merged(parts)).assign_attrs(
            converged=int(self.diagnostics.converged),
            effective_samples=round(self.diagnostics.effective_samples),
            warnings="\n".join(self.warnings),
        )

    def sample(self, count: int, at: ArrayLike | Path | None = None) -> xr.Dataset:
        """Joint draws of every variable along ``sample``, on the training coordinates or at positions ``at``."""
        spaces = self._spaces(at)
        if self.evidence.conditions.size and np.isfinite(self.evidence.conditions).all():
            spaces = {field: space for field, space in spaces.items() if field != CONDITIONS}
        own = {field: space for field, space in spaces.items() if not is_hidden(field)}
        windows = [self.draws(count, own if window else spaces, window) for window in range(len(self.evidence))]
        parts = [
            windowed_samples(space, [windows[window][field] for window in self._windows_of(field)])
            for field, space in spaces.items()
        ]
        return self._named(merged(parts))

    def to_arviz(self, samples: int = 1000, at: ArrayLike | Path | None = None) -> Any:
        """Joint draws as one chain of a ``posterior`` group, beside the readings, in what the installed ArviZ takes."""
        return arviz_data(self.sample(samples, at), self.surrogate.spaces, self.evidence.windows, self.evidence.names)

    @torch.no_grad()
    def draws(
        self, count: int, spaces: Mapping[str, Space], window: int = 0, quick: bool = False
    ) -> dict[str, np.ndarray]:
        """Joint draws at each space's nodes, in the data's units, ``(count, nodes, channels)``. Quick ones repeat."""
        if not 1 <= count <= _MOST_SAMPLES:
            raise InputError(f"The number of samples is {count}, but must be from 1 to {_MOST_SAMPLES:,}.")
        conditional = self.conditional.in_window(window)
        tails = self._tails(window)
        joint = (conditional.quick_draws if quick else conditional.draws)(count, self._generator(1))
        values = {}
        for field, space in spaces.items():
            pieces = []
            for _, points in self._chunks(field, space.domain.nodes):
                scaled = joint(field, points)
                if any(each.transform.warps for each in space.variables):
                    low, high = tails(field, points, conditional.gaussians(field, points).centres)
                    scaled = scaled.clamp(low.amin(0), high.amax(0))
                pieces.append(self.surrogate.scalings[field].unscaled(scaled, points))
            transformed = np.concatenate(pieces, 1)
            values[field] = space.apply(Transform.possible, space.from_model(transformed))
            if field == VECTOR and not conditional.draws_classes:
                self._draw_classes(values[field][:, 0], transformed[:, 0])
        return values

    @torch.no_grad()
    def marginals(
        self, field: str, positions: np.ndarray, window: int = 0
    ) -> Iterator[tuple[slice, dict[str, Marginals | CategoryMarginals]]]:
        """Of each of a field's variables, for some of the positions at a time."""
        scaling = self.surrogate.scalings[field]
        space = scaling.space
        conditional = self.conditional.in_window(window)
        tails = self._tails(window)
        for some, points in self._chunks(field, positions):
            mixture = conditional.gaussians(field, points, thin=len(positions) > _LARGE_FIELD)
            repeats = math.ceil(_LEAST_DRAWS / len(mixture.centres))
            normal = points.new_tensor(even_normals(repeats * len(mixture.centres))).view(-1, repeats, 1)
            draws = torch.addcmul(mixture.centres[:, None], mixture.widths[:, None], normal)
            if any(each.transform.warps for each in space.variables):
                draws = draws.clamp(*(each[:, None] for each in tails(field, points, mixture.centres)))
            centres = scaling.unscaled(mixture.centres, points)
            values = scaling.unscaled(draws.flatten(0, 1), points).swapaxes(0, 1)
            by_name = {}
            for variable in space.variables:
                own = space.model_slices[variable.name]
                by_name[variable.name] = marginals_of(variable.transform, centres[..., own], values[..., own])
            yield some, by_name

    def _summaries(self, field: str, positions: np.ndarray, window: int) -> Iterator[Mapping[str, Any]]:
        return (by_name for _, by_name in self.marginals(field, positions, window))

    def _windows_of(self, field: str) -> range:
        return range(1 if is_hidden(field) else len(self.evidence))

    def _named(self, result: xr.Dataset) -> xr.Dataset:
        if WINDOW not in result.dims or len(self.evidence) == 1:
            return result
        return result.assign_coords({WINDOW: as_labels(self.evidence.names or range(len(self.evidence)))})

    def _tails(self, window: int) -> Tails:
        return Tails(self.surrogate, snapshot_readings(self.surrogate, self._used, window))

    def _draw_classes(self, values: np.ndarray, indicators: np.ndarray) -> None:
        """Give the vector's categories their classes as often as they are probable, each in the draw that suits it."""
        space = self.surrogate.spaces[VECTOR]
        generator = np.random.default_rng(self._seed)
        if not any(each.transform.classes for each in space.variables):
            return
        for name, own in next(self.marginals(VECTOR, space.domain.nodes))[1].items():
            for entry, chances in enumerate(own.probability[0] if isinstance(own, CategoryMarginals) else ()):
                classes = generator.choice(len(chances), len(values), p=chances)
                start = space.model_slices[name].start
                suited = indicators[:, start + entry * len(chances) :][:, : len(chances)]
                values[:, space.slices[name].start + entry] = classes[
                    matched(suited, classes[:, None] == np.arange(len(chances)))
                ]

    def _chunks(self, field: str, positions: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
        scaling = self.surrogate.scalings[field]
        size = max(1, _VALUES_AT_ONCE // len(scaling.scale))
        for start in range(0, len(positions), size):
            yield slice(start, start + size), scaling.points(positions[start : start + size])

    def _generator(self, stream: int = 0) -> torch.Generator:
        return torch.Generator(self.surrogate.device).manual_seed(2 * self._seed + stream)

    def _spaces(self, at: ArrayLike | Path | None) -> dict[str, Space]:
        """Where results go. A parameter with other coordinates than the solution's stays on its own."""
        spaces = self.surrogate.spaces
        if at is None:
            return spaces
        names = spaces[SOLUTION].domain.names
        padded = replace(spaces[SOLUTION], domain=spaces[SOLUTION].domain.padded())
        positions = read_positions(at, padded) if isinstance(at, str | Path) else as_positions(at, padded, "site")
        return {
            field: space.at(positions[:, [names.index(name) for name in space.domain.names]])
            if set(space.domain.names) <= set(names)
            else space
            for field, space in spaces.items()
        }
