"""One display for a whole command, with the time left: a bar on a terminal, and a line now and then in a log."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

__all__ = ["SECONDS_BETWEEN_LINES", "is_showing", "part", "progress"]

T = TypeVar("T")
SECONDS_BETWEEN_LINES = 20
_SECONDS_BEFORE_BAR = 0.5


class _Display:
    """The whole goes from 0 to 1. It has come to ``done``, and the part at hand stops at ``end``."""

    def __init__(self) -> None:
        self.done = 0.0
        self.end = 1.0
        self._started = time.monotonic()
        self._last_line = self._started
        self._console = Console(stderr=True)
        self._bar: Progress | None = None

    def show(self, activity: str) -> None:
        now = time.monotonic()
        elapsed = now - self._started
        left = f", about {timedelta(seconds=round(elapsed * (1 / self.done - 1)))} left" if self.done > 0.01 else ""
        if self._console.is_terminal and elapsed > _SECONDS_BEFORE_BAR:
            bar = self._bar or self._start_bar()
            bar.update(bar.task_ids[0], completed=self.done, description=activity + left)
        elif not self._console.is_terminal and now - self._last_line >= SECONDS_BETWEEN_LINES:
            print(f"{activity}; {self.done:.0%} of all{left}", file=sys.stderr)
            self._last_line = now

    def close(self) -> None:
        if self._bar:
            self._bar.stop()

    def _start_bar(self) -> Progress:
        columns = (BarColumn(20), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
        self._bar = Progress(*columns, console=self._console, transient=True, redirect_stdout=sys.stdout.isatty())
        self._bar.add_task("", total=1)
        self._bar.start()
        return self._bar


_display: _Display | None = None


def is_showing() -> bool:
    return _display is not None


@contextmanager
def part(share: float = 1.0) -> Iterator[None]:
    """The block takes about this share of what is left of the part around it. The outermost is the whole."""
    global _display
    if threading.current_thread() is not threading.main_thread():
        yield
    elif _display is None:
        _display = display = _Display()
        try:
            yield
        finally:
            _display = None
            display.close()
    else:
        display = _display
        outer_end = display.end
        display.end = display.done + share * (outer_end - display.done)
        try:
            yield
        finally:
            display.done = display.end
            display.end = outer_end


def progress(items: Iterable[T], description: str, total: int | None = None, share: float = 0.3) -> Iterator[T]:
    """The loop is a `part`, and each item an equal part of that."""
    total = len(items) if isinstance(items, Sized) else total
    with part(0 if total == 0 else share):
        for done, item in enumerate(items):
            with part(1 / (total - done) if total and total > done else 0.01):
                yield item
            if _display and threading.current_thread() is threading.main_thread():
                _display.show(f"{description}: {done + 1}" + f" of {total}" * bool(total))
