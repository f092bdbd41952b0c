"""Every result fits in a few lines of a notebook, however long the record."""

import numpy as np

from hil.timing import Chain, Clock, Record, Slave, accuracy, analyze, load_mask, spectrum, standard_masks


def test_results_have_short_reprs():
    values = Clock.from_jitter(1e-9, tau0_s=0.1).record(900, tau0_s=0.1).time_error_s.copy()
    values[50::100] = 1e-6
    values += 1e-8 * np.sin(np.arange(900))
    record = Record(
        values,
        0.1,
        notes=("A long note. " * 20,) * 10,
        settings={f"key {n}": n for n in range(100)},
        marks=tuple((n, "mark") for n in range(100)),
    )
    analysis = analyze(record, taus="all", masks=[load_mask("g8262-opt1")])
    results = [
        record,
        analysis,
        analysis.trend,
        analysis.outliers,
        *analysis.statistics.values(),
        *analysis.masks,
        *analysis.masks[0].limits,
        accuracy(record),
        spectrum(record),
        *standard_masks(),
        *(limit for mask in standard_masks() for limit in mask.limits),
        Chain(Clock(), [Slave(np.ones_like)] * 20),
    ]
    assert {type(result).__name__: len(repr(result)) for result in results if len(repr(result)) > 600} == {}
    assert repr(record).startswith("Record(time_error_s=<array of 900>, tau0_s=0.1,")
