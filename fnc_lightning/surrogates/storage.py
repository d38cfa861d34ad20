"""Folders with a JSON manifest and safetensors weights. Opening one never runs code from it."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from fnc_lightning.core.space import Space
from fnc_lightning.errors import InputError
from fnc_lightning.io.atomic import atomic_path, write_json
from fnc_lightning.sensors.calibration import Calibration
from fnc_lightning.surrogates.bank import Bank
from fnc_lightning.surrogates.kinds import layout_networks, surrogate_class
from fnc_lightning.surrogates.protocol import Surrogate

__all__ = ["MANIFEST", "load_folder", "load_surrogate", "read_manifest", "save_folder", "save_surrogate"]

MANIFEST = "manifest.json"
NETWORKS = "layout_networks"
# Version 1 lacks transforms, stations, weights and the bank; version 2 conditions, windows, a calibration and the
# field. Each of those is optional.
FORMAT_VERSION = 3


def save_folder(folder: str | Path, manifest: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """Weights are named by their content and the manifest is written last, so the earlier ones stay whole till then."""
    folder = Path(folder)
    # The format has no complex numbers.
    plain = {name: torch.view_as_real(each) if each.is_complex() else each for name, each in tensors.items()}
    content = safetensors.torch.save({name: each.detach().cpu().contiguous().clone() for name, each in plain.items()})
    digest = hashlib.sha256(content).hexdigest()
    with atomic_path(_weights(folder, digest)) as temporary:
        temporary.write_bytes(content)
    complex_names = [name for name, each in tensors.items() if each.is_complex()]
    write_json(
        folder / MANIFEST, {"format_version": FORMAT_VERSION, **manifest, "sha256": digest, "complex": complex_names}
    )
    for earlier in set(folder.glob("weights-*.safetensors")) - {_weights(folder, digest)}:
        earlier.unlink()


def read_manifest(folder: str | Path) -> dict[str, Any]:
    path = Path(folder) / MANIFEST
    if not path.is_file():
        reason = f"it has no {MANIFEST}" if Path(folder).is_dir() else "there is no such folder"
        raise InputError(f"{folder} is not a model: {reason}.")
    with _reading(path):
        manifest = json.loads(path.read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {manifest['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade fnc-lightning."
            )
    return manifest


def load_folder(folder: str | Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    manifest = read_manifest(folder)
    with _reading(folder):
        path = _weights(Path(folder), manifest["sha256"])
        content = path.read_bytes()
        if hashlib.sha256(content).hexdigest() != manifest["sha256"]:
            raise InputError(
                f"{path} is truncated or damaged: its checksum is not the manifest's. Copy or train it again."
            )
        tensors = safetensors.torch.load(content)
        return manifest, tensors | {name: torch.view_as_complex(tensors[name]) for name in manifest["complex"]}


def save_surrogate(surrogate: Surrogate, folder: str | Path, notes: Mapping[str, Any] | None = None) -> None:
    """``notes`` say how it was trained, and how it scored."""
    tensors = dict(surrogate.state_dict())
    spaces = {}
    for name, space in surrogate.spaces.items():
        spaces[name], arrays = space.to_state()
        tensors |= {f"spaces.{name}.{key}": torch.from_numpy(array.copy()) for key, array in arrays.items()}
    pooler = surrogate.pooler
    manifest = {
        "kind": surrogate.kind,
        "notes": notes or {},
        "settings": surrogate.settings(),
        "spaces": spaces,
        "unseen": None if surrogate.bank is None else surrogate.bank.unseen,
        "refines": bool(surrogate.refiner),
        "pooler": pooler and {"kind": pooler.kind, "settings": pooler.settings()},
        "calibration": surrogate.calibration and surrogate.calibration.settings,
    }
    save_folder(folder, manifest, tensors)


def load_surrogate(folder: str | Path) -> Surrogate:
    manifest, tensors = load_folder(folder)
    with _reading(folder), torch.random.fork_rng(devices=[]):
        spaces = {}
        for name, description in manifest["spaces"].items():
            prefix = f"spaces.{name}."
            keys = [key for key in tensors if key.startswith(prefix)]
            spaces[name] = Space.from_state(
                description, {key.removeprefix(prefix): tensors.pop(key).numpy() for key in keys}
            )
        surrogate = _class_of(manifest["kind"], folder).restore(spaces, manifest["settings"], tensors)
        if manifest.get("unseen") is not None:
            kept = {key.removeprefix("bank."): each for key, each in tensors.items() if key.startswith("bank.")}
            surrogate.bank = Bank(kept, manifest["unseen"])
        if manifest.get("refines"):
            surrogate.refiner = layout_networks(surrogate, Path(folder).resolve() / NETWORKS, manifest["sha256"])
        if pooler := manifest.get("pooler"):
            surrogate.pooler = _class_of(pooler["kind"], folder)(spaces, **pooler["settings"])
        if manifest.get("calibration"):
            surrogate.calibration = Calibration(**manifest["calibration"])
        surrogate.load_state_dict(tensors)
    return surrogate.eval().requires_grad_(False)


def _class_of(kind: str, folder: str | Path) -> Any:
    try:
        return surrogate_class(kind)
    except InputError as error:
        raise InputError(f"{folder} is damaged, or its kind of model is unknown here. {error}") from None


def _weights(folder: Path, digest: str) -> Path:
    return folder / f"weights-{int(digest[:12], 16):012x}.safetensors"


@contextmanager
def _reading(path: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        reason = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        raise InputError(f"{path} is damaged, or not a model of this program ({reason}).") from error
