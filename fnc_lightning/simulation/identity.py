"""Fingerprints of simulators, which change when their code or arguments do."""

import ast
import functools
import hashlib
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any

__all__ = ["code_fingerprint", "file_fingerprint"]

_MAX_HASHED_BYTES = 256 * 1024**2
_OWN_PACKAGE = Path(__file__).resolve().parents[1]


def file_fingerprint(path: Path) -> list[str]:
    """Digests of a file and, if it is Python, of the user's own modules that it imports."""
    return sorted(_digest(source) for source in _with_imports(path.resolve()))


def code_fingerprint(code: Any) -> list[str]:
    """The same for the file that defines a function, or an object's class and its bases."""
    while isinstance(code, functools.partial):
        code = code.func
    definitions = [inspect.unwrap(code)] if inspect.isroutine(code) else type(code).__mro__
    sources: set[Path] = set()
    for definition in definitions:
        module = sys.modules.get(getattr(definition, "__module__", ""))
        path = Path(getattr(module, "__file__", None) or "").resolve()
        if path.is_file() and not path.is_relative_to(_OWN_PACKAGE):
            # A script's functions are pickled whole, and the rest of it may change freely.
            is_script = definition.__module__ == "__main__" and inspect.isroutine(code)
            sources |= _with_imports(path) - ({path} if is_script else set())
    return sorted(map(_digest, sources))


def _digest(path: Path) -> str:
    status = path.stat()
    if status.st_size > _MAX_HASHED_BYTES:
        return f"{status.st_size} bytes at {status.st_mtime_ns}"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_imports(path: Path) -> set[Path]:
    installed = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    libraries = [_OWN_PACKAGE, *(Path(folder).resolve() for folder in installed)]
    roots = {path.parent, Path.cwd(), *(Path(folder).resolve() for folder in sys.path)}
    # Clusters put libraries on PYTHONPATH, and following imports through them would take many minutes.
    libraries += [root for root in roots - {path.parent, Path.cwd()} if any(root.glob("*.dist-info"))]
    found = {path}
    pending = [path]
    while pending:
        for source in _imported_files(pending.pop(), roots):
            if source not in found and not any(source.is_relative_to(folder) for folder in libraries):
                found.add(source)
                pending.append(source)
    return found


def _imported_files(path: Path, roots: set[Path]) -> Iterator[Path]:
    """Read the import statements instead of running them, which also finds those inside functions."""
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes()))) if path.suffix == ".py" else []
    except (SyntaxError, ValueError):  # Loading the simulator reports these.
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            folders = roots
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            folders = set(path.parents[node.level - 1 : node.level]) if node.level else roots
            modules = [f"{node.module or ''}.{name}" for name in ("", *(alias.name for alias in node.names))]
        else:
            continue
        for stem in (folder.joinpath(*module.split(".")) for folder in folders for module in modules):
            yield from filter(Path.is_file, (Path(f"{stem}.py"), stem / "__init__.py"))
