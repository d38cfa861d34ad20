"""Write sites as tables."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fnc_lightning.core.domain import TIME_UNITS
from fnc_lightning.core.names import labels_of
from fnc_lightning.core.space import Space
from fnc_lightning.core.stations import Stations
from fnc_lightning.core.times import is_time
from fnc_lightning.core.wgs84 import is_rotated, plane_axes, to_wgs84
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.io.atomic import require_writable, write_text
from fnc_lightning.io.formulas import guarded
from fnc_lightning.io.geojson import write_points
from fnc_lightning.sensors.sites import Sites

__all__ = [
    "NO_VARIABLES",
    "check_output",
    "is_geojson",
    "place_texts",
    "sites_table",
    "write_geojson",
    "write_sites",
    "write_table",
]

NO_VARIABLES = "none"


def check_output(path: str | Path, sites_of: Space | None = None) -> None:
    """Refuse a result's file before the result is computed. If it is to hold sites, give the space that they are in."""
    require_writable(path)
    if sites_of is not None:
        _require_text(path)
        if is_geojson(path):
            _require_plane(path, sites_of)


def is_geojson(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".geojson"


def write_geojson(path: str | Path, table: pd.DataFrame, positions: np.ndarray, space: Space) -> None:
    """A point for each row. Where the runs do not say where on Earth they are, it keeps their own coordinates."""
    _require_plane(path, space)
    points = to_wgs84(space, positions)
    if points is None:
        axes = plane_axes(space)
        points = positions[:, axes]
        message = (
            f"{path} holds {'rotated ' * is_rotated(space)}{' and '.join(space.domain.names[axis] for axis in axes)}, "
            "where GeoJSON should have longitude and latitude. To get those, give the runs a CF grid mapping."
        )
        warn_all([message])
    times = {
        name: labels_of(table[name].to_numpy()) for name in table if is_time(xr.Variable("row", table[name].to_numpy()))
    }
    write_points(path, points, table.assign(**times).to_dict("records"))


def _require_plane(path: str | Path, space: Space) -> None:
    names = space.domain.names
    places = [name for name, units in zip(names, space.domain.units) if units != TIME_UNITS]
    if len(places) < 2:
        raise InputError(
            f"Cannot write {path}: GeoJSON needs two coordinates, and the runs have only {(places or names)[0]}."
        )


def _require_text(path: str | Path) -> None:
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"Cannot write {path}: sites are written as text. Name a .csv file, which spreadsheets open.")


def write_sites(path: str | Path, sites: Sites, space: Space) -> None:
    """Write a CSV file that ``read_sites`` reads back, given the noise again if all sites share it."""
    write_table(path, sites_table(sites, space))


def write_table(path: str | Path, table: pd.DataFrame) -> None:
    _require_text(path)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if Path(path).suffix.lower() == ".tsv" else ",", lineterminator="\n")
    writer.writerows([list(map(guarded, table.columns)), *zip(*(_cells(table[name].to_numpy()) for name in table))])
    write_text(path, text.getvalue())


def sites_table(sites: Sites, space: Space) -> pd.DataFrame:
    """It has one noise, limit and bias for each variable: in a series, those of its most precise entry."""
    sensors = sites.observation
    names = np.array(list(space.slices))
    columns = _with_names(_coordinates(sites.positions, space), sites.positions, space)
    columns |= {name: column for name, column in sites.extra.items() if name not in columns}
    if (sites.cost != 1).any():
        columns["cost"] = sites.cost
    best = np.stack([own.start + sensors.noise[:, own].argmin(1) for own in space.slices.values()], 1)
    noise, relative, limit, bias = (
        np.take_along_axis(each, best, 1) for each in (sensors.noise, sensors.relative, sensors.limit, sensors.bias)
    )
    read = np.isfinite(noise)
    if relative.any():
        noise = np.vectorize(lambda absolute, share: f"{absolute!r}+{100 * share:.12g}%", [object])(
            noise.astype(object), relative
        )
    if any(len(set(column[own])) > 1 for column, own in zip(noise.T, read.T)):
        columns |= _by_variable("noise", noise, read, space)
    columns |= _by_variable("detection_limit", limit, read, space) if np.isfinite(limit).any() else {}
    columns |= _by_variable("bias", bias, read, space) if bias.any() else {}
    columns |= {"radius": sensors.radius} if sensors.radius.any() else {}
    if sensors.reach.any():
        columns |= {f"{name}_end": each for name, each in _coordinates(sites.positions + sensors.reach, space).items()}
    if not read.all():
        columns["variables"] = ["+".join(names[row]) or NO_VARIABLES for row in read]
    return pd.DataFrame(columns)


def place_texts(positions: np.ndarray, space: Space) -> dict[str, Any]:
    """Columns that say where sensors are, for people to read."""
    return _with_names(space.coordinate_texts(positions), positions, space)


def _coordinates(positions: np.ndarray, space: Space) -> dict[str, Any]:
    return {
        name: space.coordinate_values(name, each)
        for name, each in zip(space.domain.names, space.as_stored(positions).T)
    }


def _with_names(columns: Mapping[str, Any], positions: np.ndarray, space: Space) -> dict[str, Any]:
    if (stations := Stations.of(space)) is None:
        return dict(columns)
    return {name: each for name, each in columns.items() if name != stations.dim} | {
        stations.column: stations.names(positions)
    }


def _by_variable(name: str, values: np.ndarray, read: np.ndarray, space: Space) -> dict[str, np.ndarray]:
    """One column where each row's variables agree."""
    values = np.where(read, values, "" if values.dtype == object else np.nan)
    first = np.take_along_axis(values, read.argmax(1)[:, None], 1)
    if (values == first)[read].all():
        return {name: first[:, 0]}
    return {f"{name}_{variable}": column for variable, column in zip(space.slices, values.T)}


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, unit="auto").tolist()
    if values.dtype.kind in "fiu":
        return [repr(float(value)) if np.isfinite(value) else "" for value in values]
    return [guarded(str(value)) for value in values]
