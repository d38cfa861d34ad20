"""Read the cells of Excel workbooks."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from fnc_lightning.errors import InputError
from fnc_lightning.io.text import MAX_TEXT_BYTES, read_bytes

__all__ = ["Row", "StoredNumber", "is_workbook", "read_sheets"]

Row = tuple[int, list[str]]
"""A line's number, from one, and its cells."""


class StoredNumber(str):
    """The text of a cell that the workbook holds as a number, so that its point is known to be decimal."""


def is_workbook(path: str | Path) -> bool:
    """Judge by content, since exports often have the wrong suffix."""
    if not Path(path).is_file():
        return False
    try:
        with Path(path).open("rb") as file:
            return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def read_sheets(path: str | Path) -> dict[str, list[Row]]:
    """The rows of each visible sheet."""
    content = io.BytesIO(read_bytes(path))
    try:
        if sum(member.file_size for member in zipfile.ZipFile(content).infolist()) > MAX_TEXT_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_TEXT_BYTES // 1024**3} GB")
        values = _cells(content, data_only=True)
        formulas = _cells(content, data_only=False)
    except Exception as error:  # openpyxl lets through whatever its ZIP and XML parsers raise.
        raise InputError(f"{path} cannot be read as a workbook ({error}). Save it as .xlsx or CSV.") from error
    for title, rows in values.items():
        cached = [
            value for row, source in zip(rows, formulas[title]) for value, cell in zip(row, source) if cell != value
        ]
        # A formula may give an empty cell, but if all do, no spreadsheet program has computed them.
        if cached and all(value is None for value in cached):
            line = next(line for line, (row, source) in enumerate(zip(rows, formulas[title]), 1) if row != source)
            raise InputError(f"{path}, line {line}: a formula has no stored result. Open the workbook and save it.")
    return {
        title: [(line, [_as_text(value) for value in row]) for line, row in enumerate(rows, 1)]
        for title, rows in values.items()
    }


def _cells(content: io.BytesIO, data_only: bool) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl  # Slow to import, and most tables are CSV.

    with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
        workbook = openpyxl.load_workbook(content, read_only=True, data_only=data_only)
        sheets = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs declare too small a range.
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in sheets}


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        return StoredNumber(repr(value))
    return "" if value is None else str(value).strip()
