"""Names for trainings, which say whether a stored result can be used again."""

import functools
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fnc_lightning.core.ensemble import Ensemble
from fnc_lightning.io.runs.prepared import TRANSFORM_OPTIONS
from fnc_lightning.surrogates.storage import MANIFEST, read_manifest

__all__ = ["RESULT", "code_version", "digest", "made_with", "runs_identity"]

RESULT = "result"


def digest(*parts: Any) -> str:
    """A short name for some JSON."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:12]


def runs_identity(as_read: Ensemble, options: Mapping[str, Any], seed: int) -> str:
    """Changes whenever the runs, the user's transforms or the split do."""
    return digest(as_read.fingerprint(), seed, *([key, options[key]] for key in TRANSFORM_OPTIONS if options.get(key)))


@functools.cache
def code_version() -> str:
    """Changes with any of the package's source, so that no stage's result outlives a fix."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest([path.read_text(encoding="utf-8") for path in sources])[:6]


def made_with(folder: Path) -> str | None:
    """The key of the training that a folder came from, if it holds a result."""
    return read_manifest(folder).get("notes", {}).get("key") if (folder / MANIFEST).is_file() else None
