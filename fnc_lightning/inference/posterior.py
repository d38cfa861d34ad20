"""What readings say about every variable."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError
from fnc_lightning.inference.diagnostics import Diagnostics, Draws
from fnc_lightning.inference.likelihood import Likelihood
from fnc_lightning.inference.marginals import Marginals
from fnc_lightning.inference.plausibility import discount_implausible
from fnc_lightning.inference.smc import TemperedSampler
from fnc_lightning.io.sensor_files import read_positions
from fnc_lightning.sensors.readings import Readings, Sites
from fnc_lightning.surrogates.surrogate import Probe, Surrogate

__all__ = ["Posterior", "Sampler"]

Sampler = Callable[[Likelihood, torch.Generator], Draws]

_POINTS_AT_ONCE = 2048
_MOST_SAMPLES = 100_000


class Posterior:
    """The distribution of all variables given some readings.

    Attributes:
        diagnostics: Whether the sampler converged, and its effective sample size.
        warnings: Reasons not to trust the result.
    """

    def __init__(
        self, surrogate: Surrogate, readings: Mapping[str, Readings], sampler: Sampler | None = None, seed: int = 0
    ) -> None:
        self.surrogate, self._seed = surrogate, seed
        self.readings = readings.get(SOLUTION, Readings.empty(surrogate.spaces[SOLUTION]))
        with torch.no_grad():
            self._likelihood = Likelihood(surrogate, readings)
        self.warnings = discount_implausible(self._likelihood)
        draws = (sampler or TemperedSampler())(self._likelihood, self._generator())
        self.latents = draws.latents if surrogate.latent_size else draws.latents[:1]
        self.diagnostics: Diagnostics = draws.diagnostics
        if not self.diagnostics.converged:
            self.warnings.append(
                f"The chains did not converge (effective sample size {self.diagnostics.effective_samples:.0f}), so the "
                "posterior may be wrong or too narrow. More chains may help."
            )

    def __repr__(self) -> str:
        return f"Posterior({len(self.readings)} sensors, {self.diagnostics}, {len(self.warnings)} warnings)"

    def to_xarray(self, at: ArrayLike | Path | None = None, samples: int = 0) -> xr.Dataset:
        """``VAR_mean``, ``VAR_std``, ``VAR_q05`` and ``VAR_q95`` of every variable.

        Args:
            at: Positions ``(points, dims)``, or a file of them, to use in place of the training coordinates.
            samples: How many joint draws to add, as ``VAR_samples``.
        """
        parts = []
        for field, space in self._spaces(at).items():
            columns = defaultdict(list)
            for probe in self._probes(field, space):
                marginals = self._marginals(probe)
                columns["_mean"].append(marginals.mean)
                columns["_std"].append(marginals.std)
                columns["_q05"].append(marginals.quantile(0.05))
                columns["_q95"].append(marginals.quantile(0.95))
            for suffix, pieces in columns.items():
                values = self._in_units(field, space, torch.cat(pieces), shift=suffix != "_std")
                parts.append(space.to_xarray(values, suffix))
        if samples:
            drawn = self.sample(samples, at)
            parts.append(drawn.rename({name: f"{name}_samples" for name in drawn.data_vars}))
        return _merge(parts).assign_attrs(
            converged=int(self.diagnostics.converged),
            effective_samples=round(self.diagnostics.effective_samples),
            warnings="\n".join(self.warnings),
        )

    @torch.no_grad()
    def sample(self, count: int, at: ArrayLike | Path | None = None) -> xr.Dataset:
        """Joint draws of every variable along ``sample``, on the training coordinates or at positions ``at``."""
        if not 1 <= count <= _MOST_SAMPLES:
            raise InputError(f"The number of samples is {count}, but must be from 1 to {_MOST_SAMPLES:,}.")
        generator, device = self._generator(1), self.surrogate.device
        chosen = torch.randperm(max(count, len(self.latents)), generator=generator, device=device)[:count]
        chosen %= len(self.latents)
        factors = torch.randn(count, self.surrogate.factors, generator=generator, device=device)
        factors = self._factor_means[chosen] + self._likelihood.remaining(factors)
        parts = []
        for field, space in self._spaces(at).items():
            pieces = [probe.draw(self.latents[chosen], factors, generator) for probe in self._probes(field, space)]
            parts.append(space.to_xarray(self._in_units(field, space, torch.cat(pieces, 1)), leading=("sample",)))
        return _merge(parts)

    def marginals_at(self, field: str, points: Tensor) -> Marginals:
        """One field's scaled values at ``(points, dims)`` in the unit box. Scores are computed from these."""
        return self._marginals(self.surrogate.probe(field, points))

    @cached_property
    @torch.no_grad()
    def _factor_means(self) -> Tensor:
        return self._likelihood.factor_mean(self.latents)

    @torch.no_grad()
    def _marginals(self, probe: Probe) -> Marginals:
        centres = probe(self.latents) + self._factor_means @ probe.basis.T
        return Marginals(centres, (self._likelihood.remaining(probe.basis).square().sum(1) + probe.nugget).sqrt())

    def _generator(self, stream: int = 0) -> torch.Generator:
        return torch.Generator(self.surrogate.device).manual_seed(2 * self._seed + stream)

    def _spaces(self, at: ArrayLike | Path | None) -> dict[str, Space]:
        """Where results go. A parameter with other coordinates than the solution's stays on its own."""
        spaces = self.surrogate.spaces
        if at is None:
            return spaces
        names = spaces[SOLUTION].domain.names
        padded = replace(spaces[SOLUTION], domain=spaces[SOLUTION].domain.padded())
        positions = (
            read_positions(at, padded) if isinstance(at, str | Path) else Sites.from_arrays(padded, at, 1.0).positions
        )
        return {
            field: space.at(positions[:, [names.index(name) for name in space.domain.names]])
            if set(space.domain.names) <= set(names)
            else space
            for field, space in spaces.items()
        }

    def _probes(self, field: str, space: Space) -> Iterator[Probe]:
        points = self.surrogate.scalings[field].points(space.domain.nodes)
        for some in points.split(max(1, _POINTS_AT_ONCE // space.channels)):
            yield self.surrogate.probe(field, some)

    def _in_units(self, field: str, space: Space, scaled: Tensor, shift: bool = True) -> np.ndarray:
        scaling = self.surrogate.scalings[field]
        return scaling.in_units(scaled, scaling.points(space.domain.nodes), shift)


def _merge(parts: list[xr.Dataset]) -> xr.Dataset:
    merged = parts[0]
    for part in parts[1:]:
        # With `at`, a parameter left on its own grid may share a coordinate's name with the points.
        clashes = [name for name in part.coords if name in merged.coords and part[name].dims != merged[name].dims]
        merged = merged.merge(part.rename({name: f"{name}_grid" for name in clashes}), compat="override", join="exact")
    return merged
