"""Keep each layout's network, since training one takes seconds."""

import hashlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR
from fnc_lightning.errors import InputError
from fnc_lightning.sensors.evidence import Evidence
from fnc_lightning.sensors.sites import Sites
from fnc_lightning.surrogates.amortised.refinement import Refined, Refinement
from fnc_lightning.surrogates.conditional import Conditional
from fnc_lightning.surrogates.keys import code_version, digest
from fnc_lightning.surrogates.memo import Memo
from fnc_lightning.surrogates.protocol import Surrogate
from fnc_lightning.surrogates.storage import load_folder, save_folder

__all__ = ["LayoutNetworks"]


class LayoutNetworks:
    """A model's `Refiner`.

    Args:
        surrogate: The model.
        folder: Where networks are kept between commands, if anywhere. It can be deleted at any time.
        identity: Changes whenever the model's weights do.
    """

    def __init__(self, surrogate: Surrogate, folder: Path | None = None, identity: str = "") -> None:
        self._surrogate = surrogate
        self._folder = folder
        self._identity = identity
        self._kept = Memo()

    def refine(self, conditional: Conditional, evidence: Evidence) -> Conditional:
        return Refined(conditional, self.refinement(evidence), evidence)

    def error_ratios(self, evidence: Evidence) -> dict[str, float]:
        return dict(zip(self._surrogate.spaces[VECTOR].slices, self.refinement(evidence).error_ratios.tolist()))

    def refinement(self, evidence: Evidence) -> Refinement:
        """For the sensors of one window, and the conditions that are known in it."""
        spaces = self._surrogate.spaces
        sites = evidence.windows[0].sites
        known = np.isfinite(evidence.conditions[0])
        known = np.repeat(known, spaces[CONDITIONS].widths) if known.any() else known[:0]
        # Rounded, since a layout's file has fewer digits than its array.
        places = spaces[SOLUTION].domain.to_unit(sites.positions).round(5) + 0.0
        arrays = (places, known, *(each.astype(np.float32) for each in sites.observation.arrays.values()))
        key = hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()
        return self._kept(key, lambda: self._stored_or_fitted(key, sites, known))

    def _stored_or_fitted(self, key: str, sites: Sites, known: np.ndarray) -> Refinement:
        refinement = Refinement(self._surrogate, sites, known)
        if self._folder is None:
            return refinement.fit(self._surrogate)
        folder = self._folder / digest(key, self._identity, code_version())
        with suppress(InputError):
            refinement.load_state_dict(load_folder(folder)[1])
            return refinement.requires_grad_(False)
        refinement.fit(self._surrogate)
        with suppress(InputError, OSError):  # A model may be read-only.
            save_folder(folder, {"kind": "layout network"}, refinement.state_dict())
        return refinement
