"""The ``fnc`` command. Each subcommand imports its libraries only when it runs, so that help comes at once."""

import argparse
import atexit
import ctypes
import gc
import os
import re
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

from fnc_lightning.cli import demonstration, experiments, lightning, models, reports, sensing
from fnc_lightning.errors import InputError, Terminated, TrustWarning

__all__ = ["main"]

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_SECONDS_FOR_RANK_ZERO = 2  # To say where the checkpoint is, before another rank's exit gets it killed.


class _UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So that -1e-3 is a value, and not an option.

    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        status = _run(list(sys.argv[1:] if arguments is None else arguments))
    except Exception:
        if _rank() is None:
            raise
        traceback.print_exc()
        status = 1
    if status and _rank() is not None:
        _end_job(status)
    return status


def _rank() -> int | None:
    """Of this process, if it is one of several that train together."""
    distributed = sys.modules.get("torch.distributed")
    together = distributed and distributed.is_available() and distributed.is_initialized()
    return distributed.get_rank() if distributed and together else None


def _end_job(status: int) -> NoReturn:
    """Leave at once, so that the launcher ends the other ranks. Under NCCL, a normal exit would wait for them."""
    sys.stdout.flush()
    sys.stderr.flush()
    if status == Terminated().code and _rank():
        time.sleep(_SECONDS_FOR_RANK_ZERO)
    os._exit(status)


def _run(arguments: list[str]) -> int:
    parser = _Parser(prog="fnc", description="Where to put a few sensors, and what their readings say about the rest.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for group in (demonstration, models, sensing, reports, experiments, lightning):
        group.register(commands)
    _keep_freed_memory()
    _collect_garbage_less_often()
    # Threads that wait by spinning lose most of their speed as soon as another program wants a core.
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    os.environ.setdefault("KMP_BLOCKTIME", "1")
    with warnings.catch_warnings(), _ending_on_sigterm():
        _show_warnings_plainly()
        try:
            if arguments and arguments[0] in lightning.SUBCOMMANDS:
                _leave_a_core()
                lightning.run(arguments)
            else:
                options = _parse(parser, arguments)
                _refuse_to_overwrite_input(options)
                if arguments[0] not in ("simulate", "inspect"):  # Those two need no torch.
                    _leave_a_core()
                options.run(options)
        except (InputError, OSError) as error:
            print(f"fnc: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("fnc: interrupted. The same command resumes.", file=sys.stderr)
            return 130
        except Terminated as stop:
            print(f"fnc: terminated. {stop.saved + ' ' * bool(stop.saved)}The same command resumes.", file=sys.stderr)
            return 143
    return 0


def _parse(parser: _Parser, arguments: list[str]) -> argparse.Namespace:
    """An option that takes several values may also take one and be followed by a positional argument."""
    single = list(arguments)
    for index in reversed([index for index, word in enumerate(single[:-1]) if word in ("--goal", "--run-dim")]):
        single[index : index + 2] = ["=".join(single[index : index + 2])]
    try:
        return parser.parse_args(arguments)
    except _UsageError as error:
        with suppress(_UsageError):
            return parser.parse_args(single)
        parser.exit(2, str(error))


@contextmanager
def _ending_on_sigterm() -> Iterator[None]:
    def stop(*_: Any) -> NoReturn:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _refuse_to_overwrite_input(options: argparse.Namespace) -> None:
    out = getattr(options, "out", None)
    if out is None or not Path(out).is_file():
        return
    for name, value in vars(options).items():
        for path in value if isinstance(value, list) else [value]:
            if name != "out" and isinstance(path, str) and os.path.realpath(path) == os.path.realpath(out):
                raise InputError(f"{out} is both an input and the output. Choose another --out.")


def _keep_freed_memory() -> None:
    """Tensors of a megabyte come and go all the time, and glibc would hand each back to the kernel."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)


def _collect_garbage_less_often() -> None:
    """Importing torch and Lightning makes millions of lasting objects, which Python would search again and again."""
    gc.set_threshold(20_000, 10, 100)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # The last search, too: the system takes all memory back anyway.


def _show_warnings_plainly() -> None:
    """Ours come once each, as a line of text."""
    shown = set()
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if not issubclass(category, TrustWarning):
            show_others(message, category, *rest, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"fnc: warning: {message}", file=sys.stderr)

    warnings.simplefilter("always", TrustWarning)
    warnings.showwarning = show


def _leave_a_core() -> None:
    """Threads wait for each other after every operation, so one that shares its core with a program stalls them all."""
    if "OMP_NUM_THREADS" in os.environ:
        return
    import scipy.linalg  # noqa: F401  Only libraries that are loaded can be limited.
    import torch
    from joblib import cpu_count
    from threadpoolctl import threadpool_limits

    threads = max(1, min(torch.get_num_threads(), cpu_count() - 1))
    threadpool_limits(threads)
    torch.set_num_threads(threads)
