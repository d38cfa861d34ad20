"""Tables on the terminal."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fnc_lightning.wording import method_name, with_error

__all__ = ["print_held_out", "print_scalars", "print_scores", "print_table"]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    table = Table(*(Column(Text(name)) for name in header), box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        table.add_row(
            *(Text("-" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell)) for cell in row)
        )
    print(title)
    console = Console()
    (console if console.is_terminal else Console(width=160)).print(table)


def print_scores(title: str, scores: Mapping[str, Mapping[str, Any]]) -> None:
    """One row for each variable and each method."""
    rows = [
        (
            name,
            method,
            with_error(own),
            own["coverage"] and f"{own['coverage']:.0%}",
            own["crps"],
        )
        for name in next(iter(scores.values()))["variables"]
        for method, each in scores.items()
        for own in [each["variables"][name]]
    ]
    print_table(title, ("variable", "method", "unexplained variance", "90% interval covers", "CRPS"), rows)
    for method, each in scores.items():
        for name, own in each["variables"].items():
            if own.get("accuracy") is not None:
                print(f"{method}: the likeliest class of {name} is right in {own['accuracy']:.1%} of the cases.")
        if each["warned"]:
            print(
                f"{method}: {each['warned']} of {each['cases']} posteriors came with a warning, "
                f"and {each['unconverged']} did not converge."
            )


def print_scalars(posterior: Any) -> None:
    """Those variables of a posterior's dataset that are one number or one class."""
    from fnc_lightning.inference.datasets import scalar_table

    if len(table := scalar_table(posterior)):
        print_table("The hidden values:", ("variable", *table.columns), table.itertuples())


def print_held_out(scores: Mapping[str, Any]) -> None:
    methods = {method_name(kind): each for kind, each in scores.items() if isinstance(each, Mapping)}
    print_scores(f"On {scores['runs']} held-out runs, with {scores['sensors']} random sensors:", methods)
