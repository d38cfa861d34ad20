"""A benchmark's cells as ratios and as Markdown."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fnc_lightning.wording import with_error

__all__ = ["markdown", "relative_to", "table"]

_GROUPS = ("parameter", "solution")


def relative_to(scores: Mapping[str, Any], reference: Mapping[str, Any]) -> dict[str, Any]:
    """Each group's error over the reference's, on the cases that both have, with the paired standard error."""
    ratios: dict[str, Any] = {}
    for group in (group for group in _GROUPS if group in scores):
        count = min(scores["cases"], reference["cases"])
        weights = 1 / np.array(reference[group]["variance_by_case"]).sum(0)
        ours, theirs = (np.array(each[group]["error_by_case"][:count]) @ weights for each in (scores, reference))
        ratio = ours.sum() / theirs.sum()
        error = (ours - ratio * theirs).std(ddof=1) / theirs.mean() / count**0.5 if count > 1 else None
        ratios |= {group: ratio, f"{group}_se": error}
    return ratios


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |\n" for line in lines)


def markdown(result: Mapping[str, Any]) -> str:
    cells = result["cells"]
    groups = [group for group in _GROUPS if group in cells[0]]
    header = ["method", "design", *groups, *(f"{group} × kriging" for group in groups), "coverage", "trials", "seconds"]
    rows = [
        [
            cell["method"],
            cell["design"],
            *(with_error(cell[group], "unexplained_variance") for group in groups),
            *(with_error(cell["over_kriging"], group) for group in groups),
            ", ".join(f"{each['coverage']:.0%}" for each in cell["variables"].values() if each["coverage"] is not None),
            cell["cases"],
            f"{cell['seconds']:.0f}",
        ]
        for cell in cells
    ]
    text = (
        f"# {result['problem']}, {result['preset']} preset\n\nUnexplained variance with its standard error, "
        "and its ratio to that of kriging's batch design on the same cases. Coverage is of the 90% interval, for "
        f"{', '.join(cells[0]['variables'])}.\n\n{table(header, rows)}"
    )
    columns = next((list(cell["paper"]) for cell in cells if cell["paper"]), None)
    if columns is None:
        return text
    header = ["method", "design", *(title for column in columns for title in (f"{column}, ours", "paper"))]
    rows = [
        [
            cell["method"],
            cell["design"],
            *(each for column in columns for each in (_ours(cell, column), (cell["paper"] or {}).get(column, "–"))),
        ]
        for cell in cells
    ]
    return (
        f"{text}\nThe paper's scores beside ours. Its constants are not all published, so the two are not on one "
        f"scale, as the rows with no sensors show.\n\n{table(header, rows)}"
    )


def _ours(cell: Mapping[str, Any], column: str) -> str:
    """A column is a variable or a group, then a score: ``u relative_error``."""
    name, score = column.split()
    return with_error(cell["variables"].get(name) or cell[name], score)
