"""An analysis as data for JSON, and as the tables that the terminal and the report share."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from hil import timing
from hil.common.units import DAY_S, prefixed, with_unit
from hil.timing import (
    Analysis,
    FrequencySeries,
    Hat,
    Histogram,
    LimitResult,
    Noise,
    Record,
    Spectrum,
    Statistic,
)
from hil.timing.comparison import HAT_CLOCKS

Band = tuple[float, float] | None
Table = tuple[list[str], list[list[str]]]

_NOISE_NAMES = {
    Noise.WHITE_PHASE: "white PM",
    Noise.FLICKER_PHASE: "flicker PM",
    Noise.WHITE_FREQUENCY: "white FM",
    Noise.FLICKER_FREQUENCY: "flicker FM",
    Noise.RANDOM_WALK_FREQUENCY: "random-walk FM",
    -3: "flicker-walk FM",
    -4: "random-run FM",
}
_MOST_LISTED = 1000  # outliers in JSON
_MOST_SPURS_SHOWN = 10
_MOST_COLUMNS = 4
_MOST_FREQUENCIES_SHOWN = 100
_LONGEST_BAR = 40


@dataclass(frozen=True)
class Extras:
    """What is printed beside an analysis only on request."""

    spectrum: Spectrum | None
    band_hz: Band
    carrier_hz: float | None
    frequency: FrequencySeries | None
    histogram: Histogram | None

    @classmethod
    def of(
        cls,
        record: Record,
        *,
        with_spectrum: bool,
        band_hz: Band,
        carrier_hz: float | None,
        frequency_tau_s: float | None,
        bins: int | None,
    ) -> "Extras":
        return cls(
            timing.spectrum(record) if with_spectrum or band_hz or carrier_hz is not None else None,
            band_hz,
            carrier_hz,
            None if frequency_tau_s is None else timing.frequency_series(record, frequency_tau_s),
            None if bins is None else timing.histogram(record, bins),
        )


def record_rows(analysis: Analysis) -> list[list[str]]:
    """The record's size and trend, as pairs of name and value."""
    record, trend = analysis.record, analysis.trend
    span_s = analysis.max_s - analysis.min_s
    return [
        ["samples", f"{record.samples:,}, of which {record.missing:,} missing"],
        ["sample interval", with_unit(record.tau0_s, "s")],
        ["duration", with_unit(record.duration_s, "s")],
        ["time error", f"mean {with_unit(trend.mean_s, 's')}, {with_unit(span_s, 's')} peak to peak"],
        ["minimum, maximum", f"{with_unit(analysis.min_s, 's')}, {with_unit(analysis.max_s, 's')}"],
        ["standard deviation", with_unit(analysis.std_s, "s")],
        ["frequency offset", f"{trend.frequency_offset:.4e}"],
        ["drift", f"{trend.drift_per_s:.3e} per second ({trend.drift_per_s * DAY_S:.3e} per day)"],
    ]


def statistics_tables(analysis: Analysis) -> list[Table]:
    """A row for each tau and a column for each statistic, in as many tables as fit a page's width."""
    results = list(analysis.statistics.values())
    count = math.ceil(len(results) / _MOST_COLUMNS)
    edges = [len(results) * index // count for index in range(count)]
    return [_statistics_table(results[start:stop]) for start, stop in pairwise([*edges, len(results)])]


def _statistics_table(results: list[Statistic]) -> Table:
    cells: dict[float, dict[str, str]] = {}
    for result in results:
        for index, tau_s in enumerate(result.tau_s.tolist()):
            row = cells.setdefault(tau_s, {})
            row[result.name] = _cell(result, index)
            if result.alpha is not None and not math.isnan(result.alpha[index]):
                row.setdefault("noise", _NOISE_NAMES[int(result.alpha[index])])
    keys = [result.name for result in results]
    header = [result.name.upper() + (f" ({result.unit})" if result.unit else "") for result in results]
    if any("noise" in row for row in cells.values()):
        keys.append("noise")
        header.append("noise")
    rows = [[f"{tau_s:.7g}", *(cells[tau_s].get(key, "") for key in keys)] for tau_s in sorted(cells)]
    return ["tau (s)", *header], rows


def _cell(result: Statistic, index: int) -> str:
    value = result.value[index]
    if result.lower is None or result.upper is None or not result.lower[index] > 0:
        return f"{value:.4e}"
    below, above = (100 * abs(bound[index] / value - 1) for bound in (result.lower, result.upper))
    digits = 1 if above < 9.95 else 0
    return f"{value:.4e} -{below:.{digits}f}/+{above:.{digits}f}%"


def _band(spectrum: Spectrum, band_hz: Band) -> tuple[float, float]:
    return band_hz or (float(spectrum.edges_hz[0]), float(spectrum.edges_hz[-1]))


def jitter_sentence(spectrum: Spectrum, band_hz: Band) -> str:
    low, high = _band(spectrum, band_hz)
    jitter = with_unit(spectrum.rms_jitter_s(low, high), "s")
    spurs = "" if spectrum.spurs else " No spur stands out."
    sentence = f"Jitter from {with_unit(low, 'Hz')} to {with_unit(high, 'Hz')}: {jitter} rms.{spurs}"
    return " ".join([sentence, *spectrum.notes])


def spur_table(spectrum: Spectrum, carrier_hz: float | None) -> Table:
    rows = [
        [with_unit(spur.frequency_hz, "Hz"), with_unit(spur.rms_s, "s")]
        + ([] if carrier_hz is None else [f"{spur.dbc(carrier_hz):.1f} dBc"])
        for spur in spectrum.spurs[:_MOST_SPURS_SHOWN]
    ]
    return ["spur", "rms", *([] if carrier_hz is None else ["level"])], rows


def _frequency_table(series: FrequencySeries) -> Table:
    shown = zip(series.time_s[:_MOST_FREQUENCIES_SHOWN], series.value, strict=False)
    rows = [[f"{time_s:.9g}", "" if math.isnan(value) else f"{value:+.4e}"] for time_s, value in shown]
    if more := len(series.value) - len(rows):
        rows.append(["...", f"--json gives {more:,} more"])
    return ["time (s)", f"frequency offset over {with_unit(series.tau_s, 's')}"], rows


def _histogram_table(histogram: Histogram) -> Table:
    edges, counts = histogram.edges_s, histogram.counts
    scale, unit = prefixed(np.abs(edges).max(), "s")
    places = max(
        2 - math.floor(math.log10((edges[1] - edges[0]) / scale or 1)), 0
    )  # enough to tell bins apart
    rows = [
        [
            *(f"{edge / scale:.{places}f}" for edge in ends),
            f"{n:,}",
            "#" * math.ceil(_LONGEST_BAR * n / counts.max()),
        ]
        for ends, n in zip(pairwise(edges), counts.tolist(), strict=True)
    ]
    return [f"from ({unit})", f"to ({unit})", "readings", ""], rows


def hat_sentence(analyses: Sequence[Analysis]) -> str:
    """Which clock is which, by the captures that it is in."""
    names = [each.record.name or f"record {index + 1}" for index, each in enumerate(analyses)]
    clocks = (f"{clock} is in {names[i - 1]} and {names[i]}" for i, clock in enumerate(HAT_CLOCKS))
    return f"Three-cornered hat, taking the clocks' noises to be independent: {'; '.join(clocks)}."


def hat_table(hat: Hat) -> Table:
    unit = f" ({hat.unit})" if hat.unit else ""
    rows = [
        [f"{tau_s:.7g}", *("negative" if math.isnan(value) else f"{value:.4e}" for value in values)]
        for tau_s, values in zip(hat.tau_s, hat.deviation.T, strict=True)
    ]
    return ["tau (s)", *(f"{hat.name.upper()} of {clock}{unit}" for clock in HAT_CLOCKS)], rows


def hat_data(hat: Hat) -> dict[str, Any]:
    clocks = zip(HAT_CLOCKS, hat.variance, hat.deviation, strict=True)
    each = {clock: {"variance": variance, "value": value} for clock, variance, value in clocks}
    return {"tau_s": hat.tau_s, **each, "notes": hat.notes}


def as_text(
    analysis: Analysis, extras: Extras, layout: Callable[[Sequence[str], Iterable[Sequence[str]]], str]
) -> str:
    """The analysis for a terminal. `layout` sets out a table."""
    record = analysis.record
    first, *rest = record_rows(analysis)
    parts = [record.name + (" (simulated)" if record.simulated else "") + "\n" + layout(first, rest)]
    parts += [layout(*table) for table in statistics_tables(analysis)]
    if any(result.lower is not None for result in analysis.statistics.values()):
        parts[-1] += f"\nIntervals hold with {100 * analysis.confidence:g} % confidence."
    if extras.frequency:
        parts.append(layout(*_frequency_table(extras.frequency)))
    if extras.histogram:
        parts.append(layout(*_histogram_table(extras.histogram)))
    if spectrum := extras.spectrum:
        parts.append(jitter_sentence(spectrum, extras.band_hz))
        if spectrum.spurs:
            parts[-1] += "\n" + layout(*spur_table(spectrum, extras.carrier_hz))
    for result in analysis.masks:
        lines = [*(limit.summary for limit in result.limits), *result.notes]
        parts.append("\n  ".join([f"{result.mask.name}: {result.verdict.value.upper()}", *lines]))
    return "\n\n".join(parts)


def as_data(analysis: Analysis, extras: Extras) -> dict[str, Any]:
    """The analysis for `--json`, in SI units."""
    record, outliers = analysis.record, analysis.outliers
    data = {
        "capture": record.name,
        "samples": record.samples,
        "missing": record.missing,
        "tau0_s": record.tau0_s,
        "simulated": record.simulated,
        "start_s": record.start_s,
        "mean_s": analysis.trend.mean_s,
        "min_s": analysis.min_s,
        "max_s": analysis.max_s,
        "std_s": analysis.std_s,
        "frequency_offset": analysis.trend.frequency_offset,
        "drift_per_s": analysis.trend.drift_per_s,
        "confidence": analysis.confidence,
        "stats": {name: _statistic_data(result) for name, result in analysis.statistics.items()},
        "masks": {
            result.mask.name: {
                "verdict": result.verdict,
                "title": result.mask.title,
                "limits": {limit.limit.quantity.value: _limit_data(limit) for limit in result.limits},
                "notes": result.notes,
            }
            for result in analysis.masks
        },
        "outliers": {
            "count": len(outliers.readings),
            "time_s": outliers.readings[:_MOST_LISTED] * record.tau0_s,
        },
        "steps": {
            "count": len(outliers.steps),
            "time_s": outliers.steps[:_MOST_LISTED] * record.tau0_s,
            "size_s": outliers.step_sizes_s[:_MOST_LISTED],
        },
        "notes": analysis.notes,
    }
    if extras.spectrum:
        data["spectrum"] = _spectrum_data(extras.spectrum, extras.band_hz, extras.carrier_hz)
    views = {"frequency": extras.frequency, "histogram": extras.histogram}
    return data | {key: vars(view) for key, view in views.items() if view}


def _statistic_data(result: Statistic) -> dict[str, Any]:
    keys = ("tau_s", "value", "terms", "lower", "upper", "alpha")
    return {key: getattr(result, key) for key in keys if getattr(result, key) is not None}


def _limit_data(result: LimitResult) -> dict[str, Any]:
    return {
        "verdict": result.verdict,
        "margin": result.margin,
        "worst_at_s": result.worst_at,
        "value": result.worst_value,
        "limit": result.worst_limit,
        "unjudged_s": result.unjudged,
        "sourcing": result.limit.sourcing,
        "source": result.limit.source,
        "summary": result.summary,
    }


def _spectrum_data(spectrum: Spectrum, band_hz: Band, carrier_hz: float | None) -> dict[str, Any]:
    smooth = spectrum.smoothed(20)
    data = {
        "frequency_hz": smooth.frequency_hz,
        "density_s2_per_hz": smooth.density_s2_per_hz,
        "band_hz": _band(spectrum, band_hz),
        "rms_jitter_s": spectrum.rms_jitter_s(*_band(spectrum, band_hz)),
        "spurs": [
            vars(spur) | ({} if carrier_hz is None else {"dbc": spur.dbc(carrier_hz)})
            for spur in spectrum.spurs
        ],
        "notes": spectrum.notes,
    }
    return data | (
        {} if carrier_hz is None else {"phase_noise_dbc_per_hz": smooth.phase_noise_dbc_per_hz(carrier_hz)}
    )
