"""Spread a job's runs over a Dask cluster.

A Dask worker only supervises: each run takes place in a process of `workers`, as it does in a local job, so that
crashes and time limits end the same way. Finished parts travel back as bytes, so no folder needs to be shared.
"""

import copy
import itertools
import os
import queue
import signal
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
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
from fnc_lightning.simulation.workers import Task, Worker, describe_exit, pickled

__all__ = ["LOST", "run_on_cluster"]

LOST = "every Dask worker that took it died"  # In place of a reason: the run has not failed, and may yet be made.

_SECONDS_TO_CONNECT = 10
_MOST_SUBMITTED = 4096  # More would only burden the scheduler.
_SECONDS_IDLE = 30  # Then a process ends by itself, since a command that was killed cannot end it.
_MOST_ATTEMPTS = 5  # Dask itself tries several workers in each.
_SECONDS_BETWEEN_LOOKS = 2
_SECONDS_WITHOUT_WORKERS = 600
_SECONDS_TO_FETCH = 30


@contextmanager
def run_on_cluster(
    scheduler: Any, prepare: Callable[[Job], Task], job: Job, items: Sequence[Any], time_limit: float | None
) -> Iterator[Iterator[str | None]]:
    """As `run_in_workers`, on a `distributed.Client` or a scheduler's address. The tasks' parts end up in ``job``."""
    order = _Order(uuid.uuid4().hex, pickled(prepare), job, str(Path.cwd()), list(sys.path), time_limit)
    with _client(scheduler) as client:
        dispatch = _Dispatch(client, order, items)
        try:
            yield dispatch.outcomes()
        finally:
            with suppress(Exception):  # The cluster may be gone.
                if client.status == "running":
                    client.cancel(list(dispatch.running))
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


class _Dispatch:
    """Submits a job's runs, and again those that were lost, and stores each part as soon as it arrives."""

    def __init__(self, client: Any, order: "_Order", items: Sequence[Any]) -> None:
        self.running: dict[Any, int] = {}
        self._client = client
        self._order = order
        self._items = items
        self._arrivals: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._attempts: Counter[int] = Counter()
        self._reasons: dict[int, str | None] = {}
        self._seconds_to_fetch = _SECONDS_TO_FETCH
        self._had_workers = False
        self._deserted_since: float | None = None

    def outcomes(self) -> Iterator[str | None]:
        """In the items' order."""
        waiting = iter(range(len(self._items)))
        try:
            self._look_for_workers()
            for wanted in range(len(self._items)):
                while wanted not in self._reasons:
                    for index in itertools.islice(waiting, _MOST_SUBMITTED - len(self.running)):
                        self._submit(index)
                    self._collect(self._next_arrival())
                yield self._reasons.pop(wanted)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The Dask cluster failed: {error!r}. Its scheduler and its workers all need fnc-lightning, in this "
                "version. The same command resumes the job."
            ) from error

    def _submit(self, index: int) -> None:
        self._attempts[index] += 1
        # A new key, since the scheduler remembers how many deaths it has blamed on the old one.
        key = f"fnc-{self._order.token}-{index}-{self._attempts[index]}"
        future = self._client.submit(_run, self._order, self._items[index], key=key, priority=-index)
        self.running[future] = index
        future.add_done_callback(self._arrivals.put)

    def _next_arrival(self) -> Any:
        while True:
            try:
                return self._arrivals.get(timeout=_SECONDS_BETWEEN_LOOKS)
            except queue.Empty:
                self._look_for_workers()

    def _collect(self, future: Any) -> None:
        from distributed import KilledWorker

        self._had_workers = True
        self._deserted_since = None
        try:
            reason, parts = future.result(self._seconds_to_fetch)
        except KilledWorker:  # Dask blames every run that a dead worker was assigned, started or not.
            reason = LOST
            parts = {}
        except TimeoutError:  # The worker died with the result, which Dask then makes anew; or the network is slow.
            self._seconds_to_fetch *= 2
            future.add_done_callback(self._arrivals.put)
            return
        for name, content in parts.items():
            with atomic_path(self._order.job.folder / Path(name).name) as temporary:
                temporary.write_bytes(content)
        index = self.running.pop(future)
        if reason == LOST and self._attempts[index] < _MOST_ATTEMPTS:
            self._submit(index)
        else:
            self._reasons[index] = reason

    def _look_for_workers(self) -> None:
        """Without any, Dask would wait for ever and in silence."""
        if self._client.nthreads():
            self._had_workers = True
            self._deserted_since = None
        elif self._deserted_since is None:
            self._deserted_since = time.monotonic()
            if self._had_workers:
                message = f"no workers left. Waiting {_SECONDS_WITHOUT_WORKERS // 60} minutes for new ones."
            else:
                message = "no workers yet. The runs will start when it does."
            print(f"The cluster has {message}", file=sys.stderr)
        elif self._had_workers and time.monotonic() - self._deserted_since > _SECONDS_WITHOUT_WORKERS:
            raise InputError("The Dask cluster has no workers left. Start some; the same command resumes the job.")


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
        self.scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.job = copy.copy(order.job)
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
        reason = seat.worker.run(item, order.time_limit)
        # At a worker's time limit, a batch system ends all its processes, and the run's may go first.
        if reason and describe_exit(-signal.SIGTERM) in reason:
            reason = LOST
        parts = {}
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
