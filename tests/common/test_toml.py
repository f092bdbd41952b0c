"""TOML files, however they were saved, and the remedies offered for their faults."""

import pytest

from hil.common.toml import read_toml


class FileError(Exception):
    """Stands for the error class that a package hands to `read_toml`."""


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_toml_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes("# 5 µs\n[loop]\nx\xa0= 1.5\n".replace("\n", newline).encode(encoding))
    assert read_toml(tmp_path / "a", what="design file", error=FileError) == {"loop": {"x": 1.5}}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("x = 0,1", "decimal point and without commas"),
        ("x = .1", "both sides"),
        ("x = 10 Hz", "bare number"),
        ("x = type2", "quotes"),
        ("x = “a”", "straight quotes"),
        (r'x = "C:\data"', "single quotes"),
        ("a = 2", "only once"),
    ],
)
def test_toml_errors_give_the_line_and_a_remedy(tmp_path, line, remedy):
    (tmp_path / "a").write_text(f"a = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(FileError, match=f"Line 2 of the design file .*{remedy}"):
        read_toml(tmp_path / "a", what="design file", error=FileError)


@pytest.mark.parametrize("data", [b"#" * (2 << 20), b"\0\1\2\0\0" * 9, b"x = " + b"[" * 5000], ids=len)
def test_files_that_are_not_toml(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(FileError, match="design file"):
        read_toml(tmp_path / "a", what="design file", error=FileError)


@pytest.mark.parametrize(
    ("text", "is_repeat"),
    [
        ("[a]\nx = 1\n[a]\n", True),
        ("[a]\nx = 1\nx = 'text'\n", True),
        ("a = 1\n[a]\n", True),
        ("x = 1\nx = [\n  [1, 2],\n  [3, 4],\n]\ny = 1\n", True),
        ("x = [1,\ny = 2\n", False),
        ("x = 1\ntwice overwrite\n", False),
    ],
)
def test_a_repeated_key_is_told_from_a_syntax_error(tmp_path, text, is_repeat):
    (tmp_path / "a").write_text(text)
    with pytest.raises(FileError) as caught:
        read_toml(tmp_path / "a", what="design file", error=FileError)
    assert ("only once" in str(caught.value)) == is_repeat
