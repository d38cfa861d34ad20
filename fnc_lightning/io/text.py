"""Read text, YAML and JSON as editors on any system save them."""

import codecs
import json
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import yaml

from fnc_lightning.errors import InputError, TrustWarning

__all__ = ["MAX_TEXT_BYTES", "read_bytes", "read_json", "read_text", "read_yaml"]

MAX_TEXT_BYTES = 2 * 1024**3
MAX_YAML_BYTES = 4 * 1024**2
MAX_JSON_BYTES = 256 * 1024**2

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = re.compile("[\x01-\x08\x0e-\x1f]")
_TYPOGRAPHIC_QUOTES = "“”„‘’‚«»"


def read_bytes(path: str | Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    try:
        if (size := Path(path).stat().st_size) > limit:
            raise InputError(f"{path} has {size / 1024**2:,.0f} MB; the limit is {limit / 1024**2:,.0f} MB.")
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def read_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Read UTF-8, UTF-16, UTF-32 or, with a warning, Windows-1252. All lines end in a line feed."""
    raw = read_bytes(path, limit)
    encoding = _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or b"\0" in raw:
            raise InputError(f"{path} is not a text file, or is cut short. Save it as UTF-8 text.") from error
        # Nothing in a file tells code pages apart, but they agree on digits and punctuation.
        accented = re.findall("[^\0-\x7f]", raw.decode(errors="replace"))
        guess = "UTF-8" if accented.count("\ufffd") < len(accented) / 3 else "Windows-1252"
        text = raw.decode(guess, errors="replace")
        line = raw.count(b"\n", 0, error.start) + 1
        message = f"{path}, line {line}: not valid UTF-8; read as {guess}. If names look wrong, save the file as UTF-8."
        warnings.warn(message, TrustWarning, stacklevel=2)
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")
    if text.count("\0") > max(1, len(text) // 100) or ("\0" in text and _CONTROLS.search(text)):
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    text = text.replace("\0", "\ufffd")  # Loggers leave stray ones, which matter only in a cell that is read.
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # In UTF-16, every second byte of digits and Latin letters is zero.
    head = raw[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_json(path: str | Path) -> Any:
    def without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key, value in pairs:
            if mapping.setdefault(key, value) != value:
                raise InputError(f"{path}: the key {key!r} is given twice, with different values.")
        return mapping

    text = read_text(path, MAX_JSON_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    try:
        return json.loads(text, object_pairs_hook=without_duplicates)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 15, 0) : error.pos + 15].strip()
        raise InputError(f"{path}, line {error.lineno}: not valid JSON near {near!r}: {error.msg}.") from error
    except RecursionError as error:
        raise InputError(f"{path} is nested too deeply.") from error


def read_yaml(path: str | Path) -> dict[str, Any]:
    """Read a mapping of settings, without running any code. An empty file has none."""
    text = _without_tabs(re.sub("[\u00a0\u202f]", " ", read_text(path, MAX_YAML_BYTES)), path)
    try:
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
    except yaml.MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{where}: not valid YAML: {error.problem}.") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}.") from error
    if len(documents) > 1:
        raise InputError(f"{path} holds {len(documents)} YAML documents, parted by '---'. Keep one.")
    if documents and not isinstance(documents[0], dict):
        raise InputError(f"{path} must hold lines of 'name: value', with a space after the colon.")
    return documents[0] if documents else {}


def _without_tabs(text: str, path: str | Path) -> str:
    """YAML forbids tabs. Their width matters only where other lines are indented with spaces."""
    indented = list(re.finditer(r"^[ \t]+(?=[^\s#])", text, re.MULTILINE))
    tabbed = [match for match in indented if "\t" in match[0]]
    if tabbed and any(match[0].startswith(" ") for match in indented):
        line = text.count("\n", 0, tabbed[0].start()) + 1
        raise InputError(f"{path}, line {line}: indented with a tab, but other lines with spaces. Use spaces only.")
    text = re.sub(r"^\t+", lambda match: " " * 8 * len(match[0]), text, flags=re.MULTILINE)
    return re.sub(r"(?<=[:,-])[ \t]*\t|\t+(?=[ \t]*(?:#|$))", " ", text, flags=re.MULTILINE)


class _Loader(yaml.SafeLoader):
    """Reads plain values as a person means them, and refuses what could be meant in two ways."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is set twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return node

    def compose_scalar_node(self, anchor: Any) -> yaml.ScalarNode:
        node = super().compose_scalar_node(anchor)
        if node.style or not node.value:
            return node
        number = re.sub("[−–]", "-", node.value)
        if node.value[0] in _TYPOGRAPHIC_QUOTES:
            if node.value[-1] not in _TYPOGRAPHIC_QUOTES:
                problem = f"{node.value} has a typographic quote; use straight quotes"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
            node.value = node.value[1:-1]
        elif re.fullmatch(r"[-+]?[\d.]+(,[\d.]+)+([eE][-+]?\d+)?", number):
            problem = f"{node.value} has a comma; write decimals as 0.5, thousands as 1000 and lists as [1, 2]"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        elif re.fullmatch(r"[-+]?\d+", number):  # YAML 1.1 would read 010 as eight,
            node.tag = "tag:yaml.org,2002:int"
            node.value = str(int(number))
        elif re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", number):  # 1e-3 as text,
            node.tag = "tag:yaml.org,2002:float"
            node.value = number
        elif re.fullmatch(r"\d+(:\d+)+", number):  # and 1:30 as ninety.
            node.tag = "tag:yaml.org,2002:str"
        return node
