"""The filters through which the standards measure wander."""

import math
from dataclasses import replace

import numpy as np

from hil.common.units import with_unit
from hil.timing.errors import TimingError, require_positive
from hil.timing.record import Record, bridged
from hil.timing.trends import fit_polynomial


def low_pass(record: Record, corner_hz: float = 10.0) -> Record:
    """Apply a first-order low-pass filter, as the ITU-T wander masks assume.

    The weight w puts the 3 dB point exactly at the corner fc, even near half the sample rate::

        y[n] = y[n - 1] + w (x[n] - y[n - 1])
        w = sqrt(k² + 2 k) - k,    k = 2 sin²(pi fc tau0)

    Parameters
    ----------
    record
        The time error to filter. The filter starts afresh at each break.
    corner_hz
        The 3 dB frequency.

    Returns
    -------
    Record
        A filtered copy of the same length, with a note. Gaps stay gaps.

    Raises
    ------
    TimingError
        If the corner is not between zero and half the sample rate.
    """
    from hil.timing import kernels

    if require_positive("The filter's corner", corner_hz) * record.tau0_s >= 0.5:
        raise TimingError(
            f"A {corner_hz:g} Hz filter needs more than {2 * corner_hz:g} readings a second, and this record "
            f"has {1 / record.tau0_s:g}. Leave the filter out."
        )
    k = 2 * math.sin(math.pi * corner_hz * record.tau0_s) ** 2
    weight = math.sqrt(k * (k + 2)) - k
    result = record.time_error_s.copy()
    for stretch in np.split(result, record.breaks):
        part = bridged(stretch)
        # The filter starts settled on the line through the first five time constants. Starting it from the
        # first sample would let that sample's jitter through unfiltered, which alone could set MTIE.
        opening = part[: math.ceil(5 / weight)]
        line = fit_polynomial(opening, 1 if len(opening) > 1 else 0)
        stretch[:] = kernels.smooth(part, weight, float(line(-1 / weight)))
    result[np.isnan(record.time_error_s)] = np.nan
    note = f"Filtered on request: first-order low-pass at {with_unit(corner_hz, 'Hz')}."
    settings = {**record.settings, "low_pass_hz": corner_hz}
    return replace(record, time_error_s=result, settings=settings, notes=(*record.notes, note))


def moving_average(record: Record, samples: int = 100) -> Record:
    """Average each run of readings, as G.8272 does for a PTP output.

    Parameters
    ----------
    record
        The time error to average. Gaps are bridged by straight lines for the sum.
    samples
        How many readings go into each average.

    Returns
    -------
    Record
        A copy that is `samples - 1` shorter, with a note. An average is missing where its last reading is,
        and across a break.

    Raises
    ------
    TimingError
        If `samples` is under 1, or not less than the record's length.
    """
    if not 1 <= samples < record.samples:
        raise TimingError(
            f"A moving average of this record takes 1 to {record.samples - 1} samples, not {samples}."
        )
    x = bridged(record.time_error_s)
    result = np.cumsum(np.concatenate([[0.0], x[samples:] - x[:-samples]])) / samples + x[:samples].mean()
    result[np.isnan(record.time_error_s[samples - 1 :])] = np.nan
    for index in record.breaks:
        result[max(index - samples + 1, 0) : index] = np.nan
    return replace(
        record,
        time_error_s=result,
        start_s=record.start_s + (samples - 1) * record.tau0_s,
        breaks=tuple(index for index in record.breaks if index < len(result)),
        marks=tuple((max(index - samples + 1, 0), text) for index, text in record.marks),
        notes=(*record.notes, f"Filtered on request: moving average of {samples} samples."),
    )
