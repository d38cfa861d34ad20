"""Signs of life from long work: bars on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from rich.console import Console
from rich.progress import track

__all__ = ["Heartbeat", "progress"]

T = TypeVar("T")
_SECONDS_BETWEEN_LINES = 20


class Heartbeat:
    """Says how far some work is, whenever it has been silent for a while."""

    def __init__(self, description: str, total: int | None) -> None:
        self.description, self.total, self._last = description, total, time.monotonic()

    def __call__(self, done: int) -> None:
        if time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
            print(f"{self.description}: {done}" + (f" of {self.total}" if self.total else ""), file=sys.stderr)
            self._last = time.monotonic()


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    console = Console(stderr=True)
    if console.is_terminal:
        yield from track(items, description, total, console=console, transient=True)
        return
    beat = Heartbeat(description, len(items) if isinstance(items, Sized) else total)
    for done, item in enumerate(items, 1):
        yield item
        beat(done)
