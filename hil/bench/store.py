"""A run's folder: what was asked for in run.json, and the raw captures and traffic logs beside it."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hil.bench.acquisition import Acquisition, assemble
from hil.bench.dut import Dut
from hil.bench.errors import BenchError
from hil.bench.provenance import Provenance, gathered_provenance, stored_provenance
from hil.bench.timer import IntervalTimer
from hil.timing import CaptureWriter, read_capture
from instruments import InstrumentError, record_traffic
from instruments.traffic import holds_a_reply, is_traffic_log

RUN_FORMAT_VERSION = 1
COMPLETE = json.dumps({"complete": True})
"""The comment that ends a capture which was written in full."""
_LARGEST_BYTES = 1 << 20
_LOG_NAME = re.compile(r"traffic-(\d{1,9})\.jsonl")
_LATEST_LOGS = 3  # so many are kept, besides the first
_NAME = re.compile(r"[\w-]+")


class RunFolder:
    """Writes a run as it goes, and reads it back to resume it or to judge it again."""

    def __init__(self, path: Path) -> None:
        self.path = Path(path)
        self._manifest = self.path / "run.json"
        self._provenance = Provenance()
        self.frequency_names: list[str] = []
        """The acquisitions that establish the output's frequency, which `write` lists apart."""
        self._log: Path | None = None
        self._refused = False

    @contextmanager
    def logging_traffic(self) -> Iterator[None]:
        """Log the instruments' traffic, in a new file for each try at the run.

        The log begins before `claim` can be called. So it is taken away again, with any folder that was made
        for it, if `claim` refuses or if no instrument ever answers.
        """
        new_folders = [path for path in (self.path, *self.path.parents) if not path.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        self._log = log = self.path / f"traffic-{max(self._logs(), default=0) + 1}.jsonl"
        try:
            with record_traffic(log):
                yield
        finally:
            with suppress(OSError, InstrumentError):  # tidying up must not hide why the run ended
                if self._refused or not holds_a_reply(log):
                    log.unlink()
                    for folder in new_folders:
                        folder.rmdir()
                for path in list(self._logs().values())[1:-_LATEST_LOGS]:
                    path.unlink()

    def _logs(self) -> dict[int, Path]:
        """The traffic logs by their numbers, oldest first."""
        names = [(_LOG_NAME.fullmatch(path.name), path) for path in self.path.glob("traffic-*")]
        return dict(sorted((int(name[1]), path) for name, path in names if name and is_traffic_log(path)))

    def _capture(self, name: str) -> Path:
        if not _NAME.fullmatch(name):
            raise BenchError(f"{name!r} cannot name a capture. Use only letters, digits, - and _.")
        return self.path / "captures" / f"{name}.txt"

    def holds(self, name: str) -> bool:
        """Whether an acquisition's capture is there, and was written to its end."""
        if not (path := self._capture(name)).is_file():
            return False
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 100, 0))
            return COMPLETE.encode() in file.read()

    def writer(self, name: str, settings: dict[str, str], dut: Dut, timer: IntervalTimer) -> CaptureWriter:
        """Begin a capture. An earlier try at it is kept under another name."""
        if (path := self._capture(name)).exists():
            path.replace(path.with_suffix(".abandoned.txt"))
        return CaptureWriter(
            path,
            tau0_s=float(1 / timer.rate_hz),
            settings=settings,
            simulated=timer.counter.simulated,
            intervals=True,
            wrap_s=float(1 / dut.output_hz),
        )

    def load(self, name: str) -> Acquisition:
        record = read_capture(path := self._capture(name), wrap_s=0)
        with suppress(ValueError, KeyError, TypeError, IndexError, AttributeError, ZeroDivisionError):
            marks = [json.loads(text) for _, text in record.marks if text.startswith("{")]
            loaded = assemble(name, [-record.time_error_s], record.settings, marks, record.simulated)
            if loaded.segments[-1].stop == record.samples and min(loaded.rate_hz, loaded.output_hz) > 0:
                return loaded
        raise BenchError(f"{path} has been changed since it was written. Remove it, and measure again.")

    def read(self) -> dict[str, Any]:
        """Read run.json. Its key "takes" names the acquisitions once the run has finished."""
        if not self._manifest.is_file():
            raise BenchError(
                f"{self.path} holds no run.json. Give a folder that `pllbench measure --out` wrote."
            )
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            with self._manifest.open("rb") as file:
                run = json.loads(file.read(_LARGEST_BYTES))
            if run["format_version"] > RUN_FORMAT_VERSION:
                raise BenchError(f"{self._manifest} is from a later release. Upgrade pllbench to read it.")
            names = [*run["takes"], *run.setdefault("frequency", [])]
            if isinstance(run["request"], dict) and all(map(_NAME.fullmatch, names)):
                return run
        raise self.damaged()

    def provenance(self, run: Mapping[str, Any], acquisition: Acquisition) -> Provenance:
        """The run's provenance. If run.json has none, the header of this acquisition gives a part of it."""
        try:
            if "provenance" in run:
                return stored_provenance(run["provenance"])
            return gathered_provenance(run["request"], acquisition.settings)
        except (TypeError, AttributeError):
            raise self.damaged() from None

    def damaged(self) -> BenchError:
        return BenchError(f"{self._manifest} is damaged. Measure again, with --overwrite.")

    def finished(self, run: Mapping[str, Any]) -> bool:
        return bool(run["takes"]) and all(map(self.holds, run["takes"]))

    def claim(
        self, request: Mapping[str, Any], provenance: Provenance, *, overwrite: bool, repeatable: bool
    ) -> Provenance:
        """Begin a run, or resume an unfinished one that was made for the same request.

        A finished run is resumed only if it is `repeatable`, as a seeded simulation is. On real instruments,
        old readings must not pass for new ones. The provenance comes back with the date of the run's start.
        """
        self._refused = True
        kept = sorted(self.path.glob("captures/*.txt"))
        if kept and not self._manifest.exists():
            raise BenchError(f"{kept[0].parent} holds other files. Choose another folder.")
        if overwrite:
            for path in kept + [log for log in self._logs().values() if log != self._log]:
                path.unlink()
        elif kept:
            run = self.read()
            asked = json.loads(json.dumps(request))
            if changed := [key for key in asked if run["request"].get(key) != asked[key]]:
                raise BenchError(
                    f"{self.path} holds a run that differs in its {changed[0].replace('_', ' ')}. "
                    "Choose another folder, or use --overwrite."
                )
            if self.finished(run) and not repeatable:
                raise BenchError(
                    f"{self.path} holds a finished run. Judge it again with `pllbench compare`, choose "
                    "another folder, or use --overwrite."
                )
            with suppress(KeyError, TypeError, AttributeError):
                provenance = replace(provenance, date=stored_provenance(run["provenance"]).date)
        if self._manifest.exists():  # the last verdict must not stand beside new readings
            (self.path / "report.html").unlink(missing_ok=True)
        self._provenance, self._refused = provenance, False
        self.write(request, names=[], notes=[])
        return provenance

    def write(self, request: Mapping[str, Any], *, names: list[str], notes: list[str]) -> None:
        run = {"format_version": RUN_FORMAT_VERSION, "request": request, "takes": names, "notes": notes}
        run |= {"frequency": self.frequency_names, "provenance": asdict(self._provenance)}
        self.path.mkdir(parents=True, exist_ok=True)
        draft = self._manifest.with_suffix(".part")
        draft.write_text(json.dumps(run, indent=2) + "\n", encoding="utf-8")
        draft.replace(self._manifest)
