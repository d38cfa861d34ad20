"""Arrays of runs that may be larger than memory."""

import math
import shutil
import tempfile
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from fnc_lightning.errors import InputError

__all__ = ["CHUNK_VALUES", "allocate", "chunks", "require_disk", "take"]

CHUNK_VALUES = 2**23
SPILL_BYTES = 2**30


def chunks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices of the first axis that each hold about ``CHUNK_VALUES`` values, and at least one run."""
    step = max(1, CHUNK_VALUES // max(1, math.prod(shape[1:])))
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))


def require_disk(size: int) -> None:
    """Refuse now, since a memory map that outgrows its disk kills the process with no message."""
    folder = tempfile.gettempdir()
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"the runs need {size / 1e9:.1f} GB of temporary space and {folder} has {free / 1e9:.1f} GB; "
            "set TMPDIR to a folder on a larger disk"
        )


def allocate(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An uninitialised array; if large, in a temporary file that has no name and so cannot be left behind."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= SPILL_BYTES:
        return np.empty(shape, dtype)
    require_disk(size)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def take(
    array: np.ndarray, runs: np.ndarray, points: np.ndarray | None = None, dtype: DTypeLike | None = None
) -> np.ndarray:
    """``array[runs][:, points].astype(dtype)``, a chunk at a time."""
    point_count = array.shape[1] if points is None else len(points)
    taken = allocate((len(runs), point_count, *array.shape[2:]), dtype or array.dtype)
    for chunk in chunks((len(runs), *array.shape[1:])):
        block = array[runs[chunk]]
        taken[chunk] = block if points is None else block[:, points]
    return taken
