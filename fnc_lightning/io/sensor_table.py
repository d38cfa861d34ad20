"""The columns that files of readings, sites and positions share."""

import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from fnc_lightning.core.geography import into_domain
from fnc_lightning.core.space import Space
from fnc_lightning.core.stations import Stations
from fnc_lightning.core.times import is_time, to_numbers
from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.numerals import is_numeral
from fnc_lightning.io.tables import match_name, read_table
from fnc_lightning.sensors.instrument import Instrument, checked
from fnc_lightning.sensors.noise import Noise, noise_by_variable, split_percent
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import split_bound

__all__ = ["MAX_SENSOR_ROWS", "SensorTable", "guarded", "sensor_columns", "unguarded"]

MAX_SENSOR_ROWS = 2_000_000
_MISPLACED = 0.01  # Of the domain's size: beyond rounding, or a surveyor's correction.
_NAMING = ("name", "station", "site", "site_no", "id", "well", "node", "junction")
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_ZONES = {"UTC": 0, "GMT": 0, "AST": -4, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7}
_ZONES |= {"PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10}


def sensor_columns(space: Space) -> list[str]:
    """Those that describe a sensor."""
    by_variable = [
        name + suffix
        for name in ("noise", "detection_limit", "bias")
        for suffix in ("", *(f"_{each}" for each in space.slices))
    ]
    return [
        name
        for name in (*by_variable, "radius", *(f"{axis}_end" for axis in space.domain.names))
        if name not in (*space.slices, *space.domain.names)
    ]


class SensorTable:
    """A table with a column per coordinate or a station's name, whose messages name the file and line.

    Args:
        path: The file.
        space: What it is about.
        numbers: Optional columns of numbers. A variable's may be such as ``<0.05``, and a noise's such as ``5%``.
        texts: Optional columns of text.
        series: Optional columns that name an entry along one of the space's folded dimensions.
    """

    def __init__(
        self,
        path: str | Path,
        space: Space,
        numbers: Sequence[str] = (),
        texts: Sequence[str] = (),
        series: Collection[str] = (),
    ) -> None:
        self.path, self.space, self._stations = path, space, Stations.of(space)
        self._naming = list(dict.fromkeys([self._stations.column, self._stations.dim])) if self._stations else []
        axes = [name for name in (*space.domain.names, *series) if name not in self._naming]
        timed = [name for name in axes if name in space.coords and space.coords[name].dtype.kind not in "fiu"]
        texts = [*self._naming, *texts, *timed, *(f"{name}_end" for name in timed)]
        self._known = [*axes, *numbers, *texts]
        names = self._stations.names(space.domain.nodes) if self._stations else ()
        numeric = [name for name in self._known if name not in texts]
        self.frame = read_table(path, self._known, numeric, MAX_SENSOR_ROWS, split=self._split, kept=set(names))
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
        return [name for name in self.frame.columns if name.removesuffix(" %") not in (*self._known, *self._naming)]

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
        domain, stations = self.space.domain, self._stations
        names = self._station_names()
        named = names != ""
        positions = np.full((len(self), domain.dims), np.nan)
        for axis, name in enumerate(domain.names):
            implied = stations is not None and axis in stations.axes
            if name in self._naming:
                self.require_column(self._naming)
                self.refuse(~named, f"{name} has no value")
            elif name in self or not (implied and named.all()):
                self.require_column([name, *self._naming * implied])
                positions[:, axis] = self.coordinate(name, ~named if implied else True)
        positions = into_domain(positions, domain)
        if stations is None:
            return positions
        cells = np.ix_(named, stations.axes)
        own = stations.positions(names[named].tolist(), np.array(self.labels, object)[named].tolist())
        apart = np.zeros(len(self), bool)
        apart[named] = (np.abs(positions[cells] - own) > _MISPLACED * domain.extent[stations.axes]).any(1)
        self.refuse(apart, "the station is not at these coordinates in the runs. Give one or the other")
        positions[cells] = own
        return stations.snapped(positions)

    def sensors(self, default: Instrument, positions: np.ndarray) -> tuple[Observation, np.ndarray]:
        """Each row's, with NaN for unknown noise; and which variables are given a noise by name or by default."""
        space, rows, reach = self.space, len(self), np.zeros_like(positions)
        noise, wanted = self._noise(default.noise)
        given = replace(default, noise=1.0).observation(space, rows)
        for axis, name in enumerate(space.domain.names):
            if f"{name}_end" in self:
                reach[:, axis] = np.nan_to_num(self.coordinate(name, False, f"{name}_end") - positions[:, axis])
        ends = into_domain(positions + reach, space.domain)
        lines = reach.any(1) & space.domain.contains(positions)
        space.domain.require_inside(ends[lines], [f"{label}, the line's end" for label in np.array(self.labels)[lines]])
        reach = np.where(
            space.domain.periodic,
            (reach + space.domain.extent / 2) % space.domain.extent - space.domain.extent / 2,
            ends - positions,
        ) * (reach != 0)
        radius = _first_given(self._column("radius"), np.where(reach.any(1), 0, given.radius))
        limit, bias = (
            _first_given(space.per_channel(self._by_variable(name)), each)
            for name, each in (("detection_limit", given.limit), ("bias", given.bias))
        )
        self.refuse((radius < 0) | (bias < 0).any(1), "a radius or a bias is negative")
        absolute, relative = space.per_channel(noise)
        sensors = replace(
            given, noise=absolute, relative=np.nan_to_num(relative), bias=bias, limit=limit, radius=radius, reach=reach
        )
        try:
            return checked(sensors, space), wanted
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def series_index(self, dim: str, values: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """Each row's index among the ``values`` along a folded dimension, fractional between two; 0 if not needed."""
        self.require_column([dim])
        index, cells, coords = np.zeros(len(self)), self.frame[dim].to_numpy(), self.space.coords
        if values.dtype.kind in "fiu" or is_time(xr.Variable(dim, values)):
            known = values.astype(float) if values.dtype.kind in "fiu" else to_numbers(values, coords[dim])
            given, order = self.coordinate(dim, needed), np.argsort(known)
            gaps = np.diff(known[order])
            nearest = order[np.searchsorted(known[order][:-1] + gaps / 2, np.nan_to_num(given))]
            # People round: a hundredth of the closest spacing still names one entry only.
            on_step = np.abs(known[nearest] - given) <= (1e-2 * gaps.min() if len(gaps) else 1e-5 * abs(known[0]))
            between = np.interp(given, known[order], order, -1, -1) if (np.abs(np.diff(order)) == 1).all() else -1
            index[needed] = np.where(on_step, nearest, between)[needed]
        else:
            names = {name: number for number, name in enumerate(values.astype(str).tolist())}
            index[needed] = [names.get(match_name(cell, names) or "", -1) for cell in cells[needed]]
        if (unknown := index < 0).any():
            listed = ", ".join(values[:3].astype(str)) + (f", ... {values.astype(str)[-1]}" if len(values) > 3 else "")
            self.refuse(unknown, f"{dim} is {str(cells[unknown.argmax()])!r}, but the runs have {dim} = {listed}")
        return index

    def coordinate(self, name: str, needed: np.ndarray | bool = True, column: str | None = None) -> np.ndarray:
        column = column or name
        if self.frame[column].dtype.kind == "f":
            values = self.numbers(column)
        else:
            parsed, cells = {"": np.nan}, self._with_zones(self.frame[column].tolist())
            for label, cell in zip(self.labels, cells):
                try:
                    parsed[cell] = parsed[cell] if cell in parsed else self.space.parse_coordinate(name, str(cell))
                except InputError as error:
                    raise InputError(f"{label}: {error}.") from None
            values = np.array([parsed[cell] for cell in cells], float)
        self.refuse(np.isnan(values) & needed, f"{column} has no value")
        return values

    def _with_zones(self, cells: list[str]) -> list[str]:
        """The USGS gives local times, with their zone in a column of its own."""
        if "tz_cd" not in self:
            return cells
        self.refuse(
            ~self.frame["tz_cd"].isin(_ZONES).to_numpy(), "tz_cd is not a known zone. Give times with an offset"
        )
        return [cell and f"{cell}{_ZONES[zone]:+03}:00" for cell, zone in zip(cells, self.frame["tz_cd"])]

    def _station_names(self) -> np.ndarray:
        """Empty where a row has none. A column such as ``name`` serves where there is nothing else to go by."""
        columns = [name for name in self._naming if name in self]
        if (
            self._stations
            and not columns
            and not any(self.space.domain.names[axis] in self for axis in self._stations.axes)
        ):
            columns = [name for name in self.frame.columns if name.lower() in _NAMING]
            self._naming += columns[:1]
        return np.array([unguarded(each) for each in self.frame[columns[0]]] if columns else [""] * len(self), object)

    def _split(self, name: str, cells: list[str]) -> dict[str, list[str]]:
        if name in self.space.slices and any(split_bound(cell)[1] for cell in cells):
            pairs = [split_bound(cell) for cell in cells]
            return {name: [each for each, _ in pairs], f"{name} side": [str(side) for _, side in pairs]}
        if name.startswith("noise") and any("%" in cell for cell in cells):
            return dict(zip((name, f"{name} %"), map(list, zip(*map(split_percent, cells)))))
        return {name: cells}

    def _column(self, name: str) -> np.ndarray:
        return self.numbers(name if name in sensor_columns(self.space) else "")

    def _by_variable(self, name: str) -> np.ndarray:
        """``NAME_VAR``, or else ``NAME``; ``(rows, variables)``."""
        return _first_given(
            np.stack([self._column(f"{name}_{each}") for each in self.space.slices], 1), self._column(name)[:, None]
        )

    def _noise(self, default: Noise | None) -> tuple[np.ndarray, np.ndarray]:
        names = ["noise", *(f"noise_{name}" for name in self.space.slices)]
        parts = np.stack([[self._column(name), np.nan_to_num(self.numbers(f"{name} %")) / 100] for name in names], -1)
        for name, own in zip(names, np.moveaxis(parts, -1, 0)):
            self.refuse((own < 0).any(0) | (own == 0).all(0), f"{name} must be a standard deviation above zero")
        for name in self.other_columns:
            if re.match(r"noise[_ ]", name, re.IGNORECASE):
                message = f"{self.path}: the column {name!r} is not used; noise is in {', '.join(names)}."
                warnings.warn(message, TrustWarning, stacklevel=2)
        noise = parts[..., 1:]
        fallback = np.full_like(noise, np.nan) if default is None else noise_by_variable(default, self.space, len(self))
        wanted = ~np.isnan(noise[0]) | ~np.isinf(fallback[0])
        for source in (parts[..., :1], fallback):
            noise = np.where(np.isnan(noise[0]), source, noise)
        return noise, wanted

    def _compare_units(self) -> None:
        attrs = {name: each.attrs for name, each in self.space.coords.items()}
        attrs |= {each.name: each.attrs for each in self.space.variables}
        for name, given in self.frame.attrs["units"].items():
            expected = str(attrs.get(name, {}).get("units", given))
            if _plain_units(given) != _plain_units(expected):
                message = (
                    f"{self.path}: {name} is headed {given!r}, but the runs have {expected!r}. Nothing is converted."
                )
                warnings.warn(message, TrustWarning, stacklevel=2)


def _plain_units(units: str) -> str:
    return re.sub(r"(°|deg(rees?)?)[ _]?(north|east|[NE]$)?", "°", units).replace(" ", "")


def _first_given(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), otherwise, values)


def guarded(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    return f"'{text}" if _FORMULA.match(text) and (text[0] == "'" or not is_numeral(text)) else text


def unguarded(text: str) -> str:
    return str(text).removeprefix("'") if _FORMULA.match(text) else str(text)
