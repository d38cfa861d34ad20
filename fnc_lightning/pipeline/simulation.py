"""Make runs, from one of the problems or from a user's simulator."""

import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fnc_lightning.errors import TrustWarning
from fnc_lightning.pipeline.configs import make_datamodule, problem_folder, problem_names, stage_config
from fnc_lightning.simulation.simulate import simulate_external, simulate_problem

__all__ = ["simulate"]


def simulate(
    simulator: str | Callable[[int], Any],
    count: int,
    out: str | Path,
    *,
    seed: int = 0,
    jobs: int = -1,
    time_limit: float | None = 3600,
    overwrite: bool = False,
    scheduler: Any = None,
) -> int:
    """Write runs to a NetCDF file, and return how many succeeded. The same call resumes after a crash.

    Args:
        simulator: A problem's name; a function of an integer seed, or its name as ``module:function``; or a command.
        count: How many runs to try.
        out: The file.
        seed: Decides each run's own seed.
        jobs: Runs at a time; -1 for one on each core.
        time_limit: Seconds after which a run of a user's simulator counts as failed.
        overwrite: Whether to replace other runs in the file.
        scheduler: A `distributed.Client`, or a Dask scheduler's address, whose workers take the place of ``jobs``.
    """
    if isinstance(simulator, str) and (
        Path(simulator, "ebm.yaml").is_file() or (simulator.isidentifier() and not _is_program(simulator))
    ):
        problem = make_datamodule(stage_config(problem_folder(simulator) / "ebm.yaml", "full")).problem
        simulate_problem(problem, count, seed, out, jobs, overwrite, scheduler)
        return count
    summary = simulate_external(simulator, count, seed, out, jobs, time_limit, overwrite, scheduler)
    if summary.failed:
        reasons = "".join(f"\n  {reason}" for reason in summary.reasons)
        warnings.warn(
            f"{summary.failed} of {count} runs failed, and were skipped. The first:{reasons}",
            TrustWarning,
            stacklevel=2,
        )
    if summary.lost:
        warnings.warn(
            f"{summary.lost} of {count} runs were lost with their Dask workers, and {out} lacks them. "
            "The same command tries them again.",
            TrustWarning,
            stacklevel=2,
        )
    return summary.finished


def _is_program(name: str) -> bool:
    return name not in problem_names() and (Path(name).is_file() or shutil.which(name) is not None)
