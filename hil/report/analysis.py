"""The report of `pllbench analyze`."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hil.common.units import listed, with_unit
from hil.report import analysis_summary as summary
from hil.report.page import NOT_RECORDED, SIMULATED, Page, made_now
from hil.report.style import COLOURS
from hil.report.timing_plots import (
    frequency_figure,
    hat_figure,
    histogram_figure,
    limit_figure,
    limit_row,
    spectrum_figure,
    statistics_figure,
    time_error_figure,
)
from hil.timing import (
    Analysis,
    Hat,
    MaskResult,
    Sourcing,
    TimingError,
    Verdict,
    frequency_series,
    histogram,
    spectrum,
)
from hil.timing.masks.judging import before_lock

_MOST_ROWS = 200
_USUAL_FREQUENCIES = 500  # averages in the plot of frequency, unless their length is given


def write_analysis_report(
    analyses: Sequence[Analysis],
    path: Path,
    *,
    band_hz: tuple[float, float] | None = None,
    carrier_hz: float | None = None,
    frequency_tau_s: float | None = None,
    bins: int | None = None,
    hats: Sequence[Hat] = (),
) -> Path:
    """Write one self-contained HTML page that overlays the analyses.

    It shows the verdicts, what each capture's header records, the checks, the time error with its frequency
    and histogram, each mask, the statistics and the spectrum.

    Parameters
    ----------
    analyses
        One or more results of `hil.timing.analyze`. Each is labelled with its record's name.
    path
        The file to write. An existing one is replaced.
    band_hz
        The lowest and highest frequency of the rms jitter. By default, the whole spectrum.
    carrier_hz
        The clock's frequency. With it, the spectrum is shown as phase noise in dBc/Hz, and spurs in dBc.
    frequency_tau_s
        The averaging time in the plot of frequency. By default, the shortest that gives at most 500 points.
    bins
        The number of bins in the histogram. By default, as `hil.timing.histogram` chooses.
    hats
        Results of `hil.timing.three_cornered_hat` for the three analyses' records, in their order.

    Returns
    -------
    Path
        The file that was written.

    Raises
    ------
    TimingError
        If the band reaches outside a record's spectrum, the carrier is not above zero, or the averaging time
        or the number of bins is out of range.
    OSError
        If the file cannot be written.
    """
    records = [analysis.record for analysis in analyses]
    # The page's "simulated" tag covers all its records. If only some are simulated, their names say so.
    simulated = all(record.simulated for record in records)
    subject = records[0].name if len(records) == 1 else f"{len(records)} captures"
    page = Page(f"Time error of {subject or 'a record'}", simulated=simulated)
    names = [
        (record.name or f"record {index + 1}")
        + (" (simulated)" if record.simulated and len(records) > 1 else "")
        for index, record in enumerate(records)
    ]
    named = list(zip(names, analyses, strict=True))
    by_mask: dict[str, list[tuple[str, MaskResult]]] = {}
    for name, analysis in named:
        for result in analysis.masks:
            by_mask.setdefault(result.mask.name, []).append((name, result))
    _add_verdict(page, by_mask, {note for record in records for note in before_lock(record)})
    _add_headers(page, named)
    if by_mask:
        _add_checks(page, [pair for results in by_mask.values() for pair in results])
    _add_records(page, named)
    _add_views(page, named, frequency_tau_s, bins)
    colours = {
        mask: colour for each, colour in zip(analyses, itertools.cycle(COLOURS)) for mask in each.masks
    }
    for results in by_mask.values():
        _add_mask(page, results, colours)
    _add_statistics(page, named)
    if hats:
        _add_hats(page, analyses, hats)
    _add_spectra(page, named, band_hz, carrier_hz)
    return page.write(path)


def _add_verdict(page: Page, by_mask: dict[str, list[tuple[str, MaskResult]]], on_lock: set[str]) -> None:
    """A pass comes with all its notes, and a failure with the one that says when lock began."""
    if not by_mask:
        page.verdict("no verdict", "No mask was named, so nothing is judged.")
    for mask_name, results in by_mask.items():
        for name, result in results:
            subject = f"{name} against {mask_name}" if len(results) > 1 else f"Against {mask_name}"
            deciding = [limit for limit in result.limits if limit.verdict is result.verdict]
            notes = [note for note in result.notes if result.verdict is Verdict.PASS or note in on_lock]
            page.verdict(
                result.verdict.value, " ".join([f"{subject}.", *(d.summary for d in deciding), *notes])
            )


def _add_headers(page: Page, named: list[tuple[str, Analysis]]) -> None:
    page.heading("What was measured")
    for name, analysis in named:
        header = {key: str(value) for key, value in analysis.record.settings.items()}
        unknown = [(key, NOT_RECORDED) for key in ("counter", "date") if key not in header]
        page.facts(
            [
                ("capture", name),
                *[("source", SIMULATED)] * analysis.record.simulated,
                *header.items(),
                *unknown,
            ]
        )
    page.paragraph(f"Analysed on {made_now()}.")


def _add_checks(page: Page, results: list[tuple[str, MaskResult]]) -> None:
    limits = [(f"{name} against {each.mask.name}", limit) for name, each in results for limit in each.limits]
    caught, missed = [], []
    for subject, result in limits:
        unit = result.limit.quantity.axis_unit
        beyond = f"{subject}: {result.limit.label} beyond its limit"
        if unit and len(result.x):
            low, high = (with_unit(end, unit) for end in (result.x.min(), result.x.max()))
            caught.append(f"{beyond}, from {low} to {high}.")
        elif result.verdict is not Verdict.INCONCLUSIVE:
            caught.append(f"{beyond}.")
        missed += [f"{subject}, {result.limit.label}: {caveat}." for caveat in result.caveats]
    page.sensitivity(caught, missed)
    page.checks(limit_row(subject, result) for subject, result in limits)


def _add_records(page: Page, named: list[tuple[str, Analysis]]) -> None:
    page.heading("Time error")
    page.figure(
        time_error_figure([replace(analysis.record, name=name) for name, analysis in named]),
        "Positive when the clock is early. Each column of pixels shows its least and greatest reading.",
    )
    columns = [summary.record_rows(analysis) for _, analysis in named]
    rows = [[cells[0][0], *(value for _, value in cells)] for cells in zip(*columns, strict=True)]
    page.table(["", *(name for name, _ in named)], rows)
    notes = [f"{name}: {note}" if len(named) > 1 else note for name, each in named for note in each.notes]
    if notes:
        page.bullets(notes)


def _add_views(page: Page, named: list[tuple[str, Analysis]], tau_s: float | None, bins: int | None) -> None:
    records = [(name, analysis.record) for name, analysis in named]
    curves = [
        (
            name,
            frequency_series(
                r, r.tau0_s * math.ceil((r.samples - 1) / _USUAL_FREQUENCIES) if tau_s is None else tau_s
            ),
        )
        for name, r in records
    ]
    taus = listed(dict.fromkeys(with_unit(series.tau_s, "s") for _, series in curves))
    page.figure(
        frequency_figure(curves, simulated=page.simulated),
        f"Fractional frequency, averaged over {taus}. Positive when the clock is fast.",
    )
    page.figure(
        histogram_figure(
            [(name, histogram(record, bins)) for name, record in records], simulated=page.simulated
        ),
        "How the time error is distributed.",
    )


def _add_hats(page: Page, analyses: Sequence[Analysis], hats: Sequence[Hat]) -> None:
    page.heading("Each clock on its own")
    page.paragraph(summary.hat_sentence(analyses))
    for hat in hats:
        page.figure(
            hat_figure(hat, simulated=page.simulated),
            " ".join([f"{hat.name.upper()} of each clock.", *hat.notes]),
        )
        _add_table(page, *summary.hat_table(hat))


def _add_table(page: Page, header: list[str], rows: list[list[str]]) -> None:
    if (step := len(rows) // _MOST_ROWS + 1) > 1:
        page.paragraph(f"One tau in {step} is listed here; --json gives them all.")
    page.table(header, rows[::step])


def _add_mask(page: Page, results: list[tuple[str, MaskResult]], colours: dict[MaskResult, str]) -> None:
    mask = results[0][1].mask
    page.heading(mask.title)
    for index, first in enumerate(results[0][1].limits):
        limit = first.limit
        each = [(name, result.limits[index]) for name, result in results]
        if limit.quantity.axis_unit:
            origin = (
                "" if limit.sourcing is Sourcing.USER else f" Limit: {limit.source} ({limit.sourcing.value})."
            )
            page.figure(
                limit_figure(
                    mask.name,
                    each,
                    simulated=page.simulated,
                    colours=[colours[result] for _, result in results],
                ),
                f"A ring marks the worst margin, and grey the part of the mask that was not judged.{origin}",
            )
    for note in dict.fromkeys(note for _, result in results for note in result.notes):
        page.paragraph(note)


def _add_statistics(page: Page, named: list[tuple[str, Analysis]]) -> None:
    page.heading("Stability")
    for unit, y_label in (("", "Fractional frequency"), ("s", "Time (s)")):
        curves = [
            (f"{result.name.upper()} of {name}" if len(named) > 1 else result.name.upper(), result, colour)
            for (name, analysis), colour in zip(named, itertools.cycle(COLOURS))
            for result in analysis.statistics.values()
            if result.unit == unit and len(result.value)
        ]
        if curves:
            caption = ", ".join(
                dict.fromkeys(f"{result.name.upper()}: {result.title}" for _, result, _ in curves)
            )
            if any(result.lower is not None for _, result, _ in curves):
                caption += f". Bands show {100 * named[0][1].confidence:g} % confidence"
            page.figure(statistics_figure(curves, y_label, simulated=page.simulated), f"{caption}.")
    for name, analysis in named:
        if len(named) > 1:
            page.paragraph(f"{name}:")
        for header, rows in summary.statistics_tables(analysis):
            _add_table(page, header, rows)


def _add_spectra(
    page: Page, named: list[tuple[str, Analysis]], band_hz: summary.Band, carrier_hz: float | None
) -> None:
    page.heading("Spectrum")
    spectra, colours = [], []
    for (name, analysis), colour in zip(named, itertools.cycle(COLOURS)):
        try:
            spectra.append((name, spectrum(analysis.record)))
            colours.append(colour)
        except TimingError as error:  # too few readings for a spectrum need not cost the rest of the report
            page.paragraph(f"{name}: {error}")
    if spectra:
        page.figure(
            spectrum_figure(spectra, carrier_hz=carrier_hz, simulated=page.simulated, colours=colours),
            "One-sided. The faint line is every bin, the bold one their mean in bands; triangles are spurs.",
        )
    for name, result in spectra:
        page.paragraph((f"{name}: " if len(named) > 1 else "") + summary.jitter_sentence(result, band_hz))
        if result.spurs:
            page.table(*summary.spur_table(result, carrier_hz))
