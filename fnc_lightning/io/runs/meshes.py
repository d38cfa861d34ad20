"""Open a mesh file, such as VTU, which holds one run."""

import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.mesh_steps import read_steps
from fnc_lightning.io.runs.request import ONE_RUN, Request

__all__ = ["MESH_SUFFIXES", "open_mesh"]

MESH_SUFFIXES = (".vtu", ".pvtu", ".pvd", ".vtk", ".msh", ".xdmf", ".xmf", ".exo", ".e", ".med", ".ply", ".tec")
_TIME = "time"


@dataclass(frozen=True)
class _Values:
    """Those on the nodes or on the cells of a mesh: ``(points, components)`` by name."""

    points: np.ndarray
    data: dict[str, np.ndarray]


def open_mesh(path: Path, request: Request) -> xr.Dataset:
    """Values on nodes, values on cells at their centres, and the file's single numbers. Steps lie along ``time``."""
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            steps = read_steps(path)
    except SystemExit:  # Its way of saying that no reader took the file.
        raise ValueError("it is not a mesh of the kind that its name says") from None
    places = {"node": [_joined([_on_nodes(piece) for piece in pieces]) for _, pieces in steps]}
    if any(pieces[0].cell_data for _, pieces in steps):
        places["cell"] = [_joined([_on_cells(piece) for piece in pieces]) for _, pieces in steps]
    read_on = next(
        (dim for dim, own in places.items() if any(request.solution[0] in each.data for each in own)), "node"
    )

    variables = {}
    coords: dict[str, Any] = {}
    for name in (name for name, value in steps[0][1][0].field_data.items() if np.size(value) == 1):
        values = [np.squeeze(pieces[0].field_data.get(name, np.nan)) for _, pieces in steps]
        variables[name] = xr.Variable(_TIME, np.stack(values))
    for dim, by_step in places.items():
        points = by_step[0].points
        if any(not np.array_equal(each.points, points) for each in by_step):
            raise InputError(f"{path}: the mesh changes from step to step. Interpolate all steps to one mesh")
        prefix = "" if dim == read_on else f"{dim}_"
        coords |= {prefix + axis: (dim, each) for axis, each in zip("xyz", points.T) if np.ptp(each)}
        for name in dict.fromkeys(name for each in by_step for name in each.data):
            variables[name] = _over_time(name, dim, by_step, name in request.inputs)
            if variables[name].ndim > 2:
                count = variables[name].shape[2]
                coords[f"{name}_component"] = list("xyz"[:count] if count <= 3 else map(str, range(count)))
    for name, variable in variables.items():
        if len(steps) == 1 or (name not in request.solution and variable.equals(variable[[0] * len(steps)])):
            variables[name] = variable[0]
    if len(steps) > 1:
        times = np.array([time for time, _ in steps])
        coords[_TIME] = times if len(set(times)) == len(times) else np.arange(len(times), dtype=float)
    dataset = xr.Dataset({name: each for name, each in variables.items() if name not in coords}, coords)
    dataset.encoding[ONE_RUN] = True
    return dataset


def _native(values: np.ndarray) -> np.ndarray:
    """Legacy VTK is big-endian, which pandas refuses."""
    return np.asarray(values, values.dtype.newbyteorder("=")).reshape(len(values), -1)


def _on_nodes(mesh: Any) -> _Values:
    return _Values(_native(mesh.points), {name: _native(values) for name, values in mesh.point_data.items()})


def _on_cells(mesh: Any) -> _Values:
    blocks = [index for index, block in enumerate(mesh.cells) if block.dim == max(each.dim for each in mesh.cells)]
    centres = np.concatenate([mesh.points[mesh.cells[index].data].mean(1) for index in blocks])
    data = {name: np.concatenate([_native(each[index]) for index in blocks]) for name, each in mesh.cell_data.items()}
    return _Values(_native(centres), data)


def _joined(pieces: list[_Values]) -> _Values:
    """Each point once, although pieces repeat those along their seams."""
    if len(pieces) == 1:
        return pieces[0]
    points = np.concatenate([piece.points for piece in pieces])
    kept = np.sort(np.unique(points, axis=0, return_index=True)[1])
    names = [name for name in pieces[0].data if all(name in piece.data for piece in pieces)]
    return _Values(points[kept], {name: np.concatenate([piece.data[name] for piece in pieces])[kept] for name in names})


def _over_time(name: str, dim: str, by_step: list[_Values], is_input: bool) -> xr.Variable:
    """A step that lacks it is a gap. An input, though, is often written only once."""
    present = [each.data[name] for each in by_step if name in each.data]
    absent = present[0] if is_input and len(present) == 1 else np.full(present[0].shape, np.nan)
    values = np.stack([each.data.get(name, absent) for each in by_step])
    if values.shape[2] == 1:
        return xr.Variable((_TIME, dim), values[..., 0])
    return xr.Variable((_TIME, dim, f"{name}_component"), values)
