"""Turn long tables, with a row for each point of each run, into arrays."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from fnc_lightning.core.space import POINT
from fnc_lightning.core.stations import numbers_are_names
from fnc_lightning.errors import InputError
from fnc_lightning.io.headings import match_name
from fnc_lightning.io.numerals import is_missing, is_numeral
from fnc_lightning.io.runs.limits import require_within
from fnc_lightning.io.runs.request import RUN_NAMES, Part, Request, listed, reading, require_names
from fnc_lightning.io.runs.schema import AXIS_NAMES
from fnc_lightning.io.runs.table_units import align_units, in_one_unit, unit_columns
from fnc_lightning.io.runs.windows import CASE, WINDOW, refuse_windows, rows_by_case
from fnc_lightning.io.tables import read_table

__all__ = ["TABLE_SUFFIXES", "open_tables"]

_NEVER_MESHES = ("station", "site", "well", "junction", "bus")
_STATIONS = ("station", "site", "well", "junction", "node", "name", "bus")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".rdb", ".xlsx")


def open_tables(kinds: dict[Path, str], request: Request) -> list[Part]:
    """Each file as variables on ``(run, point)``, padded with NaN. A run does not span files."""
    if request.weights:
        raise InputError(f"{next(iter(kinds))} is a table, which cannot give --weights. Save the runs as NetCDF")
    known = [
        *request.variables,
        *request.coordinates,
        *request.stacked,
        *filter(None, (request.run_dim, request.series_dim)),
    ]
    sought = known + [name for name in (*RUN_NAMES, *AXIS_NAMES, *_STATIONS, WINDOW) if not match_name(name, known)]
    sought += [name for name in unit_columns(request) if not match_name(name, sought)]
    tables = {str(path): _read(path, kind, sought, request) for path, kind in kinds.items()}
    others = tuple(next(iter(tables.values())).attrs["columns"])
    windows = dict.fromkeys(tables, 1)
    cases = [name for name in (CASE, *RUN_NAMES) if all({name, WINDOW} <= set(each) for each in tables.values())]
    if request.windowed and cases and WINDOW not in (*request.variables, *request.coordinates):
        request = replace(request, run_dim=f"{cases[0]}_and_{WINDOW}", stacked=(cases[0], WINDOW))
        for name, table in tables.items():
            tables[name], windows[name] = rows_by_case(name, table, cases[0])
    for name, table in tables.items() if request.stacked else ():
        require_names(name, request.stacked, table.columns, "column")
        table[request.run_dim] = table.groupby(list(request.stacked), sort=False).ngroup()
    first_name, first = next(iter(tables.items()))
    refuse_windows(first_name, list(first.columns), request)
    run = _run_column(first_name, first, request, len(tables) > 1)
    if run not in first.columns:
        tables = {name: table.assign(**{run: number}) for number, (name, table) in enumerate(tables.items())}
    station = _station_column(first, request, run)
    coordinates = _coordinate_columns(first_name, first, request, run, station)
    series = [request.series_dim] if request.series_dim else []
    keys = [run, *filter(None, [station]), *coordinates]
    for name, table in tables.items():
        tables[name] = _checked(name, in_one_unit(name, table, request), keys + series, coordinates, request)
    align_units(tables, [*coordinates, *series])

    def constant(name: str, within: list[str]) -> bool:
        return not any((table.groupby(within)[name].nunique() > 1).any() for table in tables.values())

    # A column such as z = 0 in the export of a flat mesh is no axis.
    varying = [
        name
        for name in coordinates
        if len({end for table in tables.values() for end in (table[name].min(), table[name].max())}) > 1
    ]
    coordinates = varying or coordinates
    scalars = [name for name in request.inputs if constant(name, [run])]
    timeless = [name for name in request.parameter if not series or constant(name, keys)]
    steps = {dim: _steps(pd.concat([table[dim] for table in tables.values()])) for dim in series}
    names = None
    if station and all(constant(name, [station]) for name in coordinates):
        names = (
            pd.concat([table[[station, *coordinates]] for table in tables.values()])
            .drop_duplicates(station)
            .set_index(station)
        )
    parts = []
    for name, table in tables.items():
        dims = dict.fromkeys(request.variables, (POINT, *series))
        dims |= dict.fromkeys((*coordinates, *timeless), (POINT,)) | dict.fromkeys(scalars, ())
        dataset = _to_dataset(name, table, run, coordinates, steps, dims, names)
        parts.append(Part(name, dataset, run, others, windows[name]))
    return parts


def _read(path: Path, kind: str, sought: list[str], request: Request) -> pd.DataFrame:
    with reading(str(path)):
        if kind == "parquet":
            import pyarrow.parquet as pq

            file = pq.ParquetFile(path)
            require_within(str(path), "rows", file.metadata.num_rows)
            names = _matched(file.schema_arrow.names, sought, request)
            table = file.read(columns=list(names)).to_pandas(ignore_metadata=True).rename(columns=names)
            table.attrs["columns"] = [names.get(name, name) for name in file.schema_arrow.names]
        else:
            table = read_table(path, sought, needed=(*request.variables, *request.coordinates))
            require_within(str(path), "rows", len(table))
    require_names(str(path), request.variables, table.columns, "column")
    if table.empty:
        raise InputError(f"{path} holds no runs")
    return table


def _matched(columns: list[str], sought: list[str], request: Request) -> dict[str, str]:
    """The columns worth reading, and their names; all of them where a message may have to list them."""
    names = {column: name for column in columns if (name := match_name(column, sought))}
    complete = {*request.variables, *request.coordinates} <= set(names.values())
    unambiguous = len(set(names.values())) == len(names)
    return names if complete and unambiguous else {column: column for column in columns}


def _run_column(source: str, table: pd.DataFrame, request: Request, several: bool) -> str:
    """The column that tells runs apart. Where each of several files is one run, the tables lack it."""
    names = [request.run_dim] if request.run_dim else [name for name in RUN_NAMES if name not in request.variables]
    found = next((name for name in names if name in table.columns), None)
    if found is None and not several:
        raise InputError(
            f"{source} has no column {names[0]!r}; name the column that tells runs apart with --run-dim. "
            f"It has: {listed(table.columns)}"
        )
    return found or names[0]


def _station_column(table: pd.DataFrame, request: Request, run: str) -> str | None:
    """One that names every row's place, in text or in whole numbers that are no position."""
    taken = (*request.variables, *request.stacked, run, request.series_dim)
    columns = [
        name for name in dict.fromkeys((*_STATIONS, *request.coordinates)) if name in table and name not in taken
    ]
    for name in columns:
        if name not in request.coordinates and table[name].dtype.kind == "O" and table[name].fillna("").ne("").all():
            return name
    positions = request.coordinates or [name for name in table if name.lower() in AXIS_NAMES and name not in taken]
    for name in columns:
        numbers = xr.Variable(POINT, table[name].to_numpy(), {"units": table.attrs.get("units", {}).get(name, "")})
        # Beside coordinates, they may only count the nodes of a mesh.
        if numbers_are_names(name, numbers) and (set(positions) <= {name} or name in _NEVER_MESHES):
            return name
    return None


def _coordinate_columns(source: str, table: pd.DataFrame, request: Request, run: str, station: str | None) -> list[str]:
    evident = [str(name) for name in table.columns if str(name).lower() in AXIS_NAMES]
    taken = (*request.variables, run, request.series_dim, *request.stacked, station)
    names = [name for name in request.coordinates or evident if name not in taken]
    if not names and not station:
        raise InputError(f"{source}: name the columns that give each row's position with --coordinates")
    return names


def _checked(
    source: str, table: pd.DataFrame, keys: list[str], coordinates: list[str], request: Request
) -> pd.DataFrame:
    """The needed columns as numbers or dates, with one row for each value of ``keys``."""
    require_names(source, keys, table.columns, "column")
    units = table.attrs.get("units", {})
    table = table[[*keys, *request.variables]].copy()

    def where(row: object) -> str:
        return f"{source}, line {row}" if table.index.name == "line" else f"{source}, row {row}"

    for name in table.columns:
        if table[name].dtype.kind == "M":
            table[name] = pd.to_datetime(table[name], utc=True).dt.tz_localize(None)
        elif name in (*coordinates, request.series_dim, *request.variables) and table[name].dtype.kind not in "iufm":
            table[name] = _converted(table[name], may_be_dates=name in keys)
        if name in keys and (empty := table[name].isna() | table[name].eq("")).any():
            raise InputError(f"{where(empty.idxmax())}: {name} is empty")
        if name in coordinates and table[name].dtype.kind == "f" and (infinite := np.isinf(table[name])).any():
            raise InputError(f"{where(infinite.idxmax())}: {name} is infinite")
        if name in (*coordinates, *request.variables) and table[name].dtype.kind == "O":
            cells = table[name].dropna().astype(str)
            if name in request.inputs and not any(map(is_numeral, cells.unique())):  # A category.
                table[name] = table[name].mask(cells.map(is_missing).reindex(table.index, fill_value=True))
                continue
            row, cell = next((each for each in cells.items() if _is_word(each[1])), (cells.index[0], cells.iloc[0]))
            raise InputError(f"{where(row)}: {name} is {cell[:60]!r}, which is not a number")
    if table.duplicated(keys).any():
        table = table.drop_duplicates()
        if (repeated := table.duplicated(keys)).any():
            raise InputError(
                f"{where(repeated.idxmax())}: an earlier row has the same {', '.join(keys)} but other values. "
                "If another column tells them apart, add it to --coordinates"
            )
    table.attrs["units"] = units
    return table


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_numeral(cell)


def _converted(column: pd.Series, may_be_dates: bool) -> pd.Series:
    """Numbers or ISO dates if all the cells are; otherwise the column as it is."""
    try:
        return pd.to_numeric(column.astype(object)).astype(np.float64)
    except (ValueError, TypeError):
        if not may_be_dates:
            return column
    try:
        return pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
    except (ValueError, TypeError):
        return column


def _steps(column: pd.Series) -> pd.Index:
    steps = pd.Index(column.unique())
    return steps if steps.dtype.kind == "O" else steps.sort_values()


def _to_dataset(
    source: str,
    table: pd.DataFrame,
    run: str,
    coordinates: list[str],
    steps: dict[str, pd.Index],
    dims: dict[str, tuple[str, ...]],
    stations: pd.DataFrame | None,
) -> xr.Dataset:
    """Scatter each column named in ``dims`` over the run dimension and those dimensions.

    Where ``stations`` gives each name's coordinates, they are the points.
    """
    runs, run_ids = pd.factorize(table[run])
    # Groups are numbered in order, so those of one run are consecutive.
    if stations is None:
        groups = table.groupby([runs, *coordinates]).ngroup()
        points = (groups - groups.groupby(runs).transform("min")).to_numpy()
    else:
        points = stations.index.get_indexer(table[stations.index.name])
    indices = {run: runs, POINT: points} | {dim: index.get_indexer(table[dim]) for dim, index in steps.items()}
    sizes = {run: len(run_ids), POINT: int(points.max()) + 1 if stations is None else len(stations)} | {
        dim: len(index) for dim, index in steps.items()
    }
    labels = {run: np.asarray(run_ids)} | {dim: np.asarray(index) for dim, index in steps.items()}
    require_within(source, "padded cells", int(np.prod(list(sizes.values()), dtype=object)))

    variables = {}
    for name, own_dims in dims.items():
        all_dims = (run, *own_dims)
        present = table[name].notna().to_numpy()
        cells = table[name][present].to_numpy()
        is_date = cells.dtype.kind in "mM"
        dtype = cells.dtype if is_date or cells.dtype == object else np.result_type(cells.dtype, np.float32)
        array = np.full([sizes[dim] for dim in all_dims], "NaT" if is_date else np.nan, dtype)
        array[tuple(indices[dim][present] for dim in all_dims)] = cells
        units = table.attrs["units"].get(name)
        variables[name] = xr.Variable(all_dims, array, {"units": units} if units else {})
    dataset = xr.Dataset(variables, labels).set_coords(coordinates)
    if stations is None:
        return dataset
    placed = {name: (POINT, stations[name].to_numpy(), dataset[name].attrs) for name in coordinates}
    return dataset.assign_coords(
        placed | {POINT: stations.index.to_numpy(str if stations.index.dtype.kind == "O" else None)}
    ).rename({POINT: stations.index.name})
