"""Turn the rows of a file of readings into sensors and their values."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fnc_lightning.io.columns import numbered
from fnc_lightning.io.remarks import UNDETECTED, remarked_sides
from fnc_lightning.io.sensor_columns import SensorColumns, require_noise, require_size
from fnc_lightning.io.sensor_table import SensorTable
from fnc_lightning.sensors.instrument import Instrument
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites

__all__ = ["ReadingRows"]


class ReadingRows:
    """What each row says, in the runs' units. The columns that are ``taken`` describe no sensor.

    Attributes:
        places: The same number for rows at the same position and with the same footprint.
        probes: The same number for rows that also read the same entries there.
    """

    def __init__(self, table: SensorTable, instrument: Instrument, taken: tuple[str, ...] = ()) -> None:
        self._table = table
        self._space = space = table.space
        self._firsts = [own.start for own in space.slices.values()]
        self._positions = table.positions()
        names = list(space.slices)
        require_size(table, len(table) // max(space.channels // len(names), 1))
        space.domain.require_inside(self._positions, table.labels)

        written = np.stack([table.numbers(name) for name in names], 1)
        sides = np.nan_to_num(np.stack([table.numbers(f"{name} side") for name in names], 1))
        remarked = remarked_sides(table, names, ~np.isnan(written) | (sides != 0))
        table.refuse((sides * remarked < 0).any(1), "the value and the remark beside it give opposite bounds")
        sides = np.where(sides != 0, sides, remarked)
        self._read = ~np.isnan(written) | (sides < 0)
        columns = SensorColumns(table, self._read, taken)
        self._sensors = columns.sensors(instrument, self._positions)[0]
        require_noise(table, np.isnan(self._sensors.noise[:, self._firsts]) & self._read)
        self._values = self._with_limits(written, sides, columns)
        self._sides = np.sign(sides) * self._read

        self._channels, self._phases = self._find_channels()
        self.places = numbered([*self._positions.T, self._sensors.radius, *self._sensors.reach.T])
        self.probes = numbered([self.places, *np.where(self._read, self._channels, -1).T])

    def snapshots(self, groups: np.ndarray, ranks: np.ndarray | None = None) -> list[Readings]:
        """One for each of the numbers in ``groups``, from 0. Its sensors come by their rows' ``ranks``, or in order."""
        sensors = np.arange(len(self._table))
        if self._space.series:
            # Rows at one position are one sensor, until an entry of the series comes up again.
            repeat = pd.Series(groups).groupby([groups, self.probes]).cumcount().to_numpy()
            sensors = numbered([groups, self.places, repeat])
        first_rows = np.unique(sensors, return_index=True)[1]
        require_size(self._table, len(first_rows))
        whole = self._readings(sensors, first_rows)
        order = np.lexsort((first_rows if ranks is None else ranks[first_rows], groups[first_rows]))
        return [whole.select(members) for members in np.split(order, np.bincount(groups[first_rows]).cumsum()[:-1])]

    def _with_limits(self, written: np.ndarray, sides: np.ndarray, columns: SensorColumns) -> np.ndarray:
        """Converted, and with its limit for what was not detected. Laboratories put 0 or half the limit there."""
        values = np.stack([convert(own) for convert, own in zip(columns.conversions.values(), written.T)], 1)
        stated = columns.by_variable("detection_limit")
        undetected = sides == UNDETECTED
        values = np.where(undetected & ~np.isnan(stated), stated, values)
        lacking = (sides < 0) & np.isnan(written) | undetected & (written == 0)
        values = np.where(lacking, self._sensors.limit[:, self._firsts], values)
        for name, rows in zip(self._space.slices, np.isinf(values).T):
            cause = (
                f"{name} was not detected, but the limit is not known. Write such as <0.05, or give --detection-limit"
            )
            self._table.refuse(rows, cause)
        return values

    def _find_channels(self) -> tuple[np.ndarray, np.ndarray]:
        """The channel of each value, and how far it is towards the next step; ``(rows, variables)``."""
        space = self._space
        indices = {}
        for dim, entries in space.series.items():
            needed = np.asarray(self._read[:, [dim in variable.folded for variable in space.variables]].any(axis=1))
            indices[dim] = self._table.series_index(dim, entries, needed) if needed.any() else np.zeros(len(needed))
        channels = np.zeros(self._read.shape, int)
        phases = np.zeros(self._read.shape)
        for column, phase, variable in zip(channels.T, phases.T, space.variables):
            for dim in variable.folded:
                column[:] = column * space.sizes[dim] + indices[dim].astype(int)
                phase += indices[dim] % 1
            column += space.slices[variable.name].start
        return channels, phases

    def _readings(self, sensors: np.ndarray, first_rows: np.ndarray) -> Readings:
        """Of all the file's sensors, given each row's."""
        space = self._space
        read = self._read
        values = self._values
        rows = self._sensors

        def by_sensor(by_row: np.ndarray, unread: float) -> np.ndarray:
            gathered = np.full((len(first_rows), space.channels), unread)
            gathered[sensors[np.nonzero(read)[0]], self._channels[read]] = by_row[read]
            return gathered

        sensor_values = by_sensor(values, np.nan)
        for name, differs in zip(space.slices, (read & (sensor_values[sensors[:, None], self._channels] != values)).T):
            self._table.refuse(differs, f"a later row gives this sensor another value of {name}")
        observation = replace(
            rows.select(first_rows),
            noise=by_sensor(rows.noise[:, self._firsts], np.inf),
            relative=by_sensor(rows.relative[:, self._firsts], 0.0),
            bias=by_sensor(rows.bias[:, self._firsts], 0.0),
            limit=by_sensor(np.maximum(rows.limit[:, self._firsts], -_shared_bound(-values, -self._sides)), -np.inf),
            saturation=by_sensor(np.broadcast_to(_shared_bound(values, self._sides), values.shape), np.inf),
            phase=by_sensor(self._phases, 0.0),
        )
        sites = Sites(self._positions[first_rows], observation, np.ones(len(first_rows)), {})
        labels = tuple(self._table.labels[row] for row in first_rows)
        return Readings.bounded(space, sites, sensor_values, by_sensor(self._sides, 0.0), labels)


def _shared_bound(values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """For each variable, the one value that all cells such as ``>100`` give and no number reaches; else infinity.

    It changes no posterior to know that the other readings could have been censored too, and cases then share a layout.
    """
    bound = np.where(sides > 0, values, np.inf).min(0)
    consistent = np.where(sides > 0, values == bound, ~(values >= bound)).all(0)
    return np.where(consistent, bound, np.inf)
