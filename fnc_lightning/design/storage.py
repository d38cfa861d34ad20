"""A campaign's folder."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.region import Region
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.contrastive import Contrastive
from fnc_lightning.design.planner import Planner
from fnc_lightning.design.rounds import Rounds
from fnc_lightning.design.route import Route
from fnc_lightning.design.schedule import Schedule
from fnc_lightning.devices import resolve_device
from fnc_lightning.errors import InputError
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.observation import Observation
from fnc_lightning.sensors.readings import Readings
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.storage import (
    MANIFEST,
    load_folder,
    load_surrogate,
    read_manifest,
    save_folder,
    save_surrogate,
)

__all__ = ["load_rounds", "save_rounds"]

_MODEL = "campaign_model"
_PLANS = ("plan", "asked", "later")


def save_rounds(rounds: Rounds, folder: Path) -> None:
    if (folder / MANIFEST).exists() and read_manifest(folder).get("kind") != "campaign":
        raise InputError(f"{folder} holds a model, and not a campaign. Choose another folder.")
    planner = rounds.planner
    constraints = planner.constraints
    readings = planner.readings
    lists = {key: getattr(constraints, key) for key in ("candidates", "existing")} | {
        key: getattr(rounds, key) for key in _PLANS
    }
    lists = {key: sites for key, sites in lists.items() if sites is not None}
    arrays = {"readings.values": readings.values, "conditions": planner.evidence.conditions} | {
        f"sensor.{part}": each for part, each in planner.sensor.arrays.items()
    }
    for key, sites in (lists | {"readings": readings.sites}).items():
        parts = sites.observation.arrays | {"positions": sites.positions, "cost": sites.cost}
        arrays |= {f"{key}.{part}": each for part, each in parts.items()}
    if planner.schedule.conditions is not None:
        arrays["schedule.conditions"] = planner.schedule.conditions
    manifest = {
        "kind": "campaign",
        "goal": planner.goal,
        "seed": planner.seed,
        "discount": planner.discount,
        "sensors": rounds.to_come,
        "contrastive": planner.contrastive and asdict(planner.contrastive),
        "labels": readings.labels,
        "window_sizes": [len(window) for window in planner.evidence.windows],
        "windows": planner.schedule.windows,
        "constraints": {key: getattr(constraints, key) for key in ("min_spacing", "budget", "failure")},
        "route": constraints.route and {"start": constraints.route.start, "length": constraints.route.length},
        "regions": {key: region.to_state() for key in ("exclude", "region") if (region := getattr(constraints, key))},
        "sites": {key: sites.extra for key, sites in lists.items()},
    }
    save_surrogate(planner.surrogate, folder / _MODEL)
    save_folder(folder, manifest, {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()})


def load_rounds(folder: Path, accelerator: str = "auto") -> Rounds:
    manifest, tensors = load_folder(folder)
    if manifest.get("kind") != "campaign":
        raise InputError(f"{folder} does not hold a campaign.")
    surrogate = load_surrogate(folder / _MODEL).to(resolve_device(accelerator))
    domain = surrogate.spaces[SOLUTION].domain
    arrays = {name: each.numpy() for name, each in tensors.items()}
    if manifest["format_version"] == 1:  # Its sensors have only their noise.
        arrays |= {"sensor.noise": arrays["noise"][None], "readings.cost": np.ones(len(manifest["labels"]))}

    def sensors(key: str) -> Observation:
        plain = Observation.plain(arrays[f"{key}.noise"], domain.dims)
        return replace(plain, **{part: arrays.get(f"{key}.{part}", each) for part, each in plain.arrays.items()})

    def sites(key: str) -> Sites:
        extra = {name: np.array(column, object) for name, column in manifest["sites"].get(key, {}).items()}
        return Sites(arrays[f"{key}.positions"], sensors(key), arrays[f"{key}.cost"], extra)

    parts: dict[str, Any] = {key: sites(key) for key in manifest["sites"]}
    plans = [parts.pop(key, None) for key in _PLANS]
    parts |= {key: Region.from_state(state) for key, state in manifest["regions"].items()}
    if route := manifest.get("route"):
        parts["route"] = Route(domain, np.array(route["start"]), route["length"])
    readings = Readings.of(sites("readings"), arrays["readings.values"], tuple(manifest["labels"]))
    rows = np.split(np.arange(len(readings)), np.cumsum(manifest.get("window_sizes", [0]))[:-1])
    conditions = arrays.get("conditions", np.empty((1, 0)))
    planner = Planner(
        surrogate,
        sensors("sensor"),
        Evidence(tuple(readings.select(each) for each in rows), conditions),
        manifest["goal"] if isinstance(manifest["goal"], str) else tuple(manifest["goal"]),
        Constraints(**manifest["constraints"] | parts),
        manifest["contrastive"] and Contrastive(**manifest["contrastive"]),
        seed=manifest["seed"],
        discount=manifest.get("discount", True),
        schedule=Schedule(manifest.get("windows", 1), arrays.get("schedule.conditions")),
    )
    return Rounds(planner, manifest.get("sensors") or 0, *plans)
