"""Use the core that a command leaves free, in ways that a busy program cannot stall."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from joblib import cpu_count

__all__ = ["has_spare_core", "side_by_side"]

T = TypeVar("T")
R = TypeVar("R")


def has_spare_core() -> bool:
    """Whether this process leaves a core free, although the user has not limited its threads."""
    limited = "OMP_NUM_THREADS" in os.environ
    return not limited and torch.get_num_threads() < cpu_count()


def side_by_side(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map`, on as many threads as the cores have room for. It pays where most of the time goes into networks.

    The first item goes alone, since it often prepares what all share.
    """
    items = list(items)
    yield from map(work, items[:1])
    lanes = cpu_count() // torch.get_num_threads() if has_spare_core() else 1
    if lanes == 1 or threading.current_thread() is not threading.main_thread():
        yield from map(work, items[1:])
        return
    pool = ThreadPoolExecutor(lanes, initializer=torch.set_grad_enabled, initargs=(torch.is_grad_enabled(),))
    try:
        yield from pool.map(work, items[1:])
    finally:
        pool.shutdown(cancel_futures=True)
