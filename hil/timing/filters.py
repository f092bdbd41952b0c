"""The filters through which the standards measure wander."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hil.common.units import with_unit
from hil.timing.errors import TimingError, require_positive
from hil.timing.record import Record, bridged, stretches
from hil.timing.trends import fit_polynomial


def low_pass(record: Record, corner_hz: float = 10.0) -> Record:
    """Apply a first-order low-pass filter that is 3 dB down at `corner_hz`. Gaps stay gaps."""
    from hil.timing import kernels

    if require_positive("The filter's corner", corner_hz) * record.tau0_s >= 0.5:
        raise TimingError(
            f"A {corner_hz:g} Hz filter needs more than {2 * corner_hz:g} readings a second, and this record "
            f"has {1 / record.tau0_s:g}. Leave the filter out."
        )
    k = 2 * math.sin(math.pi * corner_hz * record.tau0_s) ** 2
    weight = math.sqrt(k * (k + 2)) - k
    result = np.empty(record.samples)
    for start, stop in pairwise(stretches(record)):
        part = bridged(record.time_error_s[start:stop])
        # Start as if the first few time constants had gone on for ever. Starting from the first sample
        # would let its jitter through unfiltered, and that alone would set MTIE.
        opening = part[: math.ceil(5 / weight)]
        line = fit_polynomial(opening, 1 if len(opening) > 1 else 0)
        result[start:stop] = kernels.smooth(part, weight, float(line(-1 / weight)))
    result[np.isnan(record.time_error_s)] = np.nan
    note = f"Filtered on request: first-order low-pass at {with_unit(corner_hz, 'Hz')}."
    settings = {**record.settings, "low_pass_hz": corner_hz}
    return replace(record, time_error_s=result, settings=settings, notes=(*record.notes, note))


def moving_average(record: Record, samples: int = 100) -> Record:
    """Average each run of `samples` readings, as G.8272 does for a PTP output.

    The result is `samples - 1` shorter. An average is missing where its last reading is, or across a break.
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
        breaks=tuple(index for index in record.breaks if index < len(result)),
        marks=tuple((max(index - samples + 1, 0), text) for index, text in record.marks),
        notes=(*record.notes, f"Filtered on request: moving average of {samples} samples."),
    )
