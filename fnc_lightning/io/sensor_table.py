"""The columns that files of readings, sites and positions share."""

import re
import warnings
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from fnc_lightning.core.domain import Domain
from fnc_lightning.core.longitudes import into_domain
from fnc_lightning.core.space import Space
from fnc_lightning.core.times import is_time, to_numbers
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.tables import match_name, read_table
from fnc_lightning.sensors.noise import Noise, noise_by_variable

__all__ = ["MAX_SENSOR_ROWS", "SensorTable", "noise_columns"]

MAX_SENSOR_ROWS = 2_000_000


def noise_columns(space: Space) -> list[str]:
    return ["noise", *(f"noise_{name}" for name in space.slices)]


class SensorTable:
    """A table with a column per coordinate, whose messages name the file and line.

    Args:
        path: The file.
        where: The domain or, so that times may be given as dates, the space.
        numbers: Optional columns of numbers.
        texts: Optional columns of text.
        series: Optional columns that name an entry along one of the space's folded dimensions.
    """

    def __init__(
        self,
        path: str | Path,
        where: Domain | Space,
        numbers: Sequence[str] = (),
        texts: Sequence[str] = (),
        series: Collection[str] = (),
    ) -> None:
        self.path = path
        self._where = where
        self._domain = where.domain if isinstance(where, Space) else where
        self._coords = where.coords if isinstance(where, Space) else {}
        axes = [*self._domain.names, *series]
        numeric_axes = [name for name in axes if name not in self._coords or self._coords[name].dtype.kind in "fiu"]
        self._known = [*axes, *numbers, *texts]
        self.frame = read_table(path, self._known, [*numeric_axes, *numbers], max_rows=MAX_SENSOR_ROWS)
        for name in self._domain.names:
            self.require_column([name])
        self._compare_units()

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return name in self.frame.columns

    @cached_property
    def labels(self) -> list[str]:
        return [f"{self.path}, line {line}" for line in self.frame.index]

    @property
    def other_columns(self) -> list[str]:
        return [name for name in self.frame.columns if name not in self._known]

    def require_column(self, choices: Sequence[str]) -> None:
        if not any(name in self for name in choices):
            found = ", ".join(map(repr, self.frame.columns[:20]))
            raise InputError(f"{self.path} has no column {' or '.join(map(repr, choices))}. Its columns are {found}.")

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """Raise for the first of the rows that are marked wrong, if any is."""
        if wrong.any():
            raise InputError(f"{self.labels[wrong.argmax()]}: {cause}.")

    def numbers(self, name: str) -> np.ndarray:
        """A column, NaN where it is empty or absent."""
        values = self.frame[name].to_numpy(float, copy=True) if name in self else np.full(len(self), np.nan)
        self.refuse(np.isinf(values), f"{name} is infinite")
        return values

    def positions(self) -> np.ndarray:
        """``(rows, dims)``, not yet checked against the domain."""
        columns = [self._coordinate(name) for name in self._domain.names]
        return into_domain(np.stack(columns, axis=1) if columns else np.empty((len(self), 0)), self._domain)

    def noise(self, space: Space, default: Noise | None) -> tuple[np.ndarray, np.ndarray]:
        """Noise ``(rows, variables)``, NaN where unknown; and where it is given for the variable by name or default."""
        general, *specific = (self.numbers(name) for name in noise_columns(space))
        for name, column in zip(noise_columns(space), (general, *specific)):
            self.refuse(column <= 0, f"{name} must be a standard deviation above zero")
        for name in self.other_columns:
            if re.match(r"noise[_ ]", name, re.IGNORECASE):
                message = (
                    f"{self.path}: the column {name!r} is not used; noise is in {', '.join(noise_columns(space))}."
                )
                warnings.warn(message, TrustWarning, stacklevel=2)
        noise = np.stack(specific, axis=1)
        fallback = np.full_like(noise, np.nan) if default is None else noise_by_variable(default, space, len(self))
        wanted = ~np.isnan(noise) | ~np.isinf(fallback)
        for source in (general[:, None], fallback):
            noise = np.where(np.isnan(noise), source, noise)
        return noise, wanted

    def series_index(self, dim: str, values: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """Each row's index among the ``values`` along a folded dimension; 0 in rows where it is not needed."""
        self.require_column([dim])
        index = np.zeros(len(self), int)
        cells = self.frame[dim].to_numpy()
        if values.dtype.kind in "fiu" or is_time(xr.Variable(dim, values)):
            known = values.astype(float) if values.dtype.kind in "fiu" else to_numbers(values, self._coords[dim])
            given = self._coordinate(dim, needed)
            order = np.argsort(known)
            gaps = np.diff(known[order])
            index[needed] = order[np.searchsorted(known[order][:-1] + gaps / 2, given[needed])]
            # People round: a hundredth of the closest spacing still names one entry only.
            tolerance = 1e-2 * gaps.min() if len(gaps) else 1e-5 * abs(known[0])
            unknown = np.abs(known[index] - given) > tolerance
        else:
            names = {name: number for number, name in enumerate(values.astype(str).tolist())}
            index[needed] = [names.get(match_name(cell, names) or "", -1) for cell in cells[needed]]
            unknown = index < 0
        if (unknown := unknown & needed).any():
            listed = ", ".join(values[:3].astype(str)) + (f", ... {values.astype(str)[-1]}" if len(values) > 3 else "")
            self.refuse(unknown, f"{dim} is {str(cells[unknown.argmax()])!r}, but the runs have {dim} = {listed}")
        return index

    def _coordinate(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        if self.frame[name].dtype.kind == "f" or not isinstance(self._where, Space):
            values = self.numbers(name)
        else:
            parsed = {"": np.nan}
            for label, cell in zip(self.labels, self.frame[name]):
                try:
                    parsed[cell] = parsed[cell] if cell in parsed else self._where.parse_coordinate(name, str(cell))
                except InputError as error:
                    raise InputError(f"{label}: {error}.") from None
            values = np.array([parsed[cell] for cell in self.frame[name]], float)
        self.refuse(np.isnan(values) & needed, f"{name} has no value")
        return values

    def _compare_units(self) -> None:
        if not isinstance(self._where, Space):
            return
        attrs = {name: each.attrs for name, each in self._coords.items()}
        attrs |= {each.name: each.attrs for each in self._where.variables}
        for name, given in self.frame.attrs["units"].items():
            expected = str(attrs.get(name, {}).get("units", given))
            if _plain_units(given) != _plain_units(expected):
                message = (
                    f"{self.path}: {name} is headed {given!r}, but the runs have {expected!r}. Nothing is converted."
                )
                warnings.warn(message, TrustWarning, stacklevel=2)


def _plain_units(units: str) -> str:
    return re.sub(r"(°|deg(rees?)?)[ _]?(north|east|[NE]$)?", "°", units).replace(" ", "")
