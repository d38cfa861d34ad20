"""All steps and pieces of a mesh file. Left to itself, meshio gives one of each and does not say so."""

import re
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree import ElementTree

import numpy as np

from fnc_lightning.errors import InputError

__all__ = ["Steps", "read_steps"]

Steps: TypeAlias = list[tuple[float, list[Any]]]
"""Each step's time, and its pieces as meshes of meshio."""

_VTU_PIECE = re.compile(rb"<Piece\b.*?</Piece>", re.DOTALL)
_GMSH_DATA = re.compile(rb"\$(NodeData|ElementData)\s*?\n.*?\$End\1[^\n]*\n?", re.DOTALL)
_MED_STEP = re.compile(r"(.+)\[\d+\] - (\S+)")


def read_steps(path: Path) -> Steps:
    suffix = path.suffix.lower()
    if suffix == ".pvd":
        return _collection(path)
    if suffix in (".vtu", ".pvtu"):
        return [(0.0, _vtu_pieces(path))]
    if suffix in (".xdmf", ".xmf"):
        return _xdmf(path)
    if suffix in (".exo", ".e"):
        return _exodus(path)
    if suffix == ".msh":
        return _gmsh(path)
    if suffix == ".med":
        return _med(path)
    if suffix == ".tec" and len(re.findall(rb"(?im)^\s*ZONE\b", path.read_bytes())) > 1:
        raise InputError(f"{path} has several zones, as steps or pieces, and only one can be read. Save it as VTU")
    return [(0.0, [_read(path)])]


def _read(path: Path, content: bytes | None = None) -> Any:
    """The file, or other ``content`` in its format."""
    import meshio  # Slow to import, and most runs are not meshes.

    if content is None:
        return meshio.read(path)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name
        copy.write_bytes(content)
        return meshio.read(copy)


def _with_data(mesh: Any, point_data: dict[str, Any], cell_data: dict[str, Any], **more: Any) -> Any:
    return type(mesh)(mesh.points, mesh.cells, point_data, cell_data, **more)


def _named_file(path: Path, name: str) -> Path:
    if not (path.parent / name).is_file():
        raise InputError(f"{path} refers to {name!r}, which does not exist")
    return path.parent / name


def _collection(path: Path) -> Steps:
    by_time: dict[float, list[Any]] = defaultdict(list)
    for entry in ElementTree.parse(path).iter("DataSet"):
        by_time[float(entry.get("timestep") or 0)] += _vtu_pieces(_named_file(path, entry.attrib["file"]))
    return sorted(by_time.items(), key=lambda step: step[0])


def _vtu_pieces(path: Path) -> list[Any]:
    if path.suffix.lower() == ".pvtu":
        sources = [_named_file(path, each.attrib["Source"]) for each in ElementTree.parse(path).iter("Piece")]
        return [piece for source in sources for piece in _pieces_within(source)]
    return _pieces_within(path)


def _pieces_within(path: Path) -> list[Any]:
    content = path.read_bytes()
    pieces = list(_VTU_PIECE.finditer(content.partition(b"<AppendedData")[0]))
    if len(pieces) < 2:
        return [_read(path)]
    head = content[: pieces[0].start()]
    tail = content[pieces[-1].end() :]
    return [_read(path, head + piece[0] + tail) for piece in pieces]


def _xdmf(path: Path) -> Steps:
    import meshio

    kinds = [
        each.get("CollectionType")
        for each in ElementTree.parse(path).iter("Grid")
        if each.get("GridType") == "Collection"
    ]
    if not kinds:
        return [(0.0, [_read(path)])]
    if kinds != ["Temporal"]:
        raise InputError(
            f"{path} holds several pieces, or several series of steps. Save one mesh with one series, or use VTU"
        )
    steps = []
    with meshio.xdmf.TimeSeriesReader(path) as reader:
        mesh = meshio.Mesh(*reader.read_points_cells())
        for step, grid in enumerate(reader.collection):
            if grid.find("Geometry") is not None and grid.find("Topology") is not None:
                reader.mesh_grid = grid
                mesh = meshio.Mesh(*reader.read_points_cells())
            time, point_data, cell_data = reader.read_data(step)
            steps.append((float(time), [_with_data(mesh, point_data, cell_data)]))
    return steps


def _exodus(path: Path) -> Steps:
    import netCDF4
    from meshio.exodus._exodus import categorize

    mesh = _read(path)
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        arrays = {name: each[:] for name, each in file.variables.items() if name.startswith(("vals_", "name_", "time"))}
        blocks = [name.removeprefix("connect") for name in file.variables if name.startswith("connect")]

    def names(kind: str) -> list[str]:
        return [b"".join(letters).decode() for letters in arrays.get(f"name_{kind}_var", ())]

    def at_nodes(index: int) -> np.ndarray:
        if f"vals_nod_var{index + 1}" in arrays:
            return arrays[f"vals_nod_var{index + 1}"]
        return arrays["vals_nod_var"][:, index] if arrays["vals_nod_var"].ndim > 2 else arrays["vals_nod_var"]

    on_nodes = {
        name: np.stack([at_nodes(index) for index in indices], -1)
        for group in categorize(names("nod"))
        for name, *indices in group
    }
    times = arrays.get("time_whole", [0.0])
    on_cells = {
        name: [
            arrays.get(f"vals_elem_var{number}eb{block}", np.full((len(times), len(cells)), np.nan))
            for block, cells in zip(blocks, mesh.cells)
        ]
        for number, name in enumerate(names("elem"), 1)
    }
    steps = []
    for step, time in enumerate(times):
        point_data = {name: values[step] for name, values in on_nodes.items()}
        cell_data = {name: [values[step] for values in by_block] for name, by_block in on_cells.items()}
        scalars = {name: arrays["vals_glo_var"][step, index] for index, name in enumerate(names("glo"))}
        steps.append((float(time), [_with_data(mesh, point_data, cell_data, field_data=scalars)]))
    return steps


def _gmsh(path: Path) -> Steps:
    content = path.read_bytes()
    sections: dict[bytes, dict[tuple[int, float], bytes]] = defaultdict(dict)
    for section in _GMSH_DATA.finditer(content):
        # Even in a binary file these are text: so many strings, so many real numbers, so many integers.
        lines = section[0].split(b"\n", 40)[1:]
        reals = lines[int(lines[0]) + 1 :]
        integers = reals[int(reals[0]) + 1 :]
        key = (int(integers[1]), float(reals[1]) if int(reals[0]) else 0.0)
        if key in sections[lines[1]]:
            raise InputError(f"{path} holds {lines[1].decode().strip()} in several pieces. Save it unpartitioned")
        sections[lines[1]][key] = section[0]
    keys = sorted({key for own in sections.values() if len(own) > 1 for key in own})
    if not keys:
        return [(0.0, [_read(path)])]
    steady = _GMSH_DATA.sub(b"", content) + b"".join(
        next(iter(own.values())) for own in sections.values() if len(own) == 1
    )
    return [
        (key[1], [_read(path, steady + b"".join(own.get(key, b"") for own in sections.values() if len(own) > 1))])
        for key in keys
    ]


def _med(path: Path) -> Steps:
    """meshio gives a field's steps names such as ``u[2] - 0.5``."""
    mesh = _read(path)
    times = sorted(
        {float(match[2]) for name in (*mesh.point_data, *mesh.cell_data) if (match := _MED_STEP.fullmatch(name))}
    )
    if not times:
        return [(0.0, [mesh])]

    def at(time: float, data: dict[str, Any]) -> dict[str, Any]:
        matches = {name: _MED_STEP.fullmatch(name) for name in data}
        return {
            match[1] if match else name: data[name]
            for name, match in matches.items()
            if not match or float(match[2]) == time
        }

    return [(time, [_with_data(mesh, at(time, mesh.point_data), at(time, mesh.cell_data))]) for time in times]
