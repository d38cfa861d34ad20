"""The kinds of model, by name."""

import importlib
from pathlib import Path
from typing import Any

from fnc_lightning.errors import InputError

__all__ = ["layout_networks", "register", "surrogate_class"]

# Their folders. Each is imported by need, since the operator's library is slow to import.
_SHIPPED = {"gaussian": "kriging", "mixture": "mixture", "field": "field", "coupling": "coupling", "fno": "operator"}
_classes: dict[str, Any] = {}


def register(kind: str, cls: type) -> None:
    _classes[kind] = cls


def surrogate_class(kind: str) -> Any:
    if kind in _SHIPPED:
        importlib.import_module(f"fnc_lightning.surrogates.{_SHIPPED[kind]}.model")
    if kind not in _classes:
        known = ", ".join(dict.fromkeys(["auto", *_SHIPPED, *_classes]))
        raise InputError(f"The surrogate is {kind!r}, but must be one of {known}. Import a kind of your own first.")
    return _classes[kind]


def layout_networks(surrogate: Any, folder: Path, identity: str) -> Any:
    """The refiner that a manifest stands for."""
    return importlib.import_module("fnc_lightning.surrogates.amortised.cache").LayoutNetworks(
        surrogate, folder, identity
    )
