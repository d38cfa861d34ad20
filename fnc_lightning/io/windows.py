"""Which rows of a file of readings are one window, and the conditions in each."""

import numpy as np
import pandas as pd

from fnc_lightning.errors import warn_all
from fnc_lightning.io.columns import numbered
from fnc_lightning.io.other_columns import TIME_COLUMN, ZONE_COLUMN
from fnc_lightning.io.sensor_table import SensorTable

__all__ = ["find_windows"]


def find_windows(
    table: SensorTable, cases: np.ndarray, probes: np.ndarray, conditions: np.ndarray, has_column: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's window, numbered through the file in order of first appearance; and its name, if it has one.

    Args:
        table: The rows.
        cases: Each one's case, as a number.
        probes: The same number for rows that read the same thing.
        conditions: ``(rows, channels)``.
        has_column: Whether a column ``window`` names them.
    """
    if has_column:
        names = _with_zones(table, table.group_names("window", cases))
        return _checked(table, numbered([cases, names]), probes), names
    repeated = pd.DataFrame({"case": cases, "probe": probes}).duplicated().to_numpy()
    changing = _varies(conditions, cases)
    clocks = [name for name in table.others_like(TIME_COLUMN) if (table.texts(name) != "").any()]
    if clocks and (repeated.any() or changing.any()):
        names = _with_zones(table, np.array([" ".join(each) for each in zip(*map(table.texts, clocks))], object))
        windows = numbered([cases, names])
        if (table.wide and not table.is_timed) or (conditions.shape[1] and windows.max() > cases.max()):
            for name in clocks:
                table.refuse(table.texts(name) == "", f"{name} is empty")
            if table.is_timed:
                table.used.update(clocks)
            return _checked(table, windows, probes), names
        if _varies(windows[:, None].astype(float), numbered([cases, probes])).any():
            message = (
                f"{table.labels[repeated.argmax()]}: this sensor is read again at another {' and '.join(clocks)}, but "
                "all of a case's rows are taken for one snapshot. If the field changes between them, name each "
                "snapshot in a column 'window'."
            )
            warn_all([message])
            return cases, None
    if table.wide and (repeated.any() or (changing.any() and not table.is_timed)):
        return numbered([table.frame.index.to_numpy()]), None
    if changing.any():
        message = (
            f"{table.labels[changing.argmax()]}: the conditions change here, and there is no column 'window'. "
            "Rows with the same conditions are taken for one window."
        )
        warn_all([message])
        return numbered([cases, *conditions.T]), None
    return cases, None


def _varies(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The rows with a value that differs from the first in their group."""
    if not values.size:
        return np.zeros(len(values), bool)
    first = pd.DataFrame(values).groupby(groups).transform("first").to_numpy()
    return (np.abs(values - first) > 0).any(1)


def _with_zones(table: SensorTable, names: np.ndarray) -> np.ndarray:
    """A local time comes twice when the clocks go back, and only its zone tells the two apart."""
    for column in table.others_like(ZONE_COLUMN)[:1]:
        zoned = (names + " " + table.texts(column)).astype(object)
        if len(set(zoned)) > len(set(names)) and (table.texts(column) != "").all():
            return zoned
    return names


def _checked(table: SensorTable, windows: np.ndarray, probes: np.ndarray) -> np.ndarray:
    if table.wide and (repeated := pd.DataFrame({"window": windows, "probe": probes}).duplicated().to_numpy()).any():
        warn_all([f"{table.labels[repeated.argmax()]}: an earlier line has the same window. Both are read as one."])
    return windows
