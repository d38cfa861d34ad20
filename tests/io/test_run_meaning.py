"""What counts as a run, how files are joined, and what is missing."""

import re

import meshio
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.runs.matching import read_matching_runs
from fnc_lightning.io.runs.read import read_runs

pytestmark = pytest.mark.filterwarnings("error::fnc_lightning.TrustWarning")
X = np.linspace(0, 1, 5)
U = 10 + np.random.default_rng(0).random((4, 3, 5))  # Runs, steps, points.
FLAT = U.reshape(12, 5)
ROD = np.c_[X, 0 * X, 0 * X], [("line", np.c_[:4, 1:5])]


def solution(source, **options):
    return read_runs(source, solution="u", **options).fields["solution"]


def line(values, **attrs):
    return xr.Dataset({"u": (("run", "x"), values, attrs)}, {"x": X})


def saved(datasets, folder):
    for number, each in enumerate(datasets):
        each.to_netcdf(folder / f"{number}.nc")
    return folder / "*.nc"


@pytest.mark.parametrize("dim", ["time", "Time", "step", "layer", "nlay", "depth"])
def test_steps_and_layers_are_not_runs(tmp_path, dim):
    field = solution(saved([xr.Dataset({"u": ((dim, "x"), each)}, {"x": X}) for each in U], tmp_path))
    assert field.space.domain.names == (dim, "x")
    assert_allclose(field.values.reshape(U.shape), U, 1e-6)


def test_runs_with_their_own_output_times_are_not_one_record(tmp_path):
    runs = [xr.Dataset({"u": (("time", "x"), u)}, {"x": X, "time": [0, 1 + u[0, 0], 20]}) for u in U]
    with pytest.raises(InputError, match="the coordinate time differs"):
        solution(saved(runs, tmp_path))


def test_a_guess_at_what_counts_runs_is_named(tmp_path):
    files = saved([xr.Dataset({"u": (("m", "x"), each)}, {"x": X}) for each in U], tmp_path)
    with pytest.warns(TrustWarning, match="hold 3 runs, along its dimension m"):
        solution(files)
    assert [len(solution(files, run_dim=dim).values) for dim in ("m", "file")] == [12, 4]


def test_a_file_for_each_step_is_named(tmp_path):
    for run, step in np.ndindex(2, 2):
        meshio.write(tmp_path / f"run{run}_step{step}.vtu", meshio.Mesh(*ROD, {"u": U[run, step]}))
    with pytest.warns(TrustWarning, match="'step0' in its name may count steps"):
        solution(tmp_path / "*.vtu")


def write_exodus(path, u):
    meshio.write(path, meshio.Mesh(*ROD, {"u": u[0]}))
    with netCDF4.Dataset(path, "a") as file:
        file["time_whole"][:3] = [0, 2, 4]
        file["vals_nod_var1"][:3] = u


def write_xdmf(path, u):
    with meshio.xdmf.TimeSeriesWriter(path, "XML") as writer:
        writer.write_points_cells(*ROD)
        for step, values in enumerate(u):
            writer.write_data(2 * step, {"u": values})


def write_gmsh(path, u):
    meshio.write(path, meshio.Mesh(*ROD), "gmsh22", binary=False)
    with path.open("a") as file:
        for step, values in enumerate(u):
            rows = "".join(f"{node} {value}\n" for node, value in enumerate(values, 1))
            file.write(f'$NodeData\n1\n"u"\n1\n{2.0 * step}\n3\n{step}\n1\n5\n{rows}$EndNodeData\n')


def write_pvd(path, u):
    entries = ""
    for step, values in enumerate(u):
        meshio.write(path.with_suffix(f".{step}.vtu"), meshio.Mesh(*ROD, {"u": values}))
        entries += f'<DataSet timestep="{2 * step}" file="{path.stem}.{step}.vtu"/>'
    path.write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')


@pytest.mark.parametrize(
    ("suffix", "write"), [("exo", write_exodus), ("xdmf", write_xdmf), ("msh", write_gmsh), ("pvd", write_pvd)]
)
def test_all_steps_of_a_mesh_file(tmp_path, suffix, write):
    for run, u in enumerate(U):
        write(tmp_path / f"{run}.{suffix}", u)
    field = solution(tmp_path / f"*.{suffix}")
    assert field.space.coords["time"].values.tolist() == [0, 2, 4]
    assert_allclose(field.values.reshape(U.shape), U, 1e-6)
    with pytest.raises(InputError, match="may be a single run"):
        solution(tmp_path / f"0.{suffix}")


@pytest.mark.parametrize("on_cells", [False, True])
def test_all_pieces_of_a_mesh_file(tmp_path, on_cells):
    for run, u in enumerate(U[:, 0]):
        pieces = ""
        for start in (0, 2):
            data = (
                {"cell_data": {"u": [u[start : start + 2]]}}
                if on_cells
                else {"point_data": {"u": u[start : start + 3]}}
            )
            meshio.write(
                tmp_path / "half", meshio.Mesh(ROD[0][start : start + 3], [("line", np.c_[:2, 1:3])], **data), "vtu"
            )
            head, piece, tail = re.split("(<Piece.*</Piece>)", (tmp_path / "half").read_text(), flags=re.DOTALL)
            pieces += piece
        (tmp_path / f"{run}.vtu").write_text(head + pieces + tail)
    assert_allclose(solution(tmp_path / "*.vtu").values[..., 0], U[:, 0, : 5 - on_cells], 1e-6)


def test_byte_order(tmp_path):
    for run, u in enumerate(FLAT):
        meshio.write(tmp_path / f"{run}.vtk", meshio.Mesh(*ROD, {"u": u}), binary=True)
    swapped = xr.Dataset({"u": (("run", "node"), FLAT.astype(">f4"))}, {"x": ("node", X.astype(">f8"))})
    for source in (tmp_path / "*.vtk", swapped):
        field = solution(source)
        assert_allclose(field.values[..., 0], FLAT, 1e-6)
        assert field.space.coords["x"].dtype.isnative


def test_units_of_files_are_converted_after_their_markers_are_found(tmp_path):
    feet = FLAT[6:] / 0.3048
    feet[0, 0] = -9999
    files = saved([line(FLAT[:3]), line(FLAT[3:6], units="m"), line(feet, units="ft")], tmp_path)
    with pytest.warns(TrustWarning) as caught:
        field = solution(files)
    assert ["gives u no units" in str(caught[0].message), "-9999" in str(caught[1].message)] == [True, True]
    assert_allclose(field.values[..., 0], np.where(np.arange(60).reshape(12, 5) == 30, np.nan, FLAT), 1e-6)
    assert field.space.variables[0].attrs["units"] == "m"


def test_units_of_coordinates_and_of_tables(tmp_path):
    metres = line(FLAT[:6]).assign_coords(x=("x", 700 * X, {"units": "m"}))
    kilometres = line(FLAT[6:]).assign_coords(x=("x", 0.7 * X, {"units": "km"}))
    for number, (runs, unit) in enumerate([(metres, "m"), (kilometres, "km")]):
        table = runs.to_dataframe().reset_index().rename(columns={"x": f"x ({unit})"})
        in_cm = table.index % 2 == 1
        table.assign(u=table.u * np.where(in_cm, 100, 1), unit=np.where(in_cm, "cm", "m")).to_csv(
            tmp_path / f"{number}.csv"
        )
    for source in (saved([metres, kilometres], tmp_path), tmp_path / "*.csv"):
        field = solution(source)
        assert_allclose(field.space.domain.nodes[:, 0], 700 * X)
        assert_allclose(field.values[..., 0], FLAT, 1e-6)


def test_test_runs_come_in_the_models_units(tmp_path):
    times = pd.date_range("2024-03-01", periods=3)
    runs = xr.Dataset({"u": (("run", "time", "x"), U, {"units": "K"})}, {"time": times, "x": ("x", X, {"units": "km"})})
    spaces = read_runs(runs, solution="u").spaces
    other = runs.assign(u=(runs.u - 273.15).assign_attrs(units="degC")).assign_coords(x=("x", 1000 * X, {"units": "m"}))
    other.to_netcdf(tmp_path / "test.nc", encoding={"time": {"units": "hours since 2000-01-01"}})
    field = read_matching_runs(tmp_path / "test.nc", spaces, {"solution": "u"}).fields["solution"]
    assert_allclose(field.values.reshape(U.shape), U, 1e-5)
    assert_allclose(field.space.domain.nodes, spaces["solution"].domain.nodes)
    with pytest.raises(InputError, match="u is in Pa, but in K in the model"):
        read_matching_runs(runs.assign(u=runs.u.assign_attrs(units="Pa")), spaces, {"solution": "u"})


@pytest.mark.parametrize("name", ["well", "well_name"])
def test_files_are_joined_by_the_names_of_their_stations(tmp_path, name):
    runs = xr.Dataset({"u": (("run", "well"), FLAT)}, {name: ("well", list("abcde"))})
    later = runs.isel(run=slice(6, None), well=[3, 0, 4, 1, 2])
    assert_allclose(solution(saved([runs.isel(run=slice(6)), later], tmp_path)).values[..., 0], FLAT, 1e-6)
    with pytest.raises(InputError, match=f"{name} differs .* in e, f"):
        solution(saved([runs, runs.assign_coords({name: ("well", list("abcdf"))})], tmp_path))


@pytest.mark.parametrize("options", [{}, {"coordinates": "bus"}])
def test_numbered_stations_in_a_table(tmp_path, options):
    runs = xr.Dataset({"u": (("run", "bus"), FLAT)}, {"bus": [100, 120, 140, 160, 180]})
    runs.to_dataframe().to_csv(tmp_path / "runs.csv")
    field = solution(tmp_path / "runs.csv", **options)
    assert field.space.stations == "bus"
    assert_allclose(field.values[..., 0], FLAT, 1e-6)


@pytest.mark.parametrize(("fill", "gaps"), [(0, 0), (-1, 1)])
def test_zarrs_default_fill_value_is_no_mask(tmp_path, fill, gaps):
    values = FLAT.copy()
    values[0, :2] = [0, -1]
    group = zarr.open_group(tmp_path / "runs.zarr", mode="w", zarr_format=2)
    group.create_array("u", data=values, fill_value=fill, attributes={"_ARRAY_DIMENSIONS": ["run", "x"]})
    group.create_array("x", data=X, fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["x"]})
    field = solution(tmp_path / "runs.zarr")
    assert field.values.shape[1] == 5 and field.values[0, 0] == 0 and np.isnan(field.values).sum() == gaps


def test_unsigned_bytes_with_a_valid_range(tmp_path):
    counts = np.random.default_rng(0).integers(0, 251, (12, 5)).astype("u1")
    counts[0, 0] = 253
    runs = line(counts.view("i1"), _Unsigned="true", valid_range=np.array([0, 250], "u1").view("i1"))
    runs.to_netcdf(tmp_path / "runs.nc", format="NETCDF3_CLASSIC")
    assert_array_equal(solution(tmp_path / "runs.nc").values[..., 0], np.where(counts > 250, np.nan, counts))


@pytest.mark.parametrize("markers", [(-999.99, -888), (1e30, -2e30), (9999, 8888), (-9999, -7777)])
def test_several_markers(markers):
    values = FLAT.astype("f4")
    values[[0, 1], [1, 2]] = markers
    with pytest.warns(TrustWarning, match="taken to mark a gap") as caught:
        assert np.argwhere(np.isnan(solution(line(values)).values[..., 0])).tolist() == [[0, 1], [1, 2]]
    assert len(caught) == 2


def test_several_declared_markers(tmp_path):
    values = FLAT.astype("f4")
    values[[0, 1], [1, 2]] = [-1.1, -2.2]
    line(values).to_netcdf(tmp_path / "runs.nc")
    with netCDF4.Dataset(tmp_path / "runs.nc", "a") as file:
        file["u"].setncattr("missing_value", np.array([-1.1, -2.2]))
    assert np.isnan(solution(tmp_path / "runs.nc").values).sum() == 2


def test_a_files_fingerprint_is_that_of_release_1_1(tmp_path):
    """Finished models know their runs by it, and it depends even on the order of the coordinates."""
    coords = {"well": list("abcde"), "x": ("well", np.arange(5.0)), "y": ("well", np.arange(5.0) ** 2)}
    xr.Dataset({"u": (("run", "well"), np.arange(60.0).reshape(12, 5))}, coords).to_netcdf(tmp_path / "runs.nc")
    assert read_runs(tmp_path / "runs.nc", solution="u").fingerprint().startswith("671d22f03f3b")
