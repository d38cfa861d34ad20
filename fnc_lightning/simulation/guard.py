"""A process that ends a worker and all that it started once its input closes, as it does when the parent dies.

A thread in the worker could not do this while compiled code holds the interpreter's lock.
"""

import os
import signal
import sys
from contextlib import suppress

import psutil

__all__ = ["guard"]


def guard(pid: int) -> None:
    sys.stdin.buffer.read()
    family = []
    with suppress(psutil.Error):
        worker = psutil.Process(pid)
        family = [worker, *worker.children(recursive=True)]
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    if sys.platform != "win32":
        with suppress(OSError):  # Orphans have left the family, but not its process group.
            os.killpg(pid, signal.SIGKILL)


if __name__ == "__main__":
    guard(int(sys.argv[1]))
