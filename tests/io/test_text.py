import pytest

from fnc_lightning.errors import InputError, TrustWarning
from fnc_lightning.io.text import read_json, read_text, read_yaml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(tmp_path, encoding):
    (path := tmp_path / "a").write_bytes("Zürich,1\r\n".encode(encoding))
    assert read_text(path) == "Zürich,1\n"


def test_a_code_page_is_read_with_a_warning(tmp_path):
    (path := tmp_path / "a").write_bytes("a\nZürich".encode("cp1252"))
    with pytest.warns(TrustWarning, match="line 2"):
        assert read_text(path) == "a\nZürich"
    path.write_bytes("Zürich Genève Léman".encode() + b"\xff")
    with pytest.warns(TrustWarning, match="read as UTF-8"):
        assert read_text(path) == "Zürich Genève Léman\ufffd"


@pytest.mark.parametrize(
    ("text", "value"),
    [("a: 1e-3", 0.001), ("a:\n\tb:\t010", {"b": 10}), ("a: “x y”", "x y"), ("a: '0,5'", "0,5"), ("a: −2", -2)],
)
def test_yaml_as_typed(tmp_path, text, value):
    (path := tmp_path / "a.yaml").write_text(text)
    assert read_yaml(path) == {"a": value}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "line 2.*'a' is set twice"),
        ("a: 0,5", "line 1.*0,5 has a comma"),
        ("a:\n  b: 1\n\tc: 2", "line 3.*tab"),
        ("a: !!python/name:os.getcwd", "line 1"),
        ("- 1", "name: value"),
    ],
)
def test_yaml_messages(tmp_path, text, message):
    (path := tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_yaml(path)


def test_json_messages(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_json(path := tmp_path / "a.json")
    path.write_text('{\n"a": }')
    with pytest.raises(InputError, match="line 2"):
        read_json(path)
