"""Runs with their transforms, and one copy of them that several processes can share."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fnc_lightning.core.ensemble import Ensemble, Field
from fnc_lightning.core.space import Space
from fnc_lightning.core.transform_choice import with_transforms
from fnc_lightning.io.runs.options import RunOptions
from fnc_lightning.io.runs.read import read_requested

__all__ = ["TRANSFORM_OPTIONS", "load_shared", "prepared_runs", "save_shared"]

TRANSFORM_OPTIONS = ("transform", "bounds", "circular")


def prepared_runs(source: Any, options: RunOptions | Mapping[str, Any]) -> tuple[Ensemble, Ensemble]:
    """The runs as read, and with their transforms."""
    options = RunOptions.from_dict(options)
    runs = read_requested(source, options)
    return runs, with_transforms(runs, options.transform, options.bounds, options.circular)


def save_shared(runs: Ensemble, identity: str, folder: Path) -> None:
    """For the ranks of one job, so it has no format version."""
    spaces = {}
    for name, field in runs.fields.items():
        spaces[name], arrays = field.space.to_state()
        np.savez(folder / f"{name}.npz", allow_pickle=False, **arrays)
        for part in ("values", "positions")[: 1 + (field.positions is not None)]:
            np.save(folder / f"{name}.{part}.npy", getattr(field, part))
    (folder / "runs.json").write_text(json.dumps([runs.source, identity, spaces, runs.unused]), encoding="utf-8")


def load_shared(folder: Path) -> tuple[Ensemble, str]:
    """Mapped into memory, where the system keeps one copy for all processes; and their identity."""
    source, identity, spaces, unused = json.loads((folder / "runs.json").read_text(encoding="utf-8"))
    fields = {}
    for name, meta in spaces.items():
        paths = [folder / f"{name}.{part}.npy" for part in ("values", "positions")]
        with np.load(folder / f"{name}.npz") as arrays:
            fields[name] = Field(
                Space.from_state(meta, dict(arrays)), *(np.load(each, "r") for each in paths if each.exists())
            )
    return Ensemble(fields, source, unused=tuple(unused)), identity
