"""What one panel of a figure shows, and how it is labelled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from fnc_lightning.core.space import Space, Variable
from fnc_lightning.errors import InputError

__all__ = ["Quantity", "labelled", "plain", "quantities"]

_MOST_COMPONENTS = 3
_LONGEST_TEXT = 60


def plain(text: str) -> str:
    """A user's text, made to fit on a line and kept from being read as a formula."""
    text = "".join(each if each.isprintable() else " " for each in text)
    return (text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "…").replace("$", r"\$")


def labelled(name: str, attrs: Mapping[Any, Any]) -> str:
    """A name with its units, ready for a figure."""
    units = str(attrs.get("units", "")).strip()
    return plain(name) + (f" ({plain(units)})" if units not in ("", "1") else "")


@dataclass(frozen=True)
class Quantity:
    """A variable or, where a picture has no axis left for its channels, one of them.

    Attributes:
        space: Where it lives.
        variable: What it is.
        channels: Which of the space's it takes.
    """

    space: Space
    variable: Variable
    channels: slice

    @property
    def kind(self) -> Literal["scalar", "vector", "line", "series", "map", "volume"]:
        dims = self.space.domain.dims
        single = self.channels.stop - self.channels.start == 1
        if dims >= 2:
            return "map" if dims == 2 else "volume"
        if dims == 1:
            return "line" if single else "series"
        return "scalar" if single else "vector"

    @property
    def coloured(self) -> bool:
        """Whether values are shown as colours, so that an Axes holds only one set of them."""
        return self.kind in ("series", "map", "volume")

    @property
    def name(self) -> str:
        whole = self.channels == self.space.slices[self.variable.name]
        return self.variable.name if whole else self.space.channel_labels[self.channels.start]

    @property
    def label(self) -> str:
        return labelled(self.name, self.variable.attrs)

    def at_nodes(self, array: Any, leading: tuple[str, ...] = ()) -> np.ndarray:
        """From the whole variable, as `Space.to_xarray` lays it out, to ``(*leading, nodes, channels)``."""
        space = self.space
        variable = self.variable
        dims = (*leading, *variable.dims)
        shape = tuple(space.sizes[dim] for dim in variable.dims)
        if isinstance(array, xr.DataArray) and set(dims) <= set(array.dims):
            array = array.squeeze([dim for dim in array.dims if dim not in dims and array.sizes[dim] == 1])
            array = self._in_order(array).transpose(..., *dims)
        values = (
            variable.transform.indices(np.asarray(array))
            if variable.transform.classes
            else np.asarray(array, np.float64)
        )
        if values.shape[len(leading) :] != shape:
            raise InputError(f"{variable.name} has shape {values.shape}, but one run of it has shape {shape}.")
        values = xr.Variable(dims, values).transpose(*leading, *space.point_dims, *variable.folded, ...).values
        own = space.slices[variable.name]
        values = values.reshape(*values.shape[: len(leading)], -1, own.stop - own.start)
        return values[..., space.cells, self.channels.start - own.start : self.channels.stop - own.start]

    def _in_order(self, array: xr.DataArray) -> xr.DataArray:
        """Sort its axes like the model's, where they run another way."""
        for dim in set(self.variable.dims) & set(array.indexes) & set(self.space.coords):
            given = array[dim].values
            own = self.space.coords[dim].values
            if given.shape == own.shape:
                array = array.isel({dim: given.argsort(stable=True)[own.argsort(stable=True).argsort()]})
        return array


def quantities(space: Space) -> list[Quantity]:
    """A space's variables. On a map, a long series is shown by its first, middle and last entry."""
    found = []
    for variable in space.variables:
        own = space.slices[variable.name]
        count = own.stop - own.start
        dims = space.domain.dims
        if not dims or (dims == 1 and count > _MOST_COMPONENTS):
            found.append(Quantity(space, variable, own))
        else:
            chosen = np.linspace(own.start, own.stop - 1, min(count, _MOST_COMPONENTS)).astype(int).tolist()
            found += [Quantity(space, variable, slice(channel, channel + 1)) for channel in chosen]
    return found
