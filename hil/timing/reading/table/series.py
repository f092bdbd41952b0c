"""Telling apart the series in one table, by a column of labels such as channels, servers or satellites."""

import re
from dataclasses import dataclass

import numpy as np

from hil.timing.reading.readings import ReadError, Readings, choose_source, merged_note, names_fitting
from hil.timing.reading.table.column_headings import Heading

_FEW = 8  # labels


@dataclass(frozen=True, eq=False)
class LabelColumn:
    """A column of labels: the different ones, and the number of each row's among them."""

    heading: Heading
    names: list[str]
    codes: np.ndarray

    def counts(self, known: np.ndarray) -> dict[str, int]:
        """How many of the known readings have each label. Damaged lines thus add no label."""
        return {self.names[code]: n for code, n in enumerate(np.bincount(self.codes[known]).tolist()) if n}


def choose_rows(readings: Readings, columns: list[LabelColumn], source: str | None, are_edges: bool) -> None:
    """Keep only the series that `source` names. Without it, refuse a table that plainly holds several."""
    if source == "all" or not (source or columns):
        return
    known = np.isfinite(readings.values)
    if source is None:
        for column in columns:
            _check_one_series(readings, column, known)
        return
    if not columns:
        raise ReadError("names no series, so --source does not apply. Use --column to choose a column.")
    column = max(
        columns, key=lambda c: (source in c.names, bool(names_fitting(c.names, source)), len(c.names))
    )
    mine = column.codes == column.names.index(choose_source(column.counts(known), source))
    if are_edges:  # a row repeats the level if another channel changed, and a row at time zero is no edge
        starts_later = readings.whole is not None and readings.whole[0] + readings.values[0] != 0
        mine &= np.append(starts_later, np.diff(column.codes) != 0)
    for name in ("values", "whole", "times_s"):
        if (array := getattr(readings, name)) is not None:
            setattr(readings, name, array[mine])


def _check_one_series(readings: Readings, column: LabelColumn, known: np.ndarray) -> None:
    """Refuse labels that name separate series, and warn of those that may only be states of one."""
    counts, codes = column.counts(known), column.codes[known]
    if not 1 < len(counts) <= len(codes) / 2:
        return
    changes, is_text = np.diff(codes) != 0, not all(map(str.isdigit, counts))
    in_rotation = np.mean(codes[len(counts) :] == codes[: -len(counts)]) > 0.6
    take_turns = np.mean(changes) > 0.6 and (len(counts) <= _FEW or in_rotation)
    times = np.arange(len(codes)) if readings.times_s is None else readings.times_s[known]
    stalls = times[1:] <= times[:-1]
    share_times = np.mean(stalls[changes]) >= 0.4 and np.sum(stalls[~changes]) <= 0.1 * np.sum(stalls)
    are_addresses = all(re.fullmatch(r"(\d+\.){3}\d+", name) for name in counts)
    # Numbers under some other heading, such as a count within each second, can share their times too.
    are_apart = (take_turns or share_times) if is_text else (share_times and not column.heading.text)
    if are_apart or are_addresses or column.heading.is_source:
        choose_source(counts, None, ", or give --source all if they are one")
    if is_text or share_times:
        values = readings.values[known]
        series = {name: values[codes == column.names.index(name)] for name in list(counts)[:_FEW]}
        readings.notes.append(merged_note(series, "in the file's unit"))
