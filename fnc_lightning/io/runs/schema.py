"""Which dimensions of a variable count points, which count channels, and which variables give the positions."""

import math
import re
from dataclasses import dataclass

import xarray as xr

from fnc_lightning.core.ensemble import CONDITIONS, SOLUTION, VECTOR
from fnc_lightning.core.metadata import clean_attrs
from fnc_lightning.core.space import Variable
from fnc_lightning.core.stations import STATION_DIM, numbers_are_names
from fnc_lightning.core.times import is_numeric
from fnc_lightning.core.transform import Transform
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.request import Part, Request

__all__ = [
    "AXIS_NAMES",
    "TIME_NAMES",
    "Schema",
    "evident_coordinates",
    "find_schemas",
    "has_axis_attrs",
    "station_variable",
]

# In the order that arrays usually have them.
TIME_NAMES = ("time", "t")
AXIS_NAMES = (*TIME_NAMES, "lat", "latitude", "lon", "longitude", "x", "y", "z", "easting", "northing")
_AXIS_AS_AFFIX = re.compile(rf"(.+_)?({'|'.join(AXIS_NAMES)})(_.+)?", re.IGNORECASE)
_STANDARD_NAMES = ("latitude", "longitude", "projection_x_coordinate", "projection_y_coordinate")
_NOT_A_POSITION = re.compile(r"area|volume|weight|mask|(^|_)(id|index)$", re.IGNORECASE)
_MESH_POINTS = re.compile(r"(node|location|point|cell|element|face|vertex)s?(_?(id|no|index))?", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(.*_)?(id|no|name|label)s?", re.IGNORECASE)
_LARGEST_VECTOR = 64


@dataclass(frozen=True)
class Schema:
    """Variables that share their points.

    Attributes:
        variables: The variables.
        point_dims: The dimensions that count points.
        names: The coordinates: each a variable of the file, or a dimension that has none.
    """

    variables: tuple[Variable, ...]
    point_dims: tuple[str, ...]
    names: tuple[str, ...]

    def channels(self, part: Part) -> int:
        return sum(math.prod(part.dataset.sizes[dim] for dim in variable.folded) for variable in self.variables)

    def points(self, part: Part) -> int:
        return math.prod(part.dataset.sizes[dim] for dim in self.point_dims)


def find_schemas(part: Part, request: Request) -> dict[str, Schema]:
    """Group the requested variables into the fields of an Ensemble."""
    solution, *others = _grouped([_schema(part, request, name) for name in request.solution])
    if others:
        first, second = (f"{each.variables[0].name}({', '.join(each.point_dims)})" for each in (solution, others[0]))
        raise InputError(
            f"{part.name}: the solution variables {first} and {second} are on different points, but one sensor reads "
            "them all. Interpolate one to the other's points, or make it a parameter"
        )
    if not solution.point_dims:
        raise InputError(
            f"{part.name}: {request.solution[0]} has a single point in each run, so there is nowhere to place "
            "sensors. Check --run-dim and --series-dim"
        )
    hidden = _grouped([_schema(part, request, name) for name in request.parameter])
    functions = [schema for schema in hidden if schema.point_dims]
    schemas = {SOLUTION: solution}
    schemas |= {f"parameter_{number}" if number > 1 else "parameter": each for number, each in enumerate(functions, 1)}
    if vectors := [schema for schema in hidden if not schema.point_dims]:
        schemas[VECTOR] = vectors[0]
    if request.condition:
        schemas[CONDITIONS] = Schema(tuple(_condition(part, request, name) for name in request.condition), (), ())
    return schemas


def _condition(part: Part, request: Request, name: str) -> Variable:
    if long_dims := [dim for dim in part.dims(name) if part.dataset.sizes[dim] > 1]:
        raise InputError(
            f"{part.name}: the condition {name} varies along {', '.join(long_dims)}, but a condition is one number or "
            "class in each run. Save its mean, or each of its entries, as a variable of its own"
        )
    attrs = clean_attrs(part.dataset.variables[name].attrs)
    return Variable(name, attrs, (), (), request.categories.get(name, Transform()))


def station_variable(part: Part, schema: Schema, request: Request) -> str | None:
    """The variable that gives each point a name of its own: text, or whole numbers that are no position."""
    variables = part.dataset.variables
    found = []
    for name, variable in variables.items():
        dim = str(variable.dims[0]) if variable.ndim == 1 else None
        if dim not in schema.point_dims or name in request.variables or name == request.weights:
            continue
        is_position = dim in schema.names
        own_are_names = dim in variables and numbers_are_names(dim, variables[dim])
        if is_position and dim in variables and is_numeric(variables[dim]) and not own_are_names:
            continue
        marked = "cf_role" in variable.attrs or name == dim or bool(_IDENTIFIER.fullmatch(str(name)))
        is_text = variable.dtype.kind in "OSUT" and not is_numeric(variable)
        if name == dim:
            # The nodes of a mesh are counted too, and sensors can stand between them.
            is_number = _has_numbers(part, dim) or (own_are_names and (is_position or not _MESH_POINTS.fullmatch(dim)))
        else:
            is_number = variable.dtype.kind in "iu" and marked
        if (is_text or is_number) and len(set(part.load(str(name), slice(None)).values.tolist())) == variable.size:
            found.append(
                (not is_text, not marked, name == dim and not _has_numbers(part, dim) and not is_text, str(name))
            )
    return min(found)[-1] if found else None


def _grouped(schemas: list[Schema]) -> list[Schema]:
    groups: dict[frozenset[str], Schema] = {}
    for schema in schemas:
        group = groups.setdefault(frozenset(schema.point_dims), Schema((), schema.point_dims, schema.names))
        groups[frozenset(schema.point_dims)] = Schema(group.variables + schema.variables, group.point_dims, group.names)
    return list(groups.values())


def _schema(part: Part, request: Request, name: str) -> Schema:
    dataset = part.dataset
    dims = part.dims(name)
    long_dims = [dim for dim in dims if dataset.sizes[dim] > 1 and dim != request.series_dim]
    auxiliary = _auxiliary_coordinates(part, request, long_dims)
    uncovered = [dim for dim in long_dims if not any(dim in part.dims(each) for each in auxiliary)]

    folded = {dim for dim in uncovered if dim in dataset.variables and not is_numeric(dataset.variables[dim])}
    solution_dims = {dim for each in request.solution for dim in part.dims(each)}
    # Text labels components, unless there is nothing else to tell points apart, or the dimension says otherwise.
    long_solution_dims = {dim for dim in solution_dims if dataset.sizes[dim] > 1} - {request.series_dim}
    folded -= {dim for dim in long_solution_dims if len(long_solution_dims) == 1 or STATION_DIM.fullmatch(dim)}
    bare = [dim for dim in uncovered if dim not in dataset.variables and dim not in solution_dims]
    if math.prod(dataset.sizes[dim] for dim in bare) <= _LARGEST_VECTOR:
        folded.update(bare)

    point_dims = tuple(dim for dim in long_dims if dim not in folded)
    auxiliary = [each for each in auxiliary if not folded & set(part.dims(each))]
    names: list[str] = []
    for dim in point_dims:
        names += [each for each in auxiliary if dim in part.dims(each)] or [dim]
    folded_dims = tuple(dim for dim in dims if dim in folded or dim == request.series_dim)
    variable = Variable(
        name, clean_attrs(dataset.variables[name].attrs), dims, folded_dims, request.categories.get(name, Transform())
    )
    return Schema((variable,), point_dims, tuple(dict.fromkeys(names)))


def _auxiliary_coordinates(part: Part, request: Request, dims: list[str]) -> list[str]:
    """The variables that give positions along ``dims``, where the dimensions' own coordinates do not."""
    named = [name for name in request.coordinates if name in part.dataset.variables and _spans(part, name, dims)]
    for name in named:
        if not is_numeric(part.dataset.variables[name]):
            raise InputError(f"{part.name}: the coordinate {name} does not hold numbers")
    covered = {dim for name in named for dim in part.dims(name)} | set(request.coordinates)
    return named + evident_coordinates(part, request, [dim for dim in dims if dim not in covered])


def evident_coordinates(part: Part, request: Request, dims: list[str]) -> list[str]:
    """The variables that look like positions along those of ``dims`` that only count or label points."""
    variables = part.dataset.variables
    counting = [dim for dim in dims if dim not in variables or not _is_axis(dim, variables[dim])]
    candidates = [
        str(name)
        for name, variable in variables.items()
        if name not in (*request.variables, *part.dataset.dims, request.weights)
        and _spans(part, str(name), counting)
        and is_numeric(variable)
    ]
    evident = [name for name in candidates if name.lower() in AXIS_NAMES or has_axis_attrs(variables[name])]
    # With fixed points known, a variable y(run, node) is more likely an output than a position.
    if any(not part.varies(name) for name in evident):
        evident = [name for name in evident if not part.varies(name) or name in part.dataset.coords]
    if not evident:
        evident = [name for name in candidates if _AXIS_AS_AFFIX.fullmatch(name) and not part.varies(name)]
    placed = {dim for name in evident for dim in part.dims(name)}
    marked = [
        name
        for name in candidates
        if name in part.dataset.coords
        and variables[name].dtype.kind not in "iu"
        and not _NOT_A_POSITION.search(name)
        and all(dim in placed or not _has_numbers(part, dim) for dim in part.dims(name))
    ]
    return [name for name in candidates if name in evident or name in marked]


def _spans(part: Part, name: str, dims: list[str]) -> bool:
    own = {dim for dim in part.dims(name) if part.dataset.sizes[dim] > 1}
    return bool(own) and own <= set(dims)


def _has_numbers(part: Part, dim: str) -> bool:
    """Whether the dimension's own coordinate says more than 0, 1, 2, ... or 1, 2, 3, ..."""
    own = part.dataset.variables.get(dim)
    if own is None or own.dtype.kind not in "iu":
        return False
    return own.values[0] not in (0, 1) or own.values[-1] != int(own.values[0]) + own.size - 1


def _is_axis(dim: str, coordinate: xr.Variable) -> bool:
    """Whole numbers may be the ids of points, and text their names; anything else is a position."""
    return is_numeric(coordinate) and coordinate.dtype.kind not in "iu" and not numbers_are_names(dim, coordinate)


def has_axis_attrs(variable: xr.Variable) -> bool:
    attrs = {key: str(variable.attrs.get(key, "")) for key in ("axis", "standard_name", "units")}
    return (
        attrs["axis"] in ("X", "Y", "Z", "T")
        or attrs["standard_name"] in _STANDARD_NAMES
        or attrs["units"] in ("degrees_north", "degrees_east")
    )
