"""Spread a job's runs over a Dask cluster.

A Dask worker only supervises: each run takes place in a process of `workers`, as it does in a local job, so that
crashes and time limits end the same way. Finished parts travel back as bytes, so no folder needs to be shared.
"""

import copy
import itertools
import os
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from fnc_lightning.errors import InputError
from fnc_lightning.io.atomic import atomic_path
from fnc_lightning.simulation.job import Job
from fnc_lightning.simulation.workers import Task, Worker, pickled

__all__ = ["run_on_cluster"]

_SECONDS_TO_CONNECT = 10
_MOST_SUBMITTED = 4096  # More would only burden the scheduler.
_SECONDS_IDLE = 30  # Then a process ends by itself, since a command that was killed cannot end it.


@contextmanager
def run_on_cluster(
    scheduler: Any, prepare: Callable[[Job], Task], job: Job, items: Sequence[Any], time_limit: float | None
) -> Iterator[Iterator[str | None]]:
    """As `run_in_workers`, on a `distributed.Client` or a scheduler's address. The tasks' parts end up in ``job``."""
    order = _Order(uuid.uuid4().hex, pickled(prepare), job, str(Path.cwd()), list(sys.path), time_limit)
    with _client(scheduler) as client:
        if not client.nthreads():
            print("The cluster has no workers yet. The runs will start when it does.", file=sys.stderr)
        running: dict[Any, int] = {}
        try:
            yield _outcomes(client, order, items, running)
        finally:
            with suppress(Exception):  # The cluster may be gone.
                if client.status == "running":
                    client.cancel(list(running))
                    client.run(_close, order.token, on_error="ignore")


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('A scheduler needs Dask. Install it with: pip install "fnc-lightning[cluster]"') from error
    with ExitStack() as stack:
        try:
            if not isinstance(scheduler, Client):
                scheduler = stack.enter_context(Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error
        yield scheduler


def _outcomes(client: Any, order: "_Order", items: Sequence[Any], running: dict[Any, int]) -> Iterator[str | None]:
    """In the items' order, though each part is stored as soon as it arrives."""
    from distributed import KilledWorker, as_completed

    waiting, arrivals, reasons = enumerate(items), as_completed(loop=client.loop), {}
    for wanted in range(len(items)):
        while wanted not in reasons:
            for index, item in itertools.islice(waiting, _MOST_SUBMITTED - len(running)):
                future = client.submit(_run, order, item, key=f"fnc-{order.token}-{index}", priority=-index)
                running[future] = index
                arrivals.add(future)
            future = next(arrivals)
            try:
                reason, parts = future.result()
            except KilledWorker:
                reason, parts = "every Dask worker that took it died", {}
            except InputError:
                raise
            except Exception as error:
                raise InputError(f"The Dask cluster failed: {error!r}. The same command resumes the job.") from error
            for name, content in parts.items():
                with atomic_path(order.job.folder / Path(name).name) as temporary:
                    temporary.write_bytes(content)
            reasons[running.pop(future)] = reason
        yield reasons.pop(wanted)


@dataclass(frozen=True)
class _Order:
    """What all of a job's runs share. The folder and the import path are the command's."""

    token: str
    prepare: bytes
    job: Job
    folder: str
    import_path: list[str]
    time_limit: float | None


class _Seat:
    """One Dask thread's process for one job, with a scratch folder for its parts."""

    def __init__(self, order: _Order) -> None:
        self.scratch, self.job = tempfile.TemporaryDirectory(ignore_cleanup_errors=True), copy.copy(order.job)
        self.job.folder = Path(self.scratch.name)
        self.worker = Worker(pickled(partial(_prepare, order, self.job)))
        self.timer: threading.Timer | None = None


_seats: dict[tuple[str, int], _Seat] = {}


def _run(order: _Order, item: Any) -> tuple[str | None, dict[str, bytes]]:
    key = order.token, threading.get_ident()
    if (seat := _seats.get(key)) and seat.timer:
        seat.timer.cancel()
        seat.timer.join()
    seat = _seats[key] = _seats.get(key) or _Seat(order)
    try:
        reason, parts = seat.worker.run(item, order.time_limit), {}
        for path in seat.job.folder.glob("*.nc"):
            parts[path.name] = path.read_bytes()
            path.unlink()
        return reason, {} if reason else parts
    finally:
        seat.timer = threading.Timer(_SECONDS_IDLE, _close, key)
        seat.timer.daemon = True
        seat.timer.start()


def _prepare(order: _Order, job: Job) -> Task:
    with suppress(OSError):
        os.chdir(order.folder)
    sys.path += [each for each in order.import_path if each not in sys.path]
    return cloudpickle.loads(order.prepare)(job)


def _close(token: str, thread: int | None = None) -> None:
    for key in list(_seats):
        if key[0] == token and thread in (None, key[1]) and (seat := _seats.pop(key, None)):
            seat.worker.close()
            seat.scratch.cleanup()
