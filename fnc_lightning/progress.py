"""Signs of life from long work: bars on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from datetime import timedelta
from typing import TypeVar

from rich.console import Console
from rich.progress import track

__all__ = ["SECONDS_BETWEEN_LINES", "Heartbeat", "progress"]

T = TypeVar("T")
SECONDS_BETWEEN_LINES = 20
_showing = False  # Work within work gets no bar of its own.


class Heartbeat:
    """Says how far some work is and how long the rest will take, whenever it has been silent for a while."""

    def __init__(self, description: str, total: int | None, done: int = 0) -> None:
        self.description, self.total, self._before = description, total, done
        self._started = self._last = time.monotonic()

    def __call__(self, done: int) -> None:
        if (now := time.monotonic()) - self._last >= SECONDS_BETWEEN_LINES:
            line = f"{self.description}: {done}" + f" of {self.total}" * bool(self.total)
            if self.total and self.total >= done > self._before:
                left = (self.total - done) * (now - self._started) / (done - self._before)
                line += f", about {timedelta(seconds=round(left))} left"
            print(line, file=sys.stderr)
            self._last = now


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    global _showing
    console = Console(stderr=True)
    if console.is_terminal and not _showing:
        _showing = True
        try:
            yield from track(items, description, total, console=console, transient=True)
        finally:
            _showing = False
        return
    beat = Heartbeat(description, len(items) if isinstance(items, Sized) else total)
    for done, item in enumerate(items, 1):
        yield item
        if done == 1:  # The first often prepares the work of all, and says nothing of their pace.
            beat = Heartbeat(description, beat.total, 1)
        beat(done)
