"""Read CSV, TSV and Excel tables as people save them."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.csv

from fnc_lightning.errors import InputError
from fnc_lightning.io.headings import Names, name_columns
from fnc_lightning.io.numerals import Numerals, is_missing, is_numeral
from fnc_lightning.io.table_notes import without_notes, without_total
from fnc_lightning.io.text import read_text
from fnc_lightning.io.workbooks import Row, StoredNumber, is_workbook, read_sheets

__all__ = ["read_table"]

_HEADER_SEARCH_ROWS = 100
_LARGE_TEXT = 1024**2
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)|```")  # But not a spreadsheet's error, such as #DIV/0!


def read_table(
    path: str | Path,
    names: Sequence[str] = (),
    numbers: Collection[str] | None = None,
    max_rows: int | None = None,
    needed: Collection[str] = (),
    split: Callable[[str, list[str]], dict[str, list[str]]] | None = None,
    kept: Collection[str] = (),
) -> pd.DataFrame:
    """Read a table. Its index holds line numbers, and its ``attrs`` the header's ``columns`` and their ``units``.

    Args:
        path: Delimited text or an Excel workbook.
        names: Columns to look for, none of them required. They mark the header, and come back spelled as here.
        numbers: Columns that must hold numbers, NaN where empty; all others stay text. By default, every column
            that holds only numbers is numeric.
        max_rows: Refuse a file with more lines than this.
        needed: Columns of numbers. Where a large file has them all, those that are not among ``names`` may be skipped.
        split: Turns the name and cells of a column of ``numbers`` into several such columns, where cells hold more.
        kept: Names that head a row of data, even where they look like that of a total.
    """
    sought = Names(names)
    if numbers is None and (table := _read_plain(path, sought, needed)) is not None:
        return table
    if is_workbook(path):
        delimiter = ""
        sheet = _choose_sheet(path, sought)
        _require_rows(path, len(sheet), max_rows)
        rows = iter(sheet)
    else:
        text = read_text(path)
        _require_rows(path, text.count("\n"), max_rows)
        text, delimiter = _find_delimiter(text, sought, path)
        rows = _split(text, delimiter, path)
    filled = [row for row in rows if any(row[1])]
    if not filled:
        raise InputError(f"{path} is empty.")
    start = 1 if filled[0][1][0] == "TOA5" and len(filled) > 1 else _find_header(filled, sought)
    columns, units = _name_columns(filled[start], sought, path)
    body = _body(filled[start][1], filled[start + 1 :], path)
    numbers = None if numbers is None else set(numbers)
    may_be_numbers = [index for index, name in columns.items() if numbers is None or name in numbers]
    body, noted = without_notes(filled[0][1], body, may_be_numbers, path)
    units = {columns[index]: unit for index, unit in noted.items() if index in columns} | units
    body = without_total(body, kept, path)
    lines = [line for line, _ in body]
    cells: dict[str, Any] = {name: [row[index] for _, row in body] for index, name in columns.items()}
    numeric = {
        name: column for name, column in cells.items() if (_is_numeric(column) if numbers is None else name in numbers)
    }
    if split:
        numeric = {key: part for name, column in numeric.items() for key, part in split(name, column).items()}
    typed = {cell for column in numeric.values() for cell in column if not isinstance(cell, StoredNumber)}
    numerals = Numerals(typed, delimiter)
    cells = {name: np.array(column, object) for name, column in cells.items()}
    for name, column in numeric.items():
        if numbers is None and all(re.fullmatch(r"-?\d{1,18}", cell) for cell in column):
            cells[name] = np.array(column, dtype=np.int64)
        else:
            cells[name] = _parsed(column, lines, numerals, f"{path}, line", name)
    index = pd.Index(lines, dtype=int, name="line")
    table = pd.DataFrame({name: pd.Series(each, index, each.dtype) for name, each in cells.items()}, index)
    table.attrs = {"units": units, "columns": list(columns.values())}
    return table


def _parsed(column: list[str], lines: list[int], numerals: Numerals, before_line: str, name: str) -> np.ndarray:
    known: dict[str, float] = {}
    for line, cell in zip(lines, column):
        if cell not in known and not isinstance(cell, StoredNumber):
            known[cell] = numerals.parse(cell, f"{before_line} {line}: {name}")
    return np.array([float(cell) if isinstance(cell, StoredNumber) else known[cell] for cell in column], float)


def _require_rows(path: str | Path, rows: int, limit: int | None) -> None:
    if limit is not None and rows > limit:
        raise InputError(f"{path}: {rows:,} rows are more than the limit of {limit:,}.")


def _is_numeric(column: list[str]) -> bool:
    return all(is_missing(cell) or is_numeral(cell) for cell in set(column))


def _split(text: str, delimiter: str, path: str | Path) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # An unclosed quote would silently swallow the rows below it.
            if reader.line_num > line and text.count('"') % 2 and cells[-1].endswith(text[-8:]):
                raise csv.Error("a quote is never closed")
            if delimiter == " " and cells[:1] == ["#"]:  # A comment's mark is not a cell.
                cells[:2] = ["".join(cells[:2])]
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}.") from error


def _find_delimiter(text: str, names: Names, path: str | Path) -> tuple[str, str]:
    """The text without Excel's ``sep=`` line, and the delimiter under which it has the best header."""
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):
        return text[declared.end() :], declared[1]

    def score(delimiter: str) -> tuple[int, int]:
        rows: list[Row] = []
        with suppress(InputError):  # Quotes need not pair up under a wrong delimiter.
            rows.extend(islice(_split(text[:_LARGE_TEXT], delimiter, path), _HEADER_SEARCH_ROWS))
        return _best_score(rows, names)

    best = max(",;\t|", key=score)
    # Titles and names hold spaces too, so they part cells only where nothing else does.
    return text, " " if score(best)[1] < 2 and score(" ")[0] >= score(best)[0] + bool(names) else best


def _header_score(cells: list[str], names: Names) -> tuple[int, int]:
    """How many of the names a row holds, and then how many words."""
    words = [cell for cell in cells if not is_missing(cell) and not is_numeral(cell)]
    named = {names.parse(cell)[0] for cell in cells if cell}
    return sum(name in names for name in named), len(words)


def _best_score(rows: list[Row], names: Names) -> tuple[int, int]:
    return max((_header_score(cells, names) for _, cells in rows[:_HEADER_SEARCH_ROWS]), default=(0, 0))


def _find_header(rows: list[Row], names: Names) -> int:
    scores = [_header_score(cells, names) for _, cells in rows[:_HEADER_SEARCH_ROWS]]
    return scores.index(max(scores))


def _choose_sheet(path: str | Path, names: Names) -> list[Row]:
    sheets = read_sheets(path)
    scores = {title: _best_score(rows, names)[0 if names else 1] for title, rows in sheets.items()}
    best = [title for title in sheets if scores[title] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(f"{path}: the sheets {' and '.join(map(repr, best))} could each be the table. Keep one.")
    return sheets[best[0]] if best else []


def _name_columns(header: Row, names: Names, path: str | Path) -> tuple[dict[int, str], dict[str, str]]:
    line, cells = header
    if all(is_numeral(cell) and cell not in names for cell in cells if cell):
        example = f", such as {','.join(islice(names, 3))}" if names else ""
        raise InputError(f"{path}, line {line}: the table needs a header that names its columns{example}.")
    return name_columns(cells, names, f"{path}, line {line}")


def _body(header: list[str], rows: list[Row], path: str | Path) -> list[Row]:
    """The rows at the header's width, less comments and the repeated headers of joined files."""
    width = max(index for index, cell in enumerate(header) if cell) + 1
    body = []
    for line, cells in rows:
        if cells == header or (_COMMENT.match(cells[0]) and not any(map(is_numeral, cells))):
            continue
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under a header of {width}. "
                "If numbers have decimal commas, part the cells with semicolons."
            )
        body.append((line, cells + [""] * (width - len(cells))))
    return body


def _read_plain(path: str | Path, names: Names, needed: Collection[str]) -> pd.DataFrame | None:
    """A large UTF-8 table of plain numbers under a header on line 1, in a fraction of the time; else None."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(_LARGE_TEXT)
        text = head[: head.rindex(b"\n")].decode("utf-8-sig")
        rest, delimiter = _find_delimiter(text, names, path)
        rows = list(islice(_split(text, delimiter, path), _HEADER_SEARCH_ROWS))
        if len(head) < _LARGE_TEXT or rest != text or delimiter in "; " or _find_header(rows, names):
            return None
        columns, units = _name_columns(rows[0], names, path)
        headings = list(columns.values())
        if needed and set(needed) <= set(columns.values()):
            columns = {index: name for index, name in columns.items() if name in names}
        table = pyarrow.csv.read_csv(
            path,
            pyarrow.csv.ReadOptions(skip_rows=1, column_names=[str(index) for index in range(len(rows[0][1]))]),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(include_columns=[str(index) for index in columns], strings_can_be_null=True),
        ).to_pandas()
    except (OSError, ValueError, csv.Error):
        return None
    table.columns = list(columns.values())
    table.index = pd.RangeIndex(2, len(table) + 2, name="line")
    if any(name not in table or table[name].dtype.kind not in "bif" for name in needed or table.columns):
        return None
    table.attrs = {"units": units, "columns": headings}
    return table.dropna(how="all")
