"""Open a mesh file, such as VTU, which holds one run."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fnc_lightning.io.runs.request import Request

__all__ = ["MESH_SUFFIXES", "open_mesh"]

MESH_SUFFIXES = (".vtu", ".vtk", ".msh", ".xdmf", ".xmf", ".exo", ".e", ".med", ".ply", ".tec")


def open_mesh(path: Path, request: Request) -> xr.Dataset:
    """Values on nodes, values on cells at their centres, and the file's single numbers."""
    import meshio  # Slow to import, and most runs are not meshes.

    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            mesh = meshio.read(path)
    except SystemExit:  # Its way of saying that no reader took the file.
        raise ValueError("it is not a mesh of the kind that its name says") from None
    blocks = [index for index, block in enumerate(mesh.cells) if block.dim == max(each.dim for each in mesh.cells)]
    on_cells = {name: np.concatenate([each[index] for index in blocks]) for name, each in mesh.cell_data.items()}
    places = {"node": (mesh.points, mesh.point_data)}
    if on_cells:
        places["cell"] = np.concatenate([mesh.points[mesh.cells[index].data].mean(1) for index in blocks]), on_cells
    read_on = next((dim for dim, (_, data) in places.items() if request.solution[0] in data), "node")
    variables: dict[str, Any] = {name: np.squeeze(each) for name, each in mesh.field_data.items() if np.size(each) == 1}
    coords: dict[str, Any] = {}
    for dim, (points, data) in places.items():
        prefix = "" if dim == read_on else f"{dim}_"
        coords |= {prefix + axis: (dim, each) for axis, each in zip("xyz", points.T) if np.ptp(each)}
        for name, values in data.items():
            values = values.reshape(len(values), -1)
            variables[name] = (dim, values[:, 0]) if values.shape[1] == 1 else ((dim, f"{name}_component"), values)
            if values.shape[1] > 1:
                coords[f"{name}_component"] = list(
                    "xyz"[: values.shape[1]] if values.shape[1] <= 3 else map(str, range(values.shape[1]))
                )
    return xr.Dataset(variables, coords)
