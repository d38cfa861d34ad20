"""Start a stage's ranks, and see to it that none outlives the command."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from fnc_lightning.errors import InputError, Terminated
from fnc_lightning.io.atomic import write_json
from fnc_lightning.io.runs.prepared import save_shared
from fnc_lightning.tasks.datamodules import SHARED_RUNS, EnsembleDataModule

__all__ = ["ending_with_parent", "run_on_ranks"]

_PARENT = "FNC_PARENT"
_SECONDS_TO_SAVE = 120


def run_on_ranks(subcommand: str, config: dict[str, Any], runs: EnsembleDataModule, root: Path) -> None:
    """DDP starts its ranks by running the command again, so the stage gets a command of its own."""
    write_json(root / "request.json", config)
    command = [sys.executable, "-P", "-m", "fnc_lightning", subcommand, "--config", str(root / "request.json")]
    with tempfile.TemporaryDirectory(prefix="runs-", dir=root, ignore_cleanup_errors=True) as shared:
        save_shared(runs.ensemble, runs.identity, Path(shared))
        with subprocess.Popen(command, env=os.environ | {SHARED_RUNS: shared, _PARENT: str(os.getpid())}) as process:
            try:
                status = process.wait()
            except Terminated:
                process.send_signal(signal.SIGTERM)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_SECONDS_TO_SAVE)
                process.kill()
                raise
    if status == Terminated().code:
        raise Terminated
    if status:
        raise InputError(f"The stage in {root} failed with status {status}. The same command resumes it.")


@contextmanager
def ending_with_parent() -> Iterator[None]:
    """Leave when the command that started this process is gone, and have the ranks that it starts do likewise."""
    parent, before = os.environ.get(_PARENT), dict(os.environ)
    # Those ranks must not find a user's own `datamodules` before ours, as they would with the working folder first.
    os.environ.update({_PARENT: str(os.getpid()), "PYTHONSAFEPATH": "1"})

    def watch(pid: int) -> None:
        try:
            while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        except psutil.NoSuchProcess:
            pass
        os._exit(1)

    if parent:
        threading.Thread(target=watch, args=(int(parent),), daemon=True).start()
    try:
        yield
    finally:
        for name in {_PARENT, "PYTHONSAFEPATH"} - set(before):
            del os.environ[name]
