"""Users' simulators: Python functions and executables, each called with one run's seed."""

import importlib
import importlib.machinery
import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

import cloudpickle

from fnc_lightning.errors import InputError
from fnc_lightning.simulation.identity import code_fingerprint, file_fingerprint
from fnc_lightning.simulation.output import read_output
from fnc_lightning.simulation.workers import RunError, describe_exit, pickled

__all__ = ["Simulator", "find_simulator"]

_FUNCTION = re.compile(r"(?P<module>.+\.py|\w+(\.\w+)*):(?P<name>\w+(\.\w+)*)")
_LOG_TAIL_BYTES = 2000


@dataclass(frozen=True)
class Simulator:
    """A simulator that was found, but not yet loaded.

    Attributes:
        identity: What decides its results: its name, arguments and source.
        load: Called once in each worker, with a scratch folder; gives the function from a seed to one run's output.
    """

    identity: Any
    load: Callable[[Path], Callable[[int], Any]]


def find_simulator(simulator: str | Callable[[int], Any]) -> Simulator:
    """From a callable, ``module:function``, ``path/file.py:function`` or a command line."""
    if callable(simulator):
        payload = pickled(simulator)
        return Simulator([payload, code_fingerprint(simulator)], lambda _: cloudpickle.loads(payload))
    if match := _FUNCTION.fullmatch(simulator.strip()):
        module = match["module"]
        name = match["name"]
        if module.endswith(".py"):
            path = Path(module).expanduser().resolve()
            if not path.is_file():
                raise InputError(f"The simulator's file {module} does not exist.")
            folder = path.parent
            module = path.stem
        else:
            folder = Path.cwd()
            path = _module_file(module)
        return Simulator([module, name, file_fingerprint(path)], lambda _: _load_function(folder, module, path, name))
    command = _parse_command(simulator)
    files = [shutil.which(command[0]), *(argument.rpartition("=")[2] for argument in command[1:])]
    sources = [file_fingerprint(Path(file)) for file in files if file and os.path.isfile(file)]  # noqa: PTH113
    return Simulator([command, sources], lambda scratch: partial(_run_command, command, scratch))


def _module_file(module: str) -> Path:
    """Find a module without running it or its packages, which may be slow or crash."""
    folders: list[str] = [str(Path.cwd()), *sys.path]
    for part in module.split("."):
        spec = importlib.machinery.PathFinder.find_spec(part, folders)
        spec = spec or (importlib.util.find_spec(part) if part == module.split(".")[0] else None)
        if spec is None:
            raise InputError(f"There is no module {module} in {Path.cwd()} or among the installed packages.")
        # A namespace package's own list would look for its parent among the imported modules.
        is_namespace = spec.origin is None
        folders = [f"{f}/{part}" for f in folders] if is_namespace else list(spec.submodule_search_locations or ())
    if spec is None or not spec.has_location:
        raise InputError(f"{module} is not a Python file. Name the module that defines the function.")
    return Path(str(spec.origin))


def _load_function(folder: Path, module: str, path: Path, name: str) -> Callable[[int], Any]:
    sys.path.insert(0, str(folder))
    if folder == path.parent and path.stem != "__init__":
        spec = importlib.util.spec_from_file_location(module, path)
        assert spec and spec.loader
        loaded = importlib.util.module_from_spec(spec)
        sys.modules.setdefault(module, loaded)  # The file may share its name with a library in use.
        spec.loader.exec_module(loaded)
    else:
        loaded = importlib.import_module(module)
    function = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), loaded)  # type: ignore[arg-type,return-value]
    if not callable(function):
        raise InputError(f"{path} has no function {name}.")
    return function


def _parse_command(line: str) -> list[str]:
    try:
        command = shlex.split(line.replace("\\", "\\\\") if sys.platform == "win32" else line)
    except ValueError as error:
        raise InputError(f"The simulator's command {line!r} cannot be read: {error}.") from error
    if not command:
        raise InputError("The simulator is empty. Give module:function, file.py:function or a command.")
    if operators := [word for word in command if word in ("|", ">", ">>", "<", "&&", "||", ";", "2>", "2>&1")]:
        raise InputError(
            f"The simulator's command runs without a shell, so {operators[0]!r} needs a script of its own."
        )
    program = command[0] = str(Path(command[0]).expanduser()) if command[0].startswith("~") else command[0]
    if shutil.which(program) is None:
        if shutil.which(f"./{program}"):
            command[0] = f"./{program}"
        elif os.path.isfile(program):  # noqa: PTH113
            advice = f"Give {program}:FUNCTION, or 'python {program}'" if program.endswith(".py") else "See chmod +x"
            raise InputError(f"The simulator {program} is not executable. {advice}.")
        else:
            raise InputError(f"The simulator {program} was not found. Give module:function, or a command.")
    return command + [mark for mark in ("{seed}", "{out}") if not any(mark in word for word in command)]


def _run_command(command: list[str], scratch: Path, seed: int) -> Any:
    with tempfile.TemporaryDirectory(dir=scratch) as folder, tempfile.TemporaryFile(dir=scratch) as log:
        # With no suffix, since the format is the program's choice, and NumPy would add one of its own.
        out = Path(folder, "output")
        arguments = [word.replace("{seed}", str(seed)).replace("{out}", str(out)) for word in command]
        try:
            status = subprocess.run(arguments, stdout=log, stderr=log, check=False).returncode
        except OSError as error:
            raise InputError(f"The simulator {command[0]} cannot be started: {error.strerror}.") from error
        if status:
            log.seek(max(0, log.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES))
            last_lines = log.read().decode(errors="replace").strip().splitlines()[-1:]
            raise RunError(": ".join([f"it {describe_exit(status)}", *last_lines]))
        written = [out] if out.is_file() else [path for path in Path(folder).glob("output*") if path.is_file()]
        if len(written) != 1:
            raise RunError(f"it wrote {len(written) or 'no'} files at {{out}}, where one is expected")
        return read_output(written[0])
