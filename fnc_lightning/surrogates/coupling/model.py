"""The Functional Neural Coupling: an encoder for every field, and one energy over all their codes."""

from typing import Any

import torch
from torch import Tensor, nn

from fnc_lightning.core.ensemble import SOLUTION, Ensemble
from fnc_lightning.core.space import Space
from fnc_lightning.networks.code_map import CodeMap
from fnc_lightning.networks.energies import CorrectedMixture, GatedEnergy
from fnc_lightning.surrogates.coupling.encoder import Encoder
from fnc_lightning.surrogates.latent.model import LatentSurrogate

__all__ = ["Coupling"]

_ENERGIES = {"mixture": CorrectedMixture, "gated": GatedEnergy}


class Coupling(LatentSurrogate):
    """Built from settings alone, and then given its weights.

    Args:
        spaces: The fields.
        encoders: Arguments of each field's `Encoder`.
        code_map: Arguments of the `CodeMap`.
        energy: Its ``kind``, ``mixture`` or ``gated``, and that class's arguments.
        factors: The residual's rank.
    """

    kind = "coupling"
    description = "a coupling"

    def __init__(
        self,
        spaces: dict[str, Space],
        encoders: dict[str, dict[str, Any]],
        code_map: dict[str, Any],
        energy: dict[str, Any],
        factors: int = 0,
    ) -> None:
        arguments = dict(energy)
        super().__init__(spaces, _ENERGIES[arguments.pop("kind")](**arguments), factors)
        self._energy = energy
        self.code_map = CodeMap(**code_map)
        self.encoders: Any = nn.ModuleDict()
        for name, space in spaces.items():
            self.set_encoder(name, Encoder(space, **encoders[name]))

    def set_encoder(self, field: str, encoder: Encoder) -> None:
        self.encoders[field] = encoder
        self.scalings[field] = encoder.scaling

    def settings(self) -> dict[str, Any]:
        encoders = {name: encoder.settings() for name, encoder in self.encoders.items()}
        return {
            "encoders": encoders,
            "code_map": self.code_map.settings(),
            "energy": self._energy,
            **super().settings(),
        }

    def decode(self, latents: Tensor, field: str, points: Tensor) -> Tensor:
        if field == SOLUTION:
            return self.encoders[field].decode(self.code_map.solution_code(latents), points)
        hidden = {name: encoder.size for name, encoder in self.encoders.items() if name != SOLUTION}
        codes = dict(zip(hidden, self.code_map.hidden_code(latents).split(list(hidden.values()), 1)))
        return self.encoders[field].decode(codes[field], points)

    @torch.no_grad()
    def encode(self, runs: Ensemble) -> Tensor:
        codes = [
            torch.cat([encoder.encode(*encoder.scaling.scaled(some)) for _, some in self.batches(runs.fields[name])])
            for name, encoder in self.encoders.items()
        ]
        return self.code_map(torch.cat(codes, 1))
