import ast
from pathlib import Path

import pytest

import fnc_lightning

ROOT = Path(fnc_lightning.__file__).parent
MODELS = sorted(f"surrogates/{path.parent.name}" for path in ROOT.glob("surrogates/*/__init__.py"))
# From the top. The models' own folders lie above design and inference, which know only the protocol.
ABOVE_MODELS = ["cli", "pipeline", "tasks", "report", "evaluation", "calibration"]
BELOW_MODELS = ["design", "inference", "surrogates", "networks", "simulation", "io", "sensors", "core"]
LAYERS = [*ABOVE_MODELS, *MODELS, *BELOW_MODELS]
OLD_PATHS = "data"


def nodes(layer):
    sources = list((ROOT / layer).glob("*.py" if layer == "surrogates" else "**/*.py"))
    assert sources
    return [node for path in sources for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def imports(layer):
    for node in nodes(layer):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names)


def test_every_folder_has_its_place():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == {*ABOVE_MODELS, *BELOW_MODELS, OLD_PATHS}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_below_it(layer):
    higher = ABOVE_MODELS if layer in MODELS else LAYERS[: LAYERS.index(layer)]
    above = [f"fnc_lightning.{each.replace('/', '.')}." for each in (*higher, OLD_PATHS)] + ["datamodules"]
    lightning = ["pytorch_lightning", "torchmetrics"] if layer != "tasks" else []
    assert not [name for name in imports(layer) if name.startswith((*above, *lightning))]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_uses_no_private_member_of_another(layer):
    attributes = [node for node in nodes(layer) if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes(layer) if isinstance(node, ast.FunctionDef)}
    libraries = {"_get", "_fields", "_replace", "_exit"}  # Of LightningCLI, named tuples and os.
    used = {node.attr for node in attributes} - own - libraries | {name.split(".")[-1] for name in imports(layer)}
    assert not [name for name in used if name.startswith("_") and not name.endswith("__")]
