"""Telling apart the series in one table, by a column of labels such as channels, servers or satellites."""

import re

import numpy as np

from hil.common.text import decode
from hil.timing.reading.readings import ReadError, Readings, choose_source, merged_note, names_fitting
from hil.timing.reading.table.columns import Columns

Labels = dict[int, tuple[list[bytes], np.ndarray]]
"""For each column of labels, the different ones and the number of each row's among them."""


def choose_rows(readings: Readings, labels: Labels, columns: Columns, source: str | None) -> None:
    """Keep only the series that `source` names. Without it, refuse a table that plainly holds several."""
    known = np.isfinite(readings.values)
    counts = {
        index: {decode(names[code]): n for code, n in enumerate(np.bincount(codes[known]).tolist()) if n}
        for index, (names, codes) in labels.items()
    }
    if source is None:
        for index in (index for index in counts if 1 < len(counts[index]) <= len(known) / 2):
            names, codes = labels[index]
            times = None if readings.times_s is None else readings.times_s[known]
            are_addresses = all(re.fullmatch(r"(\d+\.){3}\d+", name) for name in counts[index])
            is_text = not all(name.isdigit() for name in counts[index])
            if are_addresses or columns.headings[index].is_source or _are_apart(codes[known], times, is_text):
                choose_source(counts[index], None)
            if is_text:
                series = {decode(names[code]): readings.values[known & (codes == code)] for code in range(8)
                          if code < len(names)}  # fmt: skip
                readings.notes.append(merged_note(series, "in the file's unit"))
        return
    if not counts:
        raise ReadError("names no series, so --source does not apply. Use --column to choose a column.")
    index = max(
        counts, key=lambda i: (source in counts[i], bool(names_fitting(counts[i], source)), len(counts[i]))
    )
    names, codes = labels[index]
    mine = codes == list(map(decode, names)).index(choose_source(counts[index], source))
    if columns.are_edges:  # a row repeats the level if another channel changed, and a row at zero is no edge
        mine &= np.append(readings.values[0] != 0, codes[1:] != codes[:-1])
    for name in ("values", "whole", "times_s"):
        if (array := getattr(readings, name)) is not None:
            setattr(readings, name, array[mine])


def _are_apart(codes: np.ndarray, times: np.ndarray | None, is_text: bool) -> bool:
    """Whether labels name separate series, and not states of one: they take turns, or share their times."""
    changes = codes[1:] != codes[:-1]
    if is_text and np.mean(changes) > 0.6:
        return True
    stalls = np.zeros_like(changes) if times is None else times[1:] <= times[:-1]
    return bool(np.mean(stalls[changes]) >= 0.4 and np.sum(stalls[~changes]) <= 0.1 * np.sum(stalls))
