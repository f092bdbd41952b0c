"""The TAPR TICC's time stamps and periods, on one channel or two."""

import re

import numpy as np

from hil.common.arrays import Floats
from hil.timing.reading import ends
from hil.timing.reading.fields import Growing, plain_signs, split_numbers
from hil.timing.reading.formats import CaptureFile, Kind, Options, ReadError, Readings, read_table
from hil.timing.reading.readings import choose_source
from hil.timing.reading.stamps import carry_wraps, edge_grid, edge_readings
from hil.timing.reading.timebase import typical_step
from hil.timing.record import unwrap

# The time stamp is the last number before the channel's name. Debug mode prints other numbers before it.
_TICC_LINE = re.compile(rb"(?m)(?:^|[ \t])(-?\d+(?:\.\d*)?)[ \t]+ch(\w)[ \t]*$")


def recognises(file: CaptureFile) -> bool:
    start = file.head[:20_000]
    return 4 * len(_TICC_LINE.findall(start)) > len(re.findall(rb"(?m)^[-\d]", start)) > 0


def _ticc_fields(chunk: bytes) -> tuple[list[bytes], bytes]:
    """The time stamps in a chunk, and the letter of each one's channel."""
    words = chunk.split()
    width = len(words) // max(chunk.count(b"\n"), 1)
    if width > 1 and b"#" not in chunk and len(words) == width * chunk.count(b"\n"):
        texts, names = words[width - 2 :: width], words[width - 1 :: width]
        regular = all(re.fullmatch(rb"ch\w", name) for name in set(names))
        if regular and not b"".join(texts).translate(None, b"0123456789.-"):  # several times quicker
            return texts, b"".join(names)[2::3]
    rows = _TICC_LINE.findall(chunk)
    return [text for text, _ in rows], b"".join(letter for _, letter in rows)


def read(file: CaptureFile, options: Options) -> Readings:
    if options.column is not None or options.time_columns:
        return read_table(file, options)
    readings = _read_channels(file, options)
    readings.used = {"source"} | ({"kind"} if options.kind is Kind.TIMESTAMP else set())
    readings.used |= {"unit"} if options.unit == "s" else set()
    return readings


def _read_channels(file: CaptureFile, options: Options) -> Readings:
    wholes, fractions, labels, notes = Growing(), Growing(), [], []
    for chunk in map(plain_signs, file.chunks):
        texts, letters = _ticc_fields(chunk)
        if texts:
            whole, fraction = split_numbers(texts)
            wholes.append(whole)
            fractions.append(fraction)
            labels.append(letters)
        elif not chunk.endswith(b"\n") and chunk.strip() and not chunk.startswith(b"#"):
            notes.append(ends.cut_end(chunk))
    whole, fraction, channels = wholes.array(), fractions.array(), np.frombuffer(b"".join(labels), np.uint8)
    known = np.isfinite(fraction)
    opening = [text for text, _ in _TICC_LINE.findall(file.head[:2000])]
    if opening and file.head.startswith(opening[0]) and ends.is_cut_time(opening[0], opening[1:]):
        known[:1] = False
        notes.append(ends.CUT_START)
    if not known.all():
        whole, fraction, channels = whole[known], fraction[known], channels[known]
    if not len(channels):
        raise ReadError("holds no readable time stamps. Check the serial port's settings.")
    counts = {f"ch{chr(code)}": int(count) for code, count in enumerate(np.bincount(channels)) if count}
    measured = [name for name in counts if name != "chC" or len(counts) < 3]  # TimeLab mode computes chC
    first = channels == ord(measured[0][2])
    periods = options.kind is Kind.PERIOD if options.kind else _are_periods((whole + fraction)[first])
    if options.source is None and len(measured) == 2 and not periods:
        notes.append(
            f"TICC time stamps: {measured[1]} is measured against {measured[0]}. "
            "Use --source to measure one channel against the TICC's own reference."
        )
        return _paired(whole, fraction, first, channels == ord(measured[1][2]), options, notes)
    wanted = options.source
    name = choose_source(counts, f"ch{wanted}" if wanted and len(wanted) == 1 else wanted)
    mine = channels == ord(name[2])
    notes.append(f"Read as TICC {'periods' if periods else 'time stamps'} of {name}.")
    if periods:
        return Readings(values=(whole + fraction)[mine], kind=Kind.PERIOD, unit="s", notes=notes)
    return Readings(values=fraction[mine], whole=whole[mine], kind=Kind.TIMESTAMP, unit="s", notes=notes)


def _are_periods(values: Floats) -> bool:
    """Whether the values are periods, which the TICC prints in the same form as time stamps.

    Periods barely change. Time stamps under 100 µs apart would be more than a TICC can take.
    """
    return len(values) > 1 and float(np.median(np.abs(np.diff(values)))) < 1e-4


def _paired(
    whole: Floats, fraction: Floats, starts: np.ndarray, stops: np.ndarray, options: Options, notes: list[str]
) -> Readings:
    """The time error of the `stops` channel against the `starts` channel.

    Either channel can miss an edge, so edges are paired by nearness in time and not by their order.
    """
    both = starts | stops
    if not both.all():
        whole, fraction, starts = whole[both], fraction[both], starts[both]
    interval_s = typical_step((whole - whole[0] + fraction)[starts])
    if interval_s == 0:
        raise ReadError("holds too few time stamps to pair its channels. Capture for longer.")
    whole = carry_wraps(whole, fraction, interval_s, notes)
    order = (whole - whole[0]) + fraction
    # Keep the runs between resets apart, so that no edge pairs with one from another run.
    order[1:] += np.cumsum(np.where(np.diff(order) < -1.5 * interval_s, 10 * interval_s - np.diff(order), 0))
    a, b = np.flatnonzero(starts), np.flatnonzero(~starts)
    b = b[np.searchsorted((order[b][1:] + order[b][:-1]) / 2, order[a])]
    grid, tau0_s = edge_grid(whole[a], fraction[a], options.tau0_s, notes)
    late_s = (whole[b] - whole[a]) + (fraction[b] - fraction[a])
    late_s[np.abs(order[b] - order[a]) > 0.501 * interval_s] = np.nan
    return edge_readings(-unwrap(grid.spread(late_s), tau0_s), grid, tau0_s, notes)
