"""Writes a design file again with other words, and everything else as the user left it."""

import os
import tempfile
from dataclasses import asdict
from pathlib import Path

from hil.common.toml import toml_text
from hil.fixed.errors import DesignError
from hil.fixed.schema import DESIGN_FORMAT_VERSION
from hil.fixed.words.search import Words


def write_words(words: Words, *, source: Path, out: Path, overwrite: bool = False) -> None:
    """Copy a design file with other `[words]`, keeping its comments, layout and line endings.

    Parameters
    ----------
    words
        The widths to write, such as an `Optimum`'s `after`.
    source
        The design file to copy, which should be one that `load_design` accepts.
    out
        The file to write, as UTF-8. It may be `source` itself. If it is in another folder, the relative
        paths of captures are changed to suit.
    overwrite
        Replace `out` if it exists. It is then replaced whole or not at all.

    Raises
    ------
    DesignError
        If `out` exists and `overwrite` is false.
    OSError
        If `source` cannot be read, or `out` cannot be written.
    """
    import tomlkit

    text, newline = toml_text(source.read_bytes())
    document = tomlkit.parse(text)
    if "words" not in document:
        document["words"] = tomlkit.table()
    document["words"].update(asdict(words))
    if source.parent.resolve() != out.parent.resolve():  # A capture's path is relative to the design file.
        for table in document.get("noise", {}).values():
            if "capture" in table and not Path(table["capture"]).is_absolute():
                table["capture"] = _seen_from(out.parent, source.parent / table["capture"])
    text = tomlkit.dumps(document)
    if "format_version" not in document:
        text = f"format_version = {DESIGN_FORMAT_VERSION}\n\n{text}"
    _write(out, text.replace("\n", newline).encode(), overwrite=overwrite)


def check_free(out: Path) -> None:
    """Refuse to write over a file."""
    if out.exists():
        raise DesignError(f"{out} already exists. Choose another name, or ask to overwrite it.")


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # On Windows, no relative path leads to another drive.
        return path.resolve().as_posix()


def _write(out: Path, data: bytes, *, overwrite: bool) -> None:
    if not overwrite:
        check_free(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    if not out.is_file():
        out.write_bytes(data)
        return
    # The file may be the user's only copy, so it is replaced whole or not at all.
    out = out.resolve()
    with tempfile.TemporaryDirectory(dir=out.parent) as folder:
        fresh = Path(folder) / out.name
        fresh.write_bytes(data)
        fresh.chmod(out.stat().st_mode)
        fresh.replace(out)
