"""Run a stage in processes of its own, and see to it that none outlives the command."""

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
from fnc_lightning.progress import progress
from fnc_lightning.tasks.datamodules import SHARED_RUNS, EnsembleDataModule

__all__ = ["ending_with_parent", "on_spare_core", "run_on_ranks"]

_PARENT = "FNC_PARENT"
_SECONDS_TO_SAVE = 120


def run_on_ranks(subcommand: str, config: dict[str, Any], runs: EnsembleDataModule, root: Path) -> None:
    """DDP starts its ranks by running the command again, so the stage gets a command of its own."""
    with _started(subcommand, config, runs, root) as process:
        status = process.wait()
    if status == Terminated().code:
        raise Terminated
    if status:
        raise InputError(f"The stage in {root} failed with status {status}. The same command resumes it.")


@contextmanager
def on_spare_core(subcommand: str, config: dict[str, Any], runs: EnsembleDataModule, root: Path) -> Iterator[None]:
    """Run a stage during the block. If that fails, the caller finds it unfinished, and its own attempt says why."""
    log = root / "progress.log"
    root.mkdir(parents=True, exist_ok=True)
    with log.open("wb") as output, _started(subcommand, config, runs, root, output, OMP_NUM_THREADS="1") as process:
        try:
            yield
            _follow(process, root, config["trainer"].get("max_epochs") if subcommand == "fit" else None)
        except BaseException:
            process.kill()  # Its last epoch has a checkpoint.
            raise


def _follow(process: subprocess.Popen, root: Path, epochs: int | None) -> None:
    """Wait for its end. Each epoch leaves a new checkpoint, which is all that can be seen of it from here."""

    def latest() -> int:
        with suppress(OSError):
            return max((each.stat().st_mtime_ns for each in root.glob("*.ckpt")), default=0)
        return 0

    for _ in progress(range(epochs or 0), f"{root}, further epochs", share=0.9):
        before = latest()
        while process.poll() is None and latest() == before:
            time.sleep(0.05)
    process.wait()


@contextmanager
def _started(
    subcommand: str, config: dict[str, Any], runs: EnsembleDataModule, root: Path, output: Any = None, **own: str
) -> Iterator[subprocess.Popen]:
    write_json(root / "request.json", config)
    command = [sys.executable, "-P", "-m", "fnc_lightning", subcommand, "--config", str(root / "request.json")]
    with tempfile.TemporaryDirectory(prefix="runs-", dir=root, ignore_cleanup_errors=True) as shared:
        save_shared(runs.ensemble, runs.identity, Path(shared))
        environment = os.environ | own | {SHARED_RUNS: shared, _PARENT: str(os.getpid())}
        with subprocess.Popen(command, env=environment, stdout=output, stderr=output) as process:
            try:
                yield process
            except Terminated:
                process.send_signal(signal.SIGTERM)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_SECONDS_TO_SAVE)
                process.kill()
                raise


@contextmanager
def ending_with_parent() -> Iterator[None]:
    """Leave when the command that started this process is gone, and have the ranks that it starts do likewise."""
    parent = os.environ.get(_PARENT)
    before = dict(os.environ)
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
