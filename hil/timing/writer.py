"""The writing of pllbench's own capture format."""

import json
import os
import re
from collections.abc import Mapping
from enum import Enum
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hil.timing.errors import TimingError, require_positive
from hil.timing.record import Record

CAPTURE_FORMAT_VERSION = 1
SIGNATURE = "# pllbench capture, format"
HEADER_END = "# end of header"
EXPORTED_ZERO = 1e-99
LOCK_MARK = "locked"  # the comment just before the first reading at or after lock

_VALUES_PER_WRITE = 1 << 14


class CaptureWriter:
    """Streams readings to a text file that stays readable whenever the writing stops.

    Use it in a `with` block, or call `close`. Each value is written with all its digits.

    Parameters
    ----------
    path
        The file to create. Missing folders are made.
    tau0_s
        The sample interval.
    settings
        How the capture was made, as anything that JSON can hold. It comes back in `Record.settings`.
    simulated
        Whether the readings come from a model.
    overwrite
        Whether an existing file may be replaced.
    intervals
        Whether the readings are a counter's raw start-to-stop intervals, which `read_capture` negates, and
        not time error.
    wrap_s
        The period at which the readings wrap around, if they do. `read_capture` undoes the wrap.

    Attributes
    ----------
    samples
        How many readings have been written, missed ones included.
    missing
        How many of them were missed.

    Raises
    ------
    TimingError
        If the file exists or cannot be written, or `tau0_s` or `wrap_s` is not above zero.
    """

    _more_entries: Mapping[str, Any] = {}

    def __init__(
        self,
        path: Path,
        *,
        tau0_s: float,
        settings: Mapping[str, Any] | None = None,
        simulated: bool = False,
        overwrite: bool = False,
        intervals: bool = False,
        wrap_s: float | None = None,
    ) -> None:
        self.path = Path(path)
        self.samples = 0
        self.missing = 0
        entries = {
            "values": "interval" if intervals else "time error",
            "unit": "s",
            "tau0_s": require_positive("The sample interval", tau0_s),
            **({} if wrap_s is None else {"wrap_s": require_positive("The wrap period", wrap_s)}),
            "simulated": bool(simulated),
            **self._more_entries,
        }
        header = [
            f"{SIGNATURE} {CAPTURE_FORMAT_VERSION}",
            *(f"# {key} = {_json(value)}" for key, value in entries.items()),
            *(f"# setting {_key(key)} = {_json(value)}" for key, value in (settings or {}).items()),
            HEADER_END,
        ]
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("wb" if overwrite else "xb", buffering=0)
        except OSError as error:
            if isinstance(error, FileExistsError) and self.path.exists():
                raise TimingError(f"{path} already exists. Choose another name, or remove it.") from None
            raise TimingError(f"Cannot create {path}: {error.strerror}. Choose another place.") from None
        self._write("\n".join(header))

    def append(self, values_s: ArrayLike) -> None:
        """Add readings, and hand them to the operating system before returning.

        Parameters
        ----------
        values_s
            One reading or several. NaN or an infinity marks one that was missed.

        Raises
        ------
        TimingError
            If the write fails, as on a full disk. The file is then closed, and keeps its whole lines.
        """
        values = np.asarray(values_s, dtype=np.float64).ravel()
        for start in range(0, len(values), _VALUES_PER_WRITE):
            part = values[start : start + _VALUES_PER_WRITE]
            known = np.isfinite(part)
            # repr gives the shortest text that reads back as the same float.
            self._write("\n".join(map(repr, np.where(known, part, np.nan).tolist())), readings=True)
            self.samples += len(part)
            self.missing += len(part) - int(np.count_nonzero(known))

    def comment(self, text: str) -> None:
        """Mark this place in the file.

        Parameters
        ----------
        text
            What happened here. Each of its lines comes back in `Record.marks`.

        Raises
        ------
        TimingError
            If the write fails.
        """
        self._write("\n".join(f"# {line}" for line in text.splitlines() or [""]))

    def close(self) -> None:
        """Close the file. Closing it again does nothing."""
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write(self, lines: str, *, readings: bool = False) -> None:
        data = memoryview(whole := f"{lines}\n".encode(errors="replace"))
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            self.close()  # more text after a cut line would join it and make a false reading
            self.samples += whole.count(b"\n", 0, len(whole) - len(data)) if readings else 0
            raise TimingError(
                f"Cannot write to {self.path}: {error.strerror}. The {self.samples} readings before that "
                "are kept; free some space or choose another place."
            ) from None


def export_columns(record: Record, path: Path, *, overwrite: bool = False) -> None:
    """Write time error in seconds, one value to a line under `#` comments, for Stable32 and TimeLab.

    Neither reads NaN. A missed reading is written as 0, which Stable32 takes for a gap, and a true zero as
    1e-99. `read_capture` gives the same values and breaks back.

    Parameters
    ----------
    record
        The time error to write. Its notes and marks are left out.
    path
        The file to create.
    overwrite
        Whether an existing file may be replaced.

    Raises
    ------
    TimingError
        If the file exists or cannot be written.
    """

    kept = {name: getattr(record, name) for name in ("breaks", "from_frequency", "is_relative")}

    class Export(CaptureWriter):
        _more_entries = {"zero_is_gap": True} | kept

    with Export(
        path, tau0_s=record.tau0_s, settings=record.settings, simulated=record.simulated, overwrite=overwrite
    ) as writer:
        writer.append(np.nan_to_num(np.where(record.time_error_s == 0, EXPORTED_ZERO, record.time_error_s)))


def _key(key: str) -> str:
    return key if re.fullmatch(r"[\w.-]+", key, re.ASCII) else json.dumps(key)


def _json(value: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, Enum):
            return item.value
        if isinstance(item, Mapping):
            return dict(item)
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        return item.tolist() if hasattr(item, "tolist") else str(item)

    return json.dumps(value, default=plain)
