"""What to read from runs, and the opened files to read it from."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from fnc_lightning.core.transform import Transform
from fnc_lightning.core.units import Conversion
from fnc_lightning.errors import InputError
from fnc_lightning.io.runs.options import RunOptions

__all__ = ["ONE_RUN", "OTHERS", "RUN_NAMES", "UNNAMED_AXES", "Part", "Request", "listed", "reading", "require_names"]

RUN_NAMES = ("run", "runs", "run_id", "member", "realization", "realisation", "simulation", "sim", "sample", "case")
# Keys of a dataset's encoding, for what only the reader of its format knows.
OTHERS = "other_variables"  # The names of the arrays that were left in the file.
ONE_RUN = "one_run"  # True if the format holds a single run.
UNNAMED_AXES = "unnamed_axes"  # True if the names of its dimensions are ours.
_MOST_LISTED = 40


@dataclass(frozen=True)
class Request:
    """`RunOptions`, checked and in the form in which files are searched for them.

    A period is None where it follows from the spacing. Several run dimensions are ``stacked`` into ``run_dim``.
    With ``windowed``, a dimension ``window`` counts the windows of each case.
    """

    solution: tuple[str, ...]
    parameter: tuple[str, ...]
    condition: tuple[str, ...]
    run_dim: str | None
    coordinates: tuple[str, ...]
    periods: dict[str, float | None]
    series_dim: str | None
    stacked: tuple[str, ...] = ()
    weights: str | None = None
    categories: Mapping[str, Transform] = field(default_factory=dict)
    windowed: bool = False

    @classmethod
    def of(cls, options: RunOptions) -> "Request":
        if not options.solution:
            raise InputError("Name at least one solution variable: --solution VAR")
        named = [*options.solution, *options.parameter, *options.condition, *options.coordinates]
        if repeated := [name for name in named if named.count(name) > 1]:
            raise InputError(
                f"{repeated[0]} is named twice among the solution, the parameter, the conditions and the coordinates"
            )
        return cls(
            solution=options.solution,
            parameter=options.parameter,
            condition=options.condition,
            run_dim="_".join(options.run_dim) or None,
            coordinates=options.coordinates,
            periods=dict(map(_period, options.periodic)),
            series_dim=options.series_dim,
            stacked=options.run_dim if len(options.run_dim) > 1 else (),
            weights=options.weights,
        )

    @property
    def inputs(self) -> tuple[str, ...]:
        """The variables that sensors do not read."""
        return (*self.parameter, *self.condition)

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.solution, *self.inputs)


def _period(item: str) -> tuple[str, float | None]:
    name, equals, text = item.partition("=")
    if not equals:
        return name, None
    try:
        if 0 < (period := float(text)) < math.inf:
            return name.strip(), period
    except ValueError:
        pass
    raise InputError(f"--periodic {item}: the period must be a positive number")


@dataclass(frozen=True, eq=False)
class Part:
    """One file's runs, not yet loaded.

    Attributes:
        name: The file, for messages.
        dataset: Its content.
        run_dim: The dimension that counts runs; None if the file is a single run.
        others: The names of its other variables, which the dataset need not hold.
        windows: How many consecutive runs make one case.
        conversions: For variables that are stored in other units than their attributes now say.
    """

    name: str
    dataset: xr.Dataset
    run_dim: str | None
    others: tuple[str, ...] = ()
    windows: int = 1
    conversions: Mapping[str, Conversion] = field(default_factory=dict)

    def __len__(self) -> int:
        return 1 if self.run_dim is None else self.dataset.sizes[self.run_dim]

    def dims(self, name: str) -> tuple[str, ...]:
        """A variable's dimensions within one run."""
        return tuple(str(dim) for dim in self.dataset.variables[name].dims if dim != self.run_dim)

    def varies(self, name: str) -> bool:
        return self.run_dim in self.dataset.variables[name].dims

    def run_label(self, index: int) -> str:
        if self.run_dim is None:
            return self.name
        if self.windows > 1:
            return f"case {index // self.windows} of {self.name}"
        if self.run_dim in self.dataset.variables:
            return f"{self.run_dim} {self.dataset.variables[self.run_dim].values[index]} of {self.name}"
        return f"run {index} of {self.name}"

    def load(self, name: str, runs: slice) -> xr.Variable:
        """Some runs of a variable, or all of one that does not vary."""
        variable = self.dataset.variables[name]
        with reading(self.name):
            loaded = (variable.isel({self.run_dim: runs}) if self.varies(name) else variable).compute()
        if loaded.dtype.isnative:
            return loaded
        return xr.Variable(
            loaded.dims, loaded.values.astype(loaded.dtype.newbyteorder("=")), loaded.attrs, loaded.encoding
        )

    def arrange(self, variable: xr.Variable, runs: slice, dims: Iterable[str]) -> np.ndarray:
        """A loaded variable as ``(runs, *dims)``, repeated along those it lacks. Its others must have length one."""
        sizes = {self.run_dim or "": runs.stop - runs.start} | {dim: self.dataset.sizes[dim] for dim in dims}
        return variable.squeeze([dim for dim in variable.dims if dim not in sizes]).set_dims(sizes).values


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Report a failure to read a file. Each library has its own errors for damage, so all are caught."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        detail = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(f"{name} cannot be read; it may be truncated or damaged ({detail})") from error


def listed(names: Iterable[object]) -> str:
    texts = [str(name) for name in names]
    return (", ".join(texts[:_MOST_LISTED]) or "none") + (", ..." if len(texts) > _MOST_LISTED else "")


def require_names(source: str, wanted: Iterable[str], present: Iterable[object], noun: str = "variable") -> None:
    present = list(present)
    for name in wanted:
        if name not in present:
            raise InputError(f"{source} has no {noun} {name!r}; it has: {listed(present)}")
