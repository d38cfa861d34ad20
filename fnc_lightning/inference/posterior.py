"""What readings say about every variable."""

import html
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION, VECTOR
from fnc_lightning.core.space import Space
from fnc_lightning.core.transform import Transform
from fnc_lightning.errors import InputError
from fnc_lightning.inference.datasets import merged, samples_dataset, scalar_table, summary_dataset
from fnc_lightning.inference.marginals import CategoryMarginals, Marginals, even_normals, marginals_of
from fnc_lightning.inference.plausibility import contradictions, screened
from fnc_lightning.inference.resampling import matched
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.inference.tails import Tails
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


class Posterior:
    """The distribution of all variables given some readings.

    Attributes:
        diagnostics: Whether the sampler converged, and its effective sample size.
        warnings: Reasons not to trust the result.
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
        self._seed = seed
        self.readings = evidence.windows[0]
        self._used, self.warnings = screened(surrogate, SOLUTION, self.readings, discount)
        used = replace(evidence, windows=(self._used,))
        self._tails = Tails(surrogate, snapshot_readings(surrogate, used))
        self.warnings = self.warnings or contradictions(surrogate, self._used)
        with torch.no_grad():
            self.conditional = surrogate.condition(used, sampler or TemperedSampler(), self._generator())
        if refine and surrogate.refiner and not used.is_empty:
            self.conditional = surrogate.refiner.refine(self.conditional, used)
        self.diagnostics: Diagnostics = self.conditional.diagnostics
        if not self.conditional.fits and not self.warnings:
            self.warnings.append("Together the readings fit no run. Check their unit, positions and noise.")
        if not self.diagnostics.converged:
            self.warnings.append(
                f"The chains did not converge (effective sample size {self.diagnostics.effective_samples:.0f}), so the "
                "posterior may be wrong or too narrow. More chains may help."
            )

    def __repr__(self) -> str:
        return f"Posterior({len(self.readings)} sensors, {self.diagnostics}, {len(self.warnings)} warnings)"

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

        Args:
            at: Positions ``(points, dims)``, or a file of them, to use in place of the training coordinates.
            samples: How many joint draws to add, as ``VAR_samples``.
        """
        parts = [
            summary_dataset(space, (each for _, each in self.marginals(field, space.domain.nodes)))
            for field, space in self._spaces(at).items()
        ]
        if samples:
            drawn = self.sample(samples, at)
            parts.append(drawn.rename({name: f"{name}_samples" for name in drawn.data_vars}))
        return merged(parts).assign_attrs(
            converged=int(self.diagnostics.converged),
            effective_samples=round(self.diagnostics.effective_samples),
            warnings="\n".join(self.warnings),
        )

    def sample(self, count: int, at: ArrayLike | Path | None = None) -> xr.Dataset:
        """Joint draws of every variable along ``sample``, on the training coordinates or at positions ``at``."""
        spaces = self._spaces(at)
        return merged([samples_dataset(spaces[field], values) for field, values in self.draws(count, spaces).items()])

    def to_arviz(self, samples: int = 1000, at: ArrayLike | Path | None = None) -> Any:
        """Joint draws as one chain of a ``posterior`` group, beside the readings, in an `xarray.DataTree` for ArviZ."""
        drawn = self.sample(samples, at).rename(sample="draw").assign_coords(draw=range(samples)).expand_dims(chain=[0])
        read = self.surrogate.spaces[SOLUTION].at(self.readings.positions).to_xarray(self.readings.values)
        return xr.DataTree.from_dict({"posterior": drawn, "observed_data": read.rename(point="sensor")})

    @torch.no_grad()
    def draws(self, count: int, spaces: Mapping[str, Space]) -> dict[str, np.ndarray]:
        """Joint draws at each space's nodes, ``(count, nodes, channels)`` in the data's units."""
        if not 1 <= count <= _MOST_SAMPLES:
            raise InputError(f"The number of samples is {count}, but must be from 1 to {_MOST_SAMPLES:,}.")
        generator, values = self._generator(1), {}
        joint = self.conditional.draws(count, generator)
        for field, space in spaces.items():
            scaling, pieces = self.surrogate.scalings[field], []
            for _, points in self._chunks(field, space.domain.nodes):
                scaled = joint(field, points)
                if any(each.transform.warps for each in space.variables):
                    low, high = self._tails(field, points, self.conditional.gaussians(field, points).centres)
                    scaled = scaled.clamp(low.amin(0), high.amax(0))
                pieces.append(scaling.unscaled(scaled, points))
            transformed = np.concatenate(pieces, 1)
            values[field] = space.apply(Transform.possible, space.from_model(transformed))
            if field == VECTOR:
                self._draw_classes(values[field][:, 0], transformed[:, 0])
        return values

    @torch.no_grad()
    def marginals(
        self, field: str, positions: np.ndarray
    ) -> Iterator[tuple[slice, dict[str, Marginals | CategoryMarginals]]]:
        """Of each of a field's variables, for some of the positions at a time."""
        scaling, space = self.surrogate.scalings[field], self.surrogate.spaces[field]
        for some, points in self._chunks(field, positions):
            mixture = self.conditional.gaussians(field, points, thin=len(positions) > _LARGE_FIELD)
            repeats = math.ceil(_LEAST_DRAWS / len(mixture.centres))
            normal = points.new_tensor(even_normals(repeats * len(mixture.centres))).view(-1, repeats, 1)
            draws = torch.addcmul(mixture.centres[:, None], mixture.widths[:, None], normal)
            if any(each.transform.warps for each in space.variables):
                draws = draws.clamp(*(each[:, None] for each in self._tails(field, points, mixture.centres)))
            centres, values = (
                scaling.unscaled(mixture.centres, points),
                scaling.unscaled(draws.flatten(0, 1), points).swapaxes(0, 1),
            )
            own = space.model_slices
            yield (
                some,
                {
                    each.name: marginals_of(each.transform, centres[..., own[each.name]], values[..., own[each.name]])
                    for each in space.variables
                },
            )

    def _draw_classes(self, values: np.ndarray, indicators: np.ndarray) -> None:
        """Give the vector's categories their classes as often as they are probable, each in the draw that suits it."""
        space, generator = self.surrogate.spaces[VECTOR], np.random.default_rng(self._seed)
        if not any(each.transform.classes for each in space.variables):
            return
        for name, own in next(self.marginals(VECTOR, space.domain.nodes))[1].items():
            for entry, chances in enumerate(own.probability[0] if isinstance(own, CategoryMarginals) else ()):
                classes, start = generator.choice(len(chances), len(values), p=chances), space.model_slices[name].start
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
