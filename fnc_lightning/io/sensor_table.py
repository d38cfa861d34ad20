"""Where the rows of a file of readings, sites or positions are, in space and along a series."""

import re
from collections.abc import Collection, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np
import xarray as xr

from fnc_lightning.core.domain import TIME_UNITS
from fnc_lightning.core.geography import into_domain
from fnc_lightning.core.space import Space
from fnc_lightning.core.stations import Stations, may_be_names
from fnc_lightning.core.times import is_time, to_numbers
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.io.columns import Columns
from fnc_lightning.io.headings import Names
from fnc_lightning.io.numerals import NOT_DETECTED, is_numeral
from fnc_lightning.io.other_columns import NAMING_COLUMN, ZONE_COLUMN
from fnc_lightning.io.remarks import UNDETECTED
from fnc_lightning.io.tables import read_table
from fnc_lightning.io.wide_tables import long_form, station_headings
from fnc_lightning.io.zones import find_zone, with_offset
from fnc_lightning.sensors.noise import split_percent
from fnc_lightning.sensors.readings import split_bound

__all__ = ["MAX_SENSOR_ROWS", "SensorTable"]

MAX_SENSOR_ROWS = 2_000_000
_MISPLACED = 0.01  # Of the domain's size: beyond rounding, or a surveyor's correction.
_CLOCK = re.compile(r"\d\d?:\d\d(:[\d.]+)?")
_NO_ZONE = re.compile(r"TS|.*(yy|hh|iso).*", re.IGNORECASE)  # What else brackets beside a time hold: its format.


class SensorTable(Columns):
    """A table with a column per coordinate or a station's name.

    Args:
        path: The file.
        space: What it is about.
        numbers: Optional columns of numbers. A variable's may be such as ``<0.05``, and a noise's such as ``5%``.
        texts: Optional columns of text.
        series: Optional columns that name an entry along one of the space's folded dimensions.
        wide: Whether each station has a column, in place of rows. It is read as if it had the rows.
    """

    def __init__(
        self,
        path: str | Path,
        space: Space,
        numbers: Sequence[str] = (),
        texts: Sequence[str] = (),
        series: Collection[str] = (),
        wide: bool = False,
    ) -> None:
        self.space = space
        self.wide = wide
        self._stations = stations = Stations.of(space)
        self._naming = list(dict.fromkeys([stations.column, stations.dim])) if stations else []
        axes = [name for name in (*space.domain.names, *series) if name not in self._naming]
        timed = [name for name in axes if name in space.coords and space.coords[name].dtype.kind not in "fiu"]
        texts = [*self._naming, *texts, *timed, *(f"{name}_end" for name in timed)]
        known = [*axes, *numbers, *(f"{dim}_end" for dim in series), *texts]
        names = stations.all_names if stations else []
        described = [name for name in ("noise", "detection_limit", "bias") if name in numbers]
        headings = station_headings(names, list(space.slices), described) if wide else {}
        self._headings = {heading: meaning for heading, meaning in headings.items() if heading not in known}
        numeric = [*(name for name in known if name not in texts), *self._headings]
        frame = read_table(path, [*known, *self._headings], numeric, MAX_SENSOR_ROWS, split=self._split, kept=names)
        if wide:
            units = {each.name: str(each.attrs.get("units", "")) for each in space.variables}
            frame = long_form(path, frame, self._headings, self._naming[0], units)
        super().__init__(path, frame, known)
        self._zone_column = next(iter(self.others_like(ZONE_COLUMN)), None)
        self._date_column = next(iter(self.others_like("date")), None)

    @property
    def is_timed(self) -> bool:
        """Whether the runs have times of their own, as a series or as a position."""
        return (
            any(each.dtype.kind not in "SU" for each in self.space.series.values())
            or TIME_UNITS in self.space.domain.units
        )

    def positions(self) -> np.ndarray:
        """``(rows, dims)``, not yet checked against the domain."""
        domain = self.space.domain
        stations = self._stations
        names = self._station_names()
        named = names != ""
        positions = np.full((len(self), domain.dims), np.nan)
        for axis, name in enumerate(domain.names):
            implied = stations is not None and axis in stations.axes
            if name in self and name not in self._naming:
                positions[:, axis] = self.coordinate(name, ~named if implied else True)
                self._warn_between_names(name, positions[:, axis])
            elif implied:
                self.require_column(list(dict.fromkeys([name, *self._naming])))
                self.refuse(~named, f"{next(each for each in self._naming if each in self)} has no value")
            else:
                self.require_column([name])
        positions = into_domain(positions, domain)
        if stations is None:
            return positions
        cells = np.ix_(named, stations.axes)
        own = stations.positions(names[named].tolist(), np.array(self.labels, object)[named].tolist())
        apart = np.zeros(len(self), bool)
        apart[named] = (np.abs(positions[cells] - own) > _MISPLACED * domain.extent[stations.axes]).any(1)
        self.refuse(apart, "the station is not at these coordinates in the runs. Give one or the other")
        positions[cells] = own
        positions[~named] = stations.snapped(positions[~named])
        return positions

    def series_index(self, dim: str, values: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """Each row's index among the ``values`` along a folded dimension, fractional between two; 0 if not needed."""
        self.require_column([dim])
        index = np.zeros(len(self))
        cells = self.frame[dim].to_numpy()
        if values.dtype.kind in "fiu" or is_time(xr.Variable(dim, values)):
            known = values.astype(float) if values.dtype.kind in "fiu" else to_numbers(values, self.space.coords[dim])
            order = np.argsort(known)
            gaps = np.diff(known[order])
            given = self._middles(dim, needed, gaps.min() if len(gaps) else 0.0)
            nearest = order[np.searchsorted(known[order][:-1] + gaps / 2, np.nan_to_num(given))]
            # People round: a hundredth of the closest spacing still names one entry only.
            on_step = np.abs(known[nearest] - given) <= (1e-2 * gaps.min() if len(gaps) else 1e-5 * abs(known[0]))
            between = np.interp(given, known[order], order, -1, -1) if (np.abs(np.diff(order)) == 1).all() else -1
            index[needed] = np.where(on_step, nearest, between)[needed]
        else:
            numbers = {name: number for number, name in enumerate(values.astype(str).tolist())}
            entries = Names(numbers)
            index[needed] = [numbers.get(entries.match(cell) or "", -1) for cell in cells[needed]]
        listed = ", ".join(values[:3].astype(str)) + (f", ... {values.astype(str)[-1]}" if len(values) > 3 else "")
        self.refuse(index < 0, lambda row: f"{dim} is {str(cells[row])!r}, but the runs have {dim} = {listed}")
        return index

    def coordinate(self, name: str, needed: np.ndarray | bool = True, column: str | None = None) -> np.ndarray:
        """Positions along ``name`` in the runs' units, from the column of that name or from another."""
        column = column or name
        like = self.space.coords.get(name, xr.Variable((), 0.0))
        is_numbers = self.frame[column].dtype.kind == "f"
        values = self.numbers(column) if is_numbers else self._times(name, column)
        if is_numbers or all(is_numeral(cell) or not cell for cell in self.frame[column].unique()):
            wanted = str(like.encoding.get("units", like.attrs.get("units", ""))).partition(" since ")[0]
            # An end with no units of its own has those of its start.
            described = column if self.heading_units(column) else name
            values = self.conversions(described, wanted, ~np.isnan(values))(values)
        self.refuse(np.isnan(values) & needed, f"{column} has no value")
        return values

    def _middles(self, dim: str, needed: np.ndarray, step: float) -> np.ndarray:
        """Of the periods that samples were taken over, or else the moments at which they were."""
        starts = self.coordinate(dim, needed)
        column = f"{dim}_end"
        if column not in self:
            return starts
        lengths = np.where(needed, np.nan_to_num(self.coordinate(dim, False, column) - starts), 0)
        self.refuse(lengths < 0, f"{column} is before {dim}")
        if (long := lengths > 1.01 * step).any():
            message = (
                f"{self.labels[long.argmax()]}: {column} makes this a mean over several steps of the runs, but it is "
                f"read as the value in the middle of that period. Rows like it: {long.sum()}."
            )
            warn_all([message])
        return starts + lengths / 2

    def _times(self, name: str, column: str) -> np.ndarray:
        cells = self.texts(column).tolist()
        if self._date_column and any(map(_CLOCK.fullmatch, cells)):
            self.used.add(self._date_column)
            cells = [cell and f"{date} {cell}" for date, cell in zip(self.texts(self._date_column), cells)]
        has_dates = name in self.space.coords and self.space.coords[name].dtype.kind != "m"
        zones = self._zones(name, column) if has_dates and not all(map(is_numeral, filter(None, cells))) else None
        keys: list[tuple[str, str | None]] = list(zip_longest(cells, zones or []))
        parsed: dict[tuple[str, str | None], float] = {}
        for label, (cell, zone) in zip(self.labels, keys):
            if (cell, zone) in parsed:
                continue
            try:
                text = cell if zone is None or not cell else with_offset(cell, zone)
                parsed[cell, zone] = self.space.parse_coordinate(name, text) if cell else np.nan
            except InputError as error:
                raise InputError(f"{label}: {error}.") from None
        return np.array([parsed[key] for key in keys], float)

    def _zones(self, name: str, column: str) -> list[str] | None:
        """Each row's, from a column of zones or from the heading."""
        if self._zone_column and (zones := self.texts(self._zone_column)).any():
            self.used.add(self._zone_column)
            return zones.tolist()
        heading = self.heading_units(column) or self.heading_units(name)
        if find_zone(heading):
            return [heading] * len(self)
        if heading and not _NO_ZONE.fullmatch(heading) and column == name:
            warn_all([f"{self.path}: {name} is headed {heading!r}, which is not a known zone. It is read as UTC."])
        return None

    def _warn_between_names(self, name: str, given: np.ndarray) -> None:
        if name not in self.space.coords or not may_be_names(name, self.space.coords[name]):
            return
        if (between := np.isfinite(given) & ~np.isin(given, self.space.coords[name].values)).any():
            row = between.argmax()
            message = (
                f"{self.labels[row]}: the runs have no {name} {given[row]:g}, so it is taken for a position between "
                f"two others. If it is one, give {name} units in the runs; if {name} holds names, save them as text."
            )
            warn_all([message])

    def _station_names(self) -> np.ndarray:
        """Empty where a row has none. A column such as ``name`` serves where there is nothing else to go by."""
        columns = [name for name in self._naming if name in self]
        names = self.space.domain.names
        if self._stations and not columns and not any(names[axis] in self for axis in self._stations.axes):
            columns = self.others_like(NAMING_COLUMN)[:1]
            self._naming += columns
            self.used.update(columns)
        return self.texts(columns[0]) if columns else np.full(len(self), "", object)

    def _split(self, heading: str, cells: list[str]) -> dict[str, list[str]]:
        name = self._headings[heading][1] if heading in self._headings else heading
        distinct = set(cells)
        if name is None or name in self.space.slices:
            bounds = {
                cell: ("", UNDETECTED) if NOT_DETECTED.fullmatch(cell) else split_bound(cell) for cell in distinct
            }
            if any(side for _, side in bounds.values()):
                return {
                    heading: [bounds[cell][0] if bounds[cell][1] else cell for cell in cells],
                    f"{heading} side": [str(bounds[cell][1]) for cell in cells],
                }
        elif name.startswith("noise") and any("%" in cell for cell in distinct):
            return dict(zip((heading, f"{heading} %"), map(list, zip(*map(split_percent, cells)))))
        return {heading: cells}
