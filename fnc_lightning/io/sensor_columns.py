"""The columns that describe each row's sensor: its noise, limit, bias and footprint."""

from dataclasses import replace

import numpy as np

from fnc_lightning.core.geography import into_domain
from fnc_lightning.core.space import Space
from fnc_lightning.core.units import Conversion
from fnc_lightning.errors import InputError
from fnc_lightning.io.columns import UNIT_COLUMN
from fnc_lightning.io.sensor_table import SensorTable
from fnc_lightning.sensors.instrument import Instrument, as_length, checked
from fnc_lightning.sensors.noise import Noise, noise_by_variable
from fnc_lightning.sensors.observation import Observation

__all__ = ["SensorColumns", "require_noise", "require_size", "sensor_columns"]

MAX_SENSOR_VALUES = 200_000_000
_KINDS = ("noise", "detection_limit", "bias")


def sensor_columns(space: Space) -> list[str]:
    """Their names."""
    by_variable = [kind + suffix for kind in _KINDS for suffix in ("", *(f"_{each}" for each in space.slices))]
    names = (*by_variable, "radius", *(f"{axis}_end" for axis in space.domain.names))
    return [name for name in names if name not in (*space.slices, *space.domain.names)]


def require_noise(table: SensorTable, unknown: np.ndarray) -> None:
    for name, rows in zip(table.space.slices, unknown.T):
        table.refuse(rows, f"the noise of {name} is not known. Give it with --noise, or in a column 'noise'")


def require_size(table: SensorTable, sensors: int) -> None:
    if sensors * table.space.channels > MAX_SENSOR_VALUES:
        size = f"{sensors:,} sensors of {table.space.channels:,} values each"
        raise InputError(f"{table.path}: {size} are more than the limit of {MAX_SENSOR_VALUES:,} values.")


class SensorColumns:
    """A noise, limit or bias with no units of its own is in those of its row's reading.

    Args:
        table: Has the columns.
        filled: Which variables each row reads, ``(rows, variables)``; None in a file of sites.
        taken: Columns that mean something else in this file.

    Attributes:
        conversions: For each variable, from each row's units to the runs'.
    """

    def __init__(self, table: SensorTable, filled: np.ndarray | None = None, taken: tuple[str, ...] = ()) -> None:
        self._table = table
        self._space = space = table.space
        self._names = [name for name in sensor_columns(space) if name in table and name not in taken]
        self._units = {each.name: str(each.attrs.get("units", "")) for each in space.variables}
        if filled is None:
            filled = np.stack([self._described(name) for name in space.slices], 1)
        shared = next(iter(table.others_like(UNIT_COLUMN)), None)
        self.conversions = {
            name: table.conversions(name, units, rows, shared) if rows.any() else Conversion()
            for (name, units), rows in zip(self._units.items(), filled.T)
        }

    def sensors(self, default: Instrument, positions: np.ndarray) -> tuple[Observation, np.ndarray]:
        """Each row's, with NaN for unknown noise; and which variables are given a noise by name or by default."""
        space = self._space
        noise, wanted = self._noise(default.noise)
        given = replace(default, noise=1.0).observation(space, len(self._table))
        reach = self._reach(positions)
        radius = self._column("radius")
        if units := self._table.heading_units("radius"):
            radius *= as_length(f"1 {units}", space, f"radius in {self._table.path}")
        radius = _first_given(radius, np.where(reach.any(1), 0, given.radius))
        limit = _first_given(space.per_channel(self.by_variable("detection_limit")), given.limit)
        bias = _first_given(space.per_channel(self.by_variable("bias")), given.bias)
        self._table.refuse((radius < 0) | (bias < 0).any(1), "a radius or a bias is negative")
        absolute, relative = space.per_channel(noise)
        sensors = replace(
            given, noise=absolute, relative=np.nan_to_num(relative), bias=bias, limit=limit, radius=radius, reach=reach
        )
        try:
            return checked(sensors, space), wanted
        except InputError as error:
            raise InputError(f"{self._table.path}: {error}") from None

    def by_variable(self, kind: str) -> np.ndarray:
        """``KIND_VAR``, or else ``KIND``; ``(rows, variables)``."""
        columns = [
            _first_given(self._converted(f"{kind}_{name}", name), self._converted(kind, name)) for name in self._units
        ]
        return np.stack(columns, 1)

    def _described(self, variable: str) -> np.ndarray:
        """The rows with a number that is in the variable's units."""
        columns = [self._column(kind + suffix) for kind in _KINDS for suffix in ("", f"_{variable}")]
        return np.asarray(~np.isnan(columns).all(0))

    def _column(self, name: str) -> np.ndarray:
        return self._table.numbers(name if name in self._names else "")

    def _converted(self, column: str, variable: str) -> np.ndarray:
        values = self._column(column)
        if np.isnan(values).all():
            return values
        found = self.conversions[variable]
        if self._table.heading_units(column) or self._table.qualifier(column, UNIT_COLUMN):
            found = self._table.conversions(column, self._units[variable], ~np.isnan(values))
        return found(values) if column.startswith("detection_limit") else np.abs(found.scale) * values

    def _reach(self, positions: np.ndarray) -> np.ndarray:
        table = self._table
        domain = self._space.domain
        reach = np.zeros_like(positions)
        for axis, name in enumerate(domain.names):
            if f"{name}_end" in self._names:
                reach[:, axis] = np.nan_to_num(table.coordinate(name, False, f"{name}_end") - positions[:, axis])
        if not reach.any():
            return reach
        ends = into_domain(positions + reach, domain)
        lines = reach.any(1) & domain.contains(positions)
        domain.require_inside(ends[lines], [f"{label}, the line's end" for label in np.array(table.labels)[lines]])
        short_way = (reach + domain.extent / 2) % domain.extent - domain.extent / 2
        return np.where(domain.periodic, short_way, ends - positions) * (reach != 0)

    def _noise_parts(self, column: str, variable: str) -> np.ndarray:
        """Absolute and relative, ``(2, rows)``."""
        percent = np.nan_to_num(self._table.numbers(f"{column} %"))
        if self._table.heading_units(column) == "%" and self._units[variable] not in ("%", "percent"):
            written = self._column(column)
            parts = np.stack([0 * written, (percent + np.nan_to_num(written)) / 100])
        else:
            parts = np.stack([self._converted(column, variable), percent / 100])
        self._table.refuse(
            (parts < 0).any(0) | (parts == 0).all(0), f"{column} must be a standard deviation above zero"
        )
        return parts

    def _noise(self, default: Noise | None) -> tuple[np.ndarray, np.ndarray]:
        noise = np.stack([self._noise_parts(f"noise_{name}", name) for name in self._units], -1)
        shared = np.stack([self._noise_parts("noise", name) for name in self._units], -1)
        fallback = np.full_like(noise, np.nan)
        if default is not None:
            fallback = noise_by_variable(default, self._space, len(self._table))
        wanted = ~np.isnan(noise[0]) | ~np.isinf(fallback[0])
        for source in (shared, fallback):
            noise = np.where(np.isnan(noise[0]), source, noise)
        return noise, wanted


def _first_given(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), otherwise, values)
