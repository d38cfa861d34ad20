"""Long-lived worker processes that may crash or be stopped one at a time, and never outlive their parent."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle
from joblib import Parallel, delayed

from fnc_lightning.errors import InputError
from fnc_lightning.simulation import guard

__all__ = ["RunError", "Task", "Worker", "describe_exit", "pickled", "run_in_workers", "serve"]

Task = Callable[[Any], Any]
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from fnc_lightning.simulation.workers import serve; serve()"
)


class RunError(Exception):
    """One run failed, for the reason given; the others go on."""


@contextmanager
def run_in_workers(
    prepare: Callable[[], Task], items: Sequence[Any], jobs: int, time_limit: float | None
) -> Iterator[Iterator[str | None]]:
    """Give, for each item in order, the reason why its task failed, or None.

    Each worker calls ``prepare`` once, outside the time limit, for the task. An ``InputError`` ends the whole job.
    joblib's own processes would not do: one crash or timeout there loses every run in flight.
    """
    payload = pickled(prepare)
    workers = [Worker(payload) for _ in range(jobs)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)
    cancelled = threading.Event()

    def run(item: Any) -> str | None:
        worker = idle.get()
        try:
            return worker.run(item, time_limit)
        finally:
            idle.put(worker)

    parallel = Parallel(jobs, backend="threading", return_as="generator")
    outcomes = parallel(delayed(run)(item) for item in items if not cancelled.is_set())
    try:
        yield outcomes
    finally:
        cancelled.set()
        for worker in workers:
            worker.close()
        for _ in outcomes:  # Closed workers answer at once, and joblib warns of unread results.
            pass


def pickled(function: Callable[..., Any]) -> bytes:
    try:
        return cloudpickle.dumps(function)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"The simulator cannot be sent to a worker ({error}). Name it as module:function.") from error


def describe_exit(status: int) -> str:
    return f"exited with status {status}" if status >= 0 else f"was ended by a signal ({signal.strsignal(-status)})"


def _describe_error(error: BaseException) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"


class Worker:
    """A process that is started when needed, and again after it has crashed or been stopped."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self._lock = threading.Lock()
        self._closed = False
        self._process: subprocess.Popen[bytes]
        self._guard: subprocess.Popen[bytes] | None = None

    def run(self, item: Any, time_limit: float | None) -> str | None:
        if self._guard is None and (reason := self._start()) and not self._closed:
            raise InputError(f"The simulator could not be loaded: {reason}")
        if self._closed:
            return "cancelled"
        if time_limit is None:
            return self._ask(item)
        late = threading.Event()

        def expire() -> None:
            late.set()
            self._stop()

        timer = threading.Timer(min(time_limit, threading.TIMEOUT_MAX), expire)
        timer.start()
        try:
            reason = self._ask(item)
        finally:
            timer.cancel()
            timer.join()
        return f"it passed the time limit of {time_limit:g} s" if reason and late.is_set() else reason

    def close(self) -> None:
        self._closed = True
        self._stop()

    def _start(self) -> str | None:
        with self._lock:
            if self._closed:
                return "cancelled"
            # Sessions of their own keep Ctrl-C for the parent, which must not take it for a failed run.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=dict.fromkeys(_THREAD_VARIABLES, "1") | dict(os.environ),
                start_new_session=True,
            )
            command = [sys.executable, "-P", guard.__file__, str(self._process.pid)]
            self._guard = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
        return self._ask(sys.path, self._payload)

    def _ask(self, *messages: Any) -> str | None:
        process = self._process
        assert process.stdin and process.stdout
        try:
            process.stdin.write(b"".join(map(pickle.dumps, messages)))
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self._stop()
            return f"its process {describe_exit(process.wait())}"
        if isinstance(answer, InputError):
            raise answer
        return answer

    def _stop(self) -> None:
        with self._lock:
            if self._guard is not None:
                self._guard.communicate()
                self._guard = None
                with suppress(OSError), self._process:  # Closes the pipes and waits.
                    self._process.kill()


def serve() -> None:
    """The worker's side: prepare the task, then answer requests until there are no more."""
    payload = pickle.load(sys.stdin.buffer)
    # The simulator may print, read and fork, so the conversation moves off the standard streams.
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=answers.close)

    @contextmanager
    def answering() -> Iterator[None]:
        answer: InputError | str | None = None
        try:
            yield
        except InputError as error:
            answer = error
        except RunError as error:
            answer = str(error)
        except (Exception, SystemExit) as error:
            answer = _describe_error(error)
        sys.stdout.flush()
        pickle.dump(answer, answers)

    with suppress(EOFError, BrokenPipeError):
        with answering():
            task = pickle.loads(payload)()
        while True:
            item = pickle.load(requests)
            with answering():
                task(item)
