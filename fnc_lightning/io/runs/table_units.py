"""Units in long tables of runs: in a column beside the values, and differing between files."""

import pandas as pd

from fnc_lightning.core.units import UnitError, conversion
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.request import Request

__all__ = ["align_units", "in_one_unit", "unit_columns"]

_HEADINGS = ("unit", "units")


def unit_columns(request: Request) -> dict[str, str]:
    """The headings that they may have, and the variable that each would describe."""
    own = {f"{name}_{heading}": name for name in request.variables for heading in _HEADINGS}
    shared = dict.fromkeys(_HEADINGS, request.solution[0]) if len(request.solution) == 1 else {}
    taken = (*request.variables, *request.coordinates, *request.stacked, request.run_dim, request.series_dim)
    return {column: name for column, name in (shared | own).items() if column not in taken}


def in_one_unit(source: str, table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """With each variable in the units of its heading, or of its first row."""
    units = dict(table.attrs.get("units", {}))
    for column, name in unit_columns(request).items():
        if column not in table or table[column].dtype.kind != "O" or table[name].dtype.kind not in "iuf":
            continue
        values = table[name].astype(float)
        for unit in filter(None, table[column].dropna().unique()):
            rows = table[column] == unit
            try:
                values[rows] = conversion(unit, units.setdefault(name, unit))(values[rows])
            except UnitError as error:
                raise InputError(
                    f"{source}: {column} gives {name} both {units[name]} and {unit}, but {error}. "
                    "If the column holds no units, rename it"
                ) from None
        table = table.assign(**{name: values})
    table.attrs["units"] = units
    return table


def align_units(tables: dict[str, pd.DataFrame], coordinates: list[str]) -> None:
    """Convert coordinates to the units of the first table that gives any, so that rows at one place match."""
    for name in coordinates:
        wanted = ""
        for source, table in tables.items():
            given = table.attrs["units"].get(name, "")
            wanted = wanted or given
            if given in ("", wanted) or table[name].dtype.kind not in "iuf":
                continue
            try:
                converted = conversion(given, wanted)(table[name].astype(float))
            except UnitError as error:
                raise InputError(f"{source}: {name} is in {given}, but in {wanted} in other files: {error}") from None
            table[name] = converted.map({value: float(f"{value:.12g}") for value in converted.unique()})
            table.attrs["units"][name] = wanted
