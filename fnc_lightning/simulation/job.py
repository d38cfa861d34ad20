"""The state on disk that lets a simulation resume, and tells a finished file from another one."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import joblib
import netCDF4

from fnc_lightning.errors import InputError
from fnc_lightning.simulation.parts import PartSurvey, merge_parts

__all__ = ["Job"]

PARTS_FORMAT = 1


class Job:
    """Runs on their way to ``out``. Parts wait in ``OUT.parts``, in a folder that only this identity leads to."""

    def __init__(self, identity: Any, count: int, out: str | Path) -> None:
        self._label = out
        self._out = Path(os.path.realpath(out))
        self._key = joblib.hash([PARTS_FORMAT, identity], "sha1")
        self._count = count
        self.folder = Path(f"{self._out}.parts", f"format{PARTS_FORMAT}-{self._key}")

    def finished(self) -> dict[str, Any] | None:
        """What ``finish`` recorded, if ``out`` is this very job's result."""
        try:
            with netCDF4.Dataset(self._out) as file:
                if (file.fnc_key, file.fnc_count) == (self._key, self._count):
                    return json.loads(file.fnc_record)
        except (OSError, AttributeError, ValueError):
            pass
        return None

    @contextmanager
    def running(self, overwrite: bool) -> Iterator[None]:
        """Make the folder for the parts. It stays afterwards only if it holds some."""
        if self._out.exists() and not self._out.is_file():
            raise InputError(f"Cannot write {self._label}: it is a folder or a device. Name a file.")
        if self._out.exists() and not overwrite:
            raise InputError(
                f"{self._label} exists, and was not made by this simulator with this code, seed and count. "
                "Choose another file, or replace it with --overwrite."
            )
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write {self._label}: {error.strerror}.") from error
        try:
            yield
        finally:
            if not any(self.folder.glob("*.nc")):
                self.clean()

    def part(self, runs: range) -> Path:
        return self.folder / f"{runs.start}-{runs.stop}.nc"

    def finish(self, parts: Sequence[PartSurvey], record: Mapping[str, Any], keep_parts: bool = False) -> None:
        """Write ``out``. The parts are worth keeping if more runs may yet join them."""
        # Merging among the parts means that a kill leaves no large temporary file elsewhere.
        merged = self.folder / "merged.nc"
        merge_parts(parts, merged, {"fnc_key": self._key, "fnc_count": self._count, "fnc_record": json.dumps(record)})
        try:
            merged.replace(self._out)
        except OSError as error:
            raise InputError(f"Cannot write {self._label}: {error.strerror}.") from error
        if not keep_parts:
            self.clean("format*-*")

    def clean(self, pattern: str | None = None) -> None:
        """Remove this job's parts, or all that match the pattern."""
        for folder in self.folder.parent.glob(pattern or self.folder.name):
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            self.folder.parent.rmdir()
