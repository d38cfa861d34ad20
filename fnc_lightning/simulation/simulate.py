"""Run a simulator many times, in parallel and resumably, into one NetCDF file."""

import copy
import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.limits import require_within
from fnc_lightning.progress import progress
from fnc_lightning.simulation.cluster import LOST, run_on_cluster
from fnc_lightning.simulation.identity import code_fingerprint
from fnc_lightning.simulation.job import Job
from fnc_lightning.simulation.output import RUN, as_run
from fnc_lightning.simulation.parts import odd_parts, survey_part, write_part
from fnc_lightning.simulation.problem import Problem
from fnc_lightning.simulation.simulators import Simulator, find_simulator
from fnc_lightning.simulation.workers import Task, run_in_workers

__all__ = ["Summary", "run_generator", "simulate_external", "simulate_problem"]

_REASONS_KEPT = 5
_WORTH_STARTING_WORKERS = 20  # Seconds of work; each worker first imports the problem's libraries.
_FAILURES_BEFORE_GIVING_UP = 100
_LOST_ADVICE = "their Dask workers died, perhaps for lack of memory or time. The same command tries them again."


@dataclass(frozen=True)
class Summary:
    """How many runs finished and failed, and why the first few failed.

    Attributes:
        lost: Runs that died with their Dask workers at every attempt. The same call tries them again.
    """

    finished: int
    failed: int
    reasons: tuple[str, ...]
    lost: int = 0


def run_generator(seed: int, index: int, stream: int = 0) -> np.random.Generator:
    """The randomness of one run. Stream 1 is kept for test cases."""
    return np.random.default_rng([seed, stream, index])


def simulate_problem(
    problem: Problem,
    count: int,
    seed: int,
    out: str | Path,
    jobs: int = -1,
    overwrite: bool = False,
    scheduler: Any = None,
) -> None:
    """Write ``count`` runs of a problem. The same call resumes after a crash, and returns at once when finished."""
    _check(count, seed, jobs, scheduler)
    kind = type(problem)
    arguments = {k: v for k, v in vars(problem).items() if not isinstance(getattr(kind, k, None), cached_property)}
    job = Job([kind.__qualname__, code_fingerprint(problem), arguments, int(seed)], count, out)
    if job.finished() is not None:
        job.clean()
        return
    chunks = [range(count)[start : start + problem.runs_per_call] for start in range(0, count, problem.runs_per_call)]
    pending = [chunk for chunk in chunks if not job.part(chunk).exists()]
    # On a copy, since what a problem stores while it runs would change its identity.
    prepare = partial(_prepare_chunks, copy.deepcopy(problem), seed)
    with job.running(overwrite), ExitStack() as stack:
        if scheduler is None:
            outcomes = _locally(prepare(job), pending, jobs, stack)
        else:
            outcomes = stack.enter_context(run_on_cluster(scheduler, prepare, job, pending, None))
        for reason, chunk in zip(progress(outcomes, "Simulating", len(pending)), pending):
            if reason == LOST:
                raise InputError(f"Runs {chunk.start} to {chunk.stop - 1} were lost: {_LOST_ADVICE}")
            if reason:
                raise InputError(f"{kind.__name__} failed in runs {chunk.start} to {chunk.stop - 1}: {reason}")
    job.finish([survey_part(job.part(chunk)) for chunk in chunks], {})


def simulate_external(
    simulator: str | Callable[[int], Any],
    count: int,
    seed: int,
    out: str | Path,
    jobs: int = -1,
    time_limit: float | None = 3600,
    overwrite: bool = False,
    scheduler: Any = None,
) -> Summary:
    """Write those of ``count`` runs of a user's simulator that succeed.

    Args:
        simulator: A function from an integer seed to an ``xarray.Dataset`` or a dict of arrays, perhaps named as
            ``module:function`` or ``file.py:function``; or a command that takes ``{seed}`` and writes ``{out}``.
        count: How many runs to try.
        seed: Decides each run's own seed.
        out: The NetCDF file.
        jobs: Runs at a time; -1 for one per core. The result does not depend on it.
        time_limit: Seconds after which a run is killed and counts as failed.
        overwrite: Whether to replace a file that another call made.
        scheduler: A `distributed.Client`, or a Dask scheduler's address, whose workers take the place of ``jobs``.
    """
    _check(count, seed, jobs, scheduler)
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"The time limit is {time_limit:g}, but must be a number of seconds above zero.")
    found = find_simulator(simulator)
    job = Job([found.identity, int(seed)], count, out)
    # With another time limit, runs that failed might finish.
    record = job.finished()
    incomplete = bool(record and record.get("lost"))
    if record and not incomplete and (not record["failed"] or record["time_limit"] == time_limit):
        job.clean()
        return Summary(record["finished"], record["failed"], tuple(record["reasons"]))
    seeds = _run_seeds(seed, count)
    paths = [job.part(range(index, index + 1)) for index in range(count)]
    pending = [(index, seeds[index]) for index in range(count) if not paths[index].exists()]
    workers = max(1, min(joblib.effective_n_jobs(jobs), len(pending)))
    failures: dict[int, str] = {}
    lost: set[int] = set()
    hopeless = False

    def reasons() -> tuple[str, ...]:
        return tuple(f"run {i} (seed {seeds[i]}): {failures[i]}" for i in sorted(failures)[:_REASONS_KEPT])

    if scheduler is None:
        running = run_in_workers(partial(_prepare_runs, found, job), pending, workers, time_limit)
    else:
        running = run_on_cluster(scheduler, partial(_prepare_runs, found), job, pending, time_limit)
    with job.running(overwrite or incomplete), running as outcomes:
        for reason, (index, _) in zip(progress(outcomes, "Simulating", len(pending)), pending):
            if reason == LOST:
                lost.add(index)
            elif reason:
                failures[index] = reason
            if hopeless := len(failures) == index + 1 == min(count, _FAILURES_BEFORE_GIVING_UP):
                break
    if hopeless and len(failures) < count:
        raise InputError(f"The first {len(failures)} runs failed, beginning with {reasons()[0]}")

    succeeded = [index for index in range(count) if index not in failures and index not in lost]
    if not succeeded and lost:
        raise InputError(f"No run finished, and {len(lost)} were lost: {_LOST_ADVICE}")
    if not succeeded:
        raise InputError(f"All {count} runs failed, beginning with {reasons()[0]}")
    parts = {index: survey_part(paths[index]) for index in progress(succeeded, "Checking runs")}
    failures |= odd_parts(parts)
    summary = Summary(count - len(failures) - len(lost), len(failures), reasons(), len(lost))
    kept = [part for index, part in parts.items() if index not in failures]
    job.finish(kept, asdict(summary) | {"time_limit": time_limit}, keep_parts=bool(lost))
    return summary


def _check(count: int, seed: int, jobs: int, scheduler: Any) -> None:
    for name, value, least in (("count", count, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"The {name} is {value!r}, but must be a whole number, {least} or more.")
    require_within("--count", "runs", count)
    if jobs == 0:
        raise InputError("The number of jobs is 0. Give 1 or more, or -1 for one per core.")
    if jobs != -1 and scheduler is not None:
        raise InputError("A cluster makes as many runs at a time as it has threads. Give either jobs or a scheduler.")


def _run_seeds(seed: int, count: int) -> list[int]:
    """Seeds that fit a C or Fortran integer. Among so few, 10,000 free draws would clash one time in forty."""
    seeds: dict[int, None] = {}
    for index in range(count):
        generator = run_generator(seed, index)
        while len(seeds) == index:
            seeds[int(generator.integers(1, 2**31 - 1))] = None
    return list(seeds)


def _locally(task: Task, chunks: list[range], jobs: int, stack: ExitStack) -> Iterator[str | None]:
    """The first chunk runs here, and its time says whether the others are worth starting workers for."""
    started = time.perf_counter()
    first = [task(chunk) for chunk in chunks[:1]]
    rest = chunks[1:]
    slow = (time.perf_counter() - started) * len(rest) > _WORTH_STARTING_WORKERS
    workers = min(joblib.effective_n_jobs(jobs), len(rest)) if slow or jobs > 1 else 1
    others = stack.enter_context(run_in_workers(lambda: task, rest, workers, None)) if workers > 1 else map(task, rest)
    return chain(first, others)


def _prepare_chunks(problem: Problem, seed: int, job: Job) -> Task:
    def run(chunk: range) -> None:
        with threadpool_limits(1):  # Sums depend on the number of threads.
            runs = problem.simulate([run_generator(seed, index) for index in chunk]).runs
        write_part(job.part(chunk), runs.drop_vars(RUN, errors="ignore"))

    return run


def _prepare_runs(simulator: Simulator, job: Job) -> Callable[[tuple[int, int]], None]:
    function = simulator.load(job.folder)

    def run(item: tuple[int, int]) -> None:
        index, seed = item
        # A function that uses the global generators then gives the same run in any worker.
        random.seed(seed)
        np.random.seed(seed)
        labelled = as_run(function(seed)).assign_coords({RUN: [index], "run_seed": (RUN, [seed])})
        write_part(job.part(range(index, index + 1)), labelled)

    return run
