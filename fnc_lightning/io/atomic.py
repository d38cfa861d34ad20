"""Write files so that a crash or a full disk leaves the earlier file whole."""

import json
import math
import os
import secrets
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fnc_lightning.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["atomic_path", "netcdf_errors", "require_writable", "write_json", "write_netcdf", "write_text"]


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, whose file replaces ``path`` if the block succeeds."""
    target = Path(os.path.realpath(path))  # Write through a link instead of replacing it.
    temporary = target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.tmp{target.suffix}")
    try:
        _require_file(path, target)
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def require_writable(path: str | Path) -> None:
    """Refuse now what `atomic_path` would refuse later. It leaves nothing behind."""
    target = Path(os.path.realpath(path))
    try:
        _require_file(path, target)
        folder = next(parent for parent in target.parents if parent.exists())
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def _require_file(path: str | Path, target: Path) -> None:
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")


@contextmanager
def netcdf_errors() -> Iterator[None]:
    """Raise ``OSError`` for a failed write, which the NetCDF library reports as a ``RuntimeError``."""
    try:
        yield
    except RuntimeError as error:
        if "NetCDF" not in str(error):
            raise
        raise OSError(f"{error} (is the disk full?)") from error


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 text, with its line ends as they are."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_json(path: str | Path, data: Any) -> None:
    """Write strict JSON: NumPy values become plain ones, and NaN and infinities ``null``."""
    write_text(path, json.dumps(_plain(data), indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_netcdf(path: str | Path, dataset: "xr.Dataset") -> None:
    """A slash, as in a table's heading, is not allowed in NetCDF's names, and becomes an underscore."""
    dataset = dataset.rename(
        {name: str(name).replace("/", "_") for name in (*dataset.variables, *dataset.dims) if "/" in str(name)}
    )
    with atomic_path(path) as temporary, netcdf_errors():
        dataset.to_netcdf(temporary, engine="netcdf4")


def _plain(data: Any) -> Any:
    if isinstance(data, np.ndarray | np.generic):
        data = data.tolist()
    if isinstance(data, Mapping):
        return {_plain(key): _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(item) for item in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None
    return str(data) if isinstance(data, Path) else data
