import re
from pathlib import Path

import fnc_lightning

LAYERS = ["cli", "pipeline", "report", "tasks", "design", "inference", "surrogates", "networks", "data"]


def test_each_folder_imports_only_from_those_below_it():
    root = Path(fnc_lightning.__file__).parent
    for level, layer in enumerate(LAYERS):
        sources = list((root / layer).rglob("*.py"))
        assert sources
        for path in sources:
            imported = set(re.findall(r"(?:from|import) (?:fnc_lightning\.)?(\w+)", path.read_text()))
            assert not imported & {*LAYERS[:level], "datamodules"}, path
