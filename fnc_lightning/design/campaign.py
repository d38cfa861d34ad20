"""Adaptive design: ask where to read next, tell what was read."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from fnc_lightning.core.ensemble import SOLUTION
from fnc_lightning.core.region import Region
from fnc_lightning.design.constraints import Constraints
from fnc_lightning.design.contrastive import Contrastive
from fnc_lightning.design.planner import Planner
from fnc_lightning.design.rounds import Rounds
from fnc_lightning.errors import InputError, warn_all
from fnc_lightning.inference.posterior import Posterior
from fnc_lightning.sensors.noise import Noise
from fnc_lightning.sensors.readings import Readings, Sites
from fnc_lightning.surrogates.storage import (
    MANIFEST,
    best_device,
    load_folder,
    load_surrogate,
    read_manifest,
    save_folder,
    save_surrogate,
)

__all__ = ["Campaign"]

_MODEL = "campaign_model"
_PLANS = ("plan", "asked", "later")


class Campaign:
    """Sensors placed a few at a time, each in the light of the readings so far. `Model.campaign` starts one."""

    def __init__(self, rounds: Rounds) -> None:
        self._rounds = rounds
        self._posterior: Posterior | None = None

    @property
    def _planner(self) -> Planner:
        return self._rounds.planner

    @property
    def positions(self) -> np.ndarray:
        """Of the readings so far, ``(sensors, dims)``."""
        return self._planner.readings.positions

    @property
    def values(self) -> np.ndarray:
        return self._planner.readings.values

    @property
    def budget(self) -> float | None:
        """What is left of it."""
        return self._planner.constraints.budget

    @property
    def posterior(self) -> Posterior:
        if self._posterior is None:
            planner = self._planner
            self._posterior = Posterior(planner.surrogate, {SOLUTION: planner.readings}, planner.sampler, planner.seed)
            warn_all(self._posterior.warnings)
        return self._posterior

    @property
    def expected_error(self) -> float:
        """The goal's unexplained variance left by the readings so far, and by any installed sensors once read."""
        return float(self._planner.describe(Sites.empty(self._planner.surrogate.spaces[SOLUTION])).expected_error[0])

    def ask(self, sensors: int = 1) -> np.ndarray:
        """Where to read next, ``(sensors, dims)``. Nothing is spent until readings are told."""
        asked = self._rounds.ask(sensors)
        warn_all(self._planner.warnings)
        return asked.positions.copy()

    def tell(self, positions: ArrayLike, values: ArrayLike, noise: Noise | None = None) -> None:
        """Add readings, from anywhere in the domain. A failed sensor's values are NaN.

        Args:
            positions: ``(sensors, dims)``.
            values: ``(sensors, variables)``.
            noise: By default that of the candidate or installed sensor at each position, or else the campaign's.
        """
        planner = self._planner
        space, constraints = planner.surrogate.spaces[SOLUTION], planner.constraints
        sites = Sites.from_arrays(space, positions, 1.0)
        sites.noise[:] = planner.noise
        for known in (constraints.candidates, self._rounds.asked, constraints.existing):
            if known:
                matches = space.domain.coincide(sites.positions, known.positions)
                own, theirs = matches.any(1), matches.argmax(1)[matches.any(1)]
                sites.noise[own], sites.cost[own] = known.noise[theirs], known.cost[theirs]
        before = np.concatenate([self.positions, (constraints.existing or Sites.empty(space)).positions])
        new = ~space.domain.coincide(sites.positions, before).any(1)
        readings = Readings.from_arrays(space, positions, values, sites.noise if noise is None else noise)
        self._rounds.tell(readings, sites.select(new))  # What is installed, or read again, is not bought again.
        self._posterior = None

    def save(self, folder: str | Path) -> None:
        """Write everything, the model included, to a folder. An earlier save of a campaign is replaced."""
        planner, folder = self._planner, Path(folder)
        if (folder / MANIFEST).exists() and read_manifest(folder).get("kind") != "campaign":
            raise InputError(f"{folder} holds a model, and not a campaign. Choose another folder.")
        constraints, readings = planner.constraints, planner.readings
        arrays = {
            "noise": planner.noise,
            **{f"readings.{key}": getattr(readings, key) for key in ("positions", "values", "noise")},
        }
        settings: dict[str, Any] = {key: getattr(constraints, key) for key in ("min_spacing", "budget", "failure")}
        regions = {
            key: region.to_state() for key in ("exclude", "region") if (region := getattr(constraints, key)) is not None
        }
        extras = {}
        lists = {key: getattr(constraints, key) for key in ("candidates", "existing")}
        for key, sites in (lists | {key: getattr(self._rounds, key) for key in _PLANS}).items():
            if sites is not None:
                arrays |= {f"{key}.{part}": getattr(sites, part) for part in ("positions", "noise", "cost")}
                extras[key] = {name: column.tolist() for name, column in sites.extra.items()}
        manifest = {
            "kind": "campaign",
            "goal": planner.goal,
            "seed": planner.seed,
            "sensors": self._rounds.to_come,
            "contrastive": planner.contrastive and asdict(planner.contrastive),
            "labels": readings.labels,
            "constraints": settings,
            "regions": regions,
            "sites": extras,
        }
        save_surrogate(planner.surrogate, folder / _MODEL)
        save_folder(folder, manifest, {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()})

    @classmethod
    def load(cls, folder: str | Path) -> "Campaign":
        manifest, tensors = load_folder(folder)
        if manifest.get("kind") != "campaign":
            raise InputError(f"{folder} does not hold a campaign.")

        def arrays(owner: str, *parts: str) -> list[Any]:
            return [tensors[f"{owner}.{part}"].numpy() for part in parts]

        sites = {
            key: Sites(
                *arrays(key, "positions", "noise", "cost"),
                {name: np.array(column, object) for name, column in extra.items()},
            )  # type: ignore[call-arg]
            for key, extra in manifest["sites"].items()
        }
        plans = [sites.pop(key, None) for key in _PLANS]
        regions = {key: Region.from_state(state) for key, state in manifest["regions"].items()}
        planner = Planner(
            load_surrogate(Path(folder) / _MODEL).to(best_device()),
            tensors["noise"].numpy(),
            Readings(*arrays("readings", "positions", "values", "noise"), tuple(manifest["labels"])),  # type: ignore[call-arg]
            manifest["goal"],
            Constraints(**manifest["constraints"] | sites | regions),
            manifest["contrastive"] and Contrastive(**manifest["contrastive"]),
            seed=manifest["seed"],
        )
        return cls(Rounds(planner, manifest.get("sensors") or 0, *plans))
