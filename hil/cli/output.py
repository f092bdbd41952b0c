"""What every command shares: exit statuses, `--json`, tables and progress."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from hil.fixed import Design

DONE, FAILED, BAD_INPUT = 0, 1, 2
JSON_FORMAT_VERSION = 1

FILE = click.Path(dir_okay=False, path_type=Path)
DIRECTORY = click.Path(file_okay=False, path_type=Path)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of text.")
design_argument = click.argument("design_path", metavar="DESIGN", type=FILE)


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "tolist"):  # numpy, without importing it
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None  # JSON has no NaN or infinity
    return value


def emit(result: Mapping[str, Any], text: str, *, as_json: bool) -> None:
    """Print a command's result on standard output, as JSON or as text."""
    if as_json:
        text = json.dumps({"format_version": JSON_FORMAT_VERSION, **_plain(result)}, indent=2)
    click.echo(text)


def note(message: str) -> None:
    """Print progress or a warning on standard error."""
    click.echo(message, err=True)


def open_design(path: Path, *, read_captures: bool = False) -> "Design":
    """Load a design file, and pass on its warnings. They can take in any captures that `[noise]` names."""
    from hil.fixed import load_design
    from hil.fixed.budget.captured import with_captures

    design = with_captures(load_design(path)) if read_captures else load_design(path)
    for warning in design.hardware.warnings if design.has_hardware else ():
        note(f"Warning: {warning}")
    return design


def is_replaceable(path: Path | None, mark: bytes) -> bool:
    """Whether a file is empty, or has near its start the mark of one that the command can make again."""
    if not (path and path.is_file()):
        return False
    with path.open("rb") as file:
        start = file.read(1000)
    return not start or mark in start


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out text in left-aligned columns."""
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


@contextmanager
def progress(label: str, *, unit: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a `(done, total)` callback that draws a bar when standard error is a terminal."""
    from tqdm import tqdm

    with tqdm(desc=label, unit=f" {unit}", unit_scale=True, leave=False, disable=None) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance
