"""The report of one experiment, or of a characterisation."""

import math
from datetime import datetime
from pathlib import Path

from hil.bench import Characterisation, Provenance, Result, TransferResult
from hil.bench.provenance import loop_text
from hil.common.units import prefixed, with_unit
from hil.fixed import Design
from hil.report.experiment_plots import add_plots
from hil.report.page import NOT_RECORDED, SIMULATED, Page, date_text
from hil.report.style import BLACK
from hil.report.timing_plots import limit_figure, limit_row
from hil.report.transfer import characterisation_figure
from hil.timing import Quantity

_OVER_TIME = (Quantity.MTIE, Quantity.TDEV, Quantity.PHASE_ERROR)


def _hertz(frequency_hz: float | None) -> str | None:
    """A clock's frequency with all its digits."""
    if frequency_hz is None:
        return None
    size, symbol = prefixed(frequency_hz, "Hz")
    return f"{frequency_hz / size:.10g} {symbol}"


def _date(stored: str | None) -> str | None:
    try:
        return stored and date_text(datetime.fromisoformat(stored))
    except (ValueError, OverflowError):  # run.json was edited by hand
        return stored


def _add_provenance(page: Page, made: Provenance, *, external: bool, design: Design | None) -> None:
    rows = [("reference", _hertz(made.reference_hz)), ("output", _hertz(made.output_hz))]
    if external:
        rows.append(("DUT", "an external PLL, with no pllbench bitstream"))
    else:
        rows += [
            ("system clock", _hertz(made.system_hz)),
            ("compare rate", _hertz(made.compare_hz)),
            ("bitstream identity", made.identity),
            ("gateware revision", None if made.revision is None else str(made.revision)),
        ]
    if design:  # the two differ when a stored run is judged against another design
        rows += [("loop planned for", made.loop), ("judged against", f"{design.name}: {loop_text(design)}")]
    rows += [
        ("counter", made.counter),
        # A run that recorded its version recorded every instrument that it used.
        ("generator", made.generator or ("none" if made.version else None)),
        ("date", _date(made.date)),
        ("pllbench version", made.version),
    ]
    page.heading("What was measured")
    page.facts(
        [("bench", SIMULATED)] * page.simulated + [(name, text or NOT_RECORDED) for name, text in rows]
    )


def add_record(page: Page, result: Result) -> None:
    """Add what follows the verdict: what was measured, and what it would have caught."""
    _add_provenance(page, result.provenance, external=result.external, design=result.design)
    page.sensitivity(result.would_catch, result.would_miss)


def add_checks(page: Page, result: Result) -> None:
    """Add the table of checks, with a row for each limit of each mask, and then the notes."""
    # The checks of a transfer's tones come first, and their details only repeat their figures.
    tones = len(result.points) if isinstance(result, TransferResult) else 0
    rows = [
        (
            c.name,
            c.measured,
            c.predicted,
            c.allowed,
            c.verdict.value,
            "" if n < tones and c.measured else c.detail,
        )
        for n, c in enumerate(result.checks)
    ]
    page.checks([*rows, *(limit_row(m.mask.name, limit) for m in result.masks for limit in m.limits)])
    if notes := [*result.notes, *(f"{m.mask.name}: {note}" for m in result.masks for note in m.notes)]:
        page.heading("Notes")
        page.bullets(notes)


def _characterisation_page(found: Characterisation) -> Page:
    page = Page("Characterisation of a PLL", simulated=found.simulated)
    page.verdict("no verdict", found.summary)
    _add_provenance(page, found.provenance, external=True, design=None)
    page.heading("Jitter transfer")
    caption = "Only the gain is measured, so a delay goes unseen. Error bars are at 95 %."
    page.figure(characterisation_figure(found), caption)
    if found.table:
        page.heading("Fitted loop")
        page.paragraph("These are the keys of a design file's [loop] table.")
        page.facts((key, str(value)) for key, value in found.table.items())
    page.heading("Tones")
    rows = (
        (
            with_unit(point.frequency_hz, "Hz"),
            with_unit(point.amplitude_s, "s"),
            f"{point.gain_db:z.3f} ± {point.uncertainty_db:.3f}",
            "" if math.isnan(point.fitted_db) else f"{point.fitted_db:z.3f}",
        )
        for point in found.points
    )
    page.table(("Frequency", "Tone", "Measured (dB)", "Fitted (dB)"), rows)
    if found.notes:
        page.heading("Notes")
        page.bullets(found.notes)
    return page


def write_experiment_report(result: Result | Characterisation, path: Path) -> Path:
    """Write one self-contained HTML page that records a run.

    It gives the verdict, what was measured, what the run would have caught, the plots, and every check.

    Parameters
    ----------
    result
        What `hil.bench.measure`, `hil.bench.compare` or `hil.bench.characterise` gave. That of an experiment
        of your own gets everything but the built-in experiments' plots. A characterisation judges nothing, so
        its figures stand in place of a verdict and checks.
    path
        The file to write. Its folder is made if need be, and an existing file is replaced.

    Returns
    -------
    Path
        The same path.

    Raises
    ------
    OSError
        If the file cannot be written.
    """
    if isinstance(result, Characterisation):
        return _characterisation_page(result).write(Path(path))
    page = Page(f"{result.design.name}: measure {result.experiment}", simulated=result.simulated)
    page.verdict(result.verdict.value, result.reason)
    add_record(page, result)
    add_plots(result, page)
    for mask in result.masks:
        page.heading(f"{mask.mask.name}: {mask.verdict.value}")
        page.paragraph(mask.mask.title)
        for limit in mask.limits:
            if limit.limit.quantity in _OVER_TIME and len(limit.x):
                figure = limit_figure(
                    mask.mask.name, [("measured", limit)], simulated=result.simulated, colours=[BLACK]
                )
                page.figure(figure, limit.summary)
            else:
                page.paragraph(limit.summary)
    add_checks(page, result)
    return page.write(Path(path))
