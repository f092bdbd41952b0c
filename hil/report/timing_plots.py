"""Plots of time-error records, their statistics, spectra and masks."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil.common.arrays import Floats
from hil.common.units import prefixed, with_unit
from hil.report.style import BLACK, COLOURS, GREY, legend_above, new_figure, plain_label
from hil.timing import (
    FrequencySeries,
    Hat,
    Histogram,
    Limit,
    LimitResult,
    Quantity,
    Record,
    Spectrum,
    Statistic,
)
from hil.timing.comparison import HAT_CLOCKS

_COLUMNS = 1200  # more than a plot has pixels across
_MARKERS = "os^Dv<>"
_DASHES = ("-", "--", ":", "-.")
_MOST_MARKED = 60
_X_LABELS = {Quantity.MTIE: "Tau (s)", Quantity.TDEV: "Tau (s)", Quantity.PHASE_ERROR: "Time (s)"}
_TIME_UNITS = ((3 * 86400, 86400, "days"), (3 * 3600, 3600, "hours"), (0.1, 1, "s"), (0, 1e-3, "ms"))


def peak_indices(values: Floats, edges: np.ndarray | None = None) -> np.ndarray:
    """The indices of the least and greatest value in each column of a plot, so that no peak is lost.

    A column with no value keeps one of its NaNs, and so shows as a gap.
    """
    if len(values) <= 2 * _COLUMNS:
        return np.arange(len(values))
    edges = np.linspace(0, len(values), _COLUMNS + 1) if edges is None else edges
    kept = {0, len(values) - 1}
    for start, stop in itertools.pairwise(np.unique(edges.astype(int)).tolist()):
        part = values[start:stop]
        kept |= {start} if np.isnan(part).all() else {start + np.nanargmin(part), start + np.nanargmax(part)}
    return np.array(sorted(kept))


def _shown(name: str) -> str:
    """A user's name for a legend, without its middle if it is long."""
    return plain_label(name if len(name) <= 40 else f"{name[:15]}…{name[-24:]}")


def _legend(axes: Axes) -> None:
    """A legend in as many columns as its longest label leaves room for."""
    if labels := axes.get_legend_handles_labels()[1]:
        legend_above(axes, columns=max(110 // (max(map(len, labels)) + 8), 1))


def _log_axes(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set(xscale="log", xlabel=x_label, ylabel=y_label)
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in axes.lines):
        axes.set_yscale("log", nonpositive="mask")
        bottom, top = axes.get_ylim()
        if top < 30 * bottom:  # whole decades, so that every label is a power of ten
            axes.set_ylim(
                10.0 ** math.floor(math.log10(bottom)), max(top, 10.0 ** math.ceil(math.log10(bottom)))
            )
    axes.grid(which="minor", color="#f3f5f7")
    axes.set_axisbelow(True)


def _time_unit(longest_s: float) -> tuple[float, str]:
    return next((size, name) for least, size, name in _TIME_UNITS if longest_s >= least)


def _draw_series(axes: Axes, times: Floats, values: Floats, colour: str, label: str) -> None:
    gaps = np.pad(np.isnan(values), 1, constant_values=True)
    alone = gaps[:-2] & ~gaps[1:-1] & gaps[2:]  # a line cannot show a reading between two gaps
    axes.plot(times, values, color=colour, linewidth=0.8, label=_shown(label), alpha=0.9)
    axes.plot(times[alone], values[alone], ".", color=colour, markersize=2)


def time_error_figure(records: Sequence[Record], *, colours: Sequence[str] = COLOURS) -> Figure:
    """Time error against time. Long records keep their peaks."""
    figure, (axes,) = new_figure(height_in=3.4, simulated=all(record.simulated for record in records))
    time_scale, time_unit = _time_unit(max(record.start_s + record.duration_s for record in records))
    scale, unit = prefixed(max(float(np.nanmax(np.abs(record.time_error_s))) for record in records), "s")
    for record, colour in zip(records, itertools.cycle(colours)):
        shown = peak_indices(record.time_error_s)
        times, values = (
            (record.start_s + shown * record.tau0_s) / time_scale,
            record.time_error_s[shown] / scale,
        )
        breaks = np.searchsorted(shown, record.breaks if len(record.breaks) < _MOST_MARKED else ())
        times, values = np.insert(times, breaks, np.nan), np.insert(values, breaks, np.nan)
        _draw_series(axes, times, values, colour, record.name)
    axes.set(xlabel=f"Time ({time_unit})", ylabel=f"Time error ({unit})")
    axes.yaxis.set_major_locator(MaxNLocator(7))
    if len(records) > 1:
        _legend(axes)
    return figure


def frequency_figure(curves: Sequence[tuple[str, FrequencySeries]], *, simulated: bool = False) -> Figure:
    """Labelled frequency offsets against time. Long ones keep their peaks."""
    figure, (axes,) = new_figure(height_in=3.4, simulated=simulated)
    time_scale, time_unit = _time_unit(max(series.time_s[-1] for _, series in curves))
    largest = max(np.fmax.reduce(np.abs(series.value), initial=0) for _, series in curves)
    exponent = 3 * math.floor(math.log10(largest or 1) / 3)
    for (label, series), colour in zip(curves, itertools.cycle(COLOURS)):
        shown = peak_indices(series.value)
        _draw_series(
            axes, series.time_s[shown] / time_scale, series.value[shown] / 10.0**exponent, colour, label
        )
    axes.set(
        xlabel=f"Time ({time_unit})", ylabel="Frequency offset" + (f" (1e{exponent})" if exponent else "")
    )
    if len(curves) > 1:
        _legend(axes)
    return figure


def histogram_figure(histograms: Sequence[tuple[str, Histogram]], *, simulated: bool = False) -> Figure:
    """Labelled histograms of time error."""
    figure, (axes,) = new_figure(height_in=3.0, simulated=simulated)
    scale, unit = prefixed(max(np.abs(each.edges_s).max() for _, each in histograms), "s")
    for (label, each), colour in zip(histograms, itertools.cycle(COLOURS)):
        axes.stairs(each.counts, each.edges_s / scale, color=colour, fill=True, alpha=0.25)
        axes.stairs(each.counts, each.edges_s / scale, color=colour, label=_shown(label))
    axes.set(xlabel=f"Time error ({unit})", ylabel="Readings", axisbelow=True)
    if len(histograms) > 1:
        _legend(axes)
    return figure


def hat_figure(hat: Hat, *, simulated: bool = False) -> Figure:
    """Each clock's own deviation against tau. Its line is broken where the variance is negative."""
    # The first three colours belong to the captures, each of which is of two clocks.
    figure, (axes,) = new_figure(simulated=simulated)
    for clock, values, colour, marker in zip(HAT_CLOCKS, hat.deviation, COLOURS[3:], _MARKERS, strict=False):
        axes.plot(hat.tau_s, values, marker=marker, markersize=3.5, color=colour, label=f"Clock {clock}")
    _log_axes(axes, "Tau (s)", hat.name.upper() + (f" ({hat.unit})" if hat.unit else ""))
    _legend(axes)
    return figure


def statistics_figure(
    curves: Sequence[tuple[str, Statistic, str]], y_label: str, *, simulated: bool = False
) -> Figure:
    """Statistics against tau, each with its label and its capture's colour, in a band for its interval."""
    figure, (axes,) = new_figure(simulated=simulated)
    kinds = list(dict.fromkeys(result.name for _, result, _ in curves))
    for label, result, colour in curves:
        index = kinds.index(result.name)
        marker = _MARKERS[index % len(_MARKERS)] if len(result.tau_s) <= _MOST_MARKED else ""
        style: dict[str, Any] = {
            "marker": marker,
            "linestyle": _DASHES[index % len(_DASHES)],
            "color": colour,
        }
        axes.plot(result.tau_s, result.value, markersize=3.5, label=_shown(label), **style)
        if result.lower is not None and result.upper is not None:
            # A zero has no place on the logarithmic axis, and would break the band's outline.
            few = np.flatnonzero(result.value > 0)[:: len(result.tau_s) // _COLUMNS + 1]
            band = (result.tau_s[few], result.lower[few], result.upper[few])
            axes.fill_between(*band, color=colour, alpha=0.18, linewidth=0)
    _log_axes(axes, "Tau (s)", y_label)
    _legend(axes)
    return figure


def draw_limit(axes: Axes, limit: Limit, low: float, high: float, *, label: str, scale: float = 1.0) -> None:
    """Draw a limit, in units of `scale`, between two places on the x axis. An unconfirmed one says so."""
    corners = np.array(limit.corners)
    x = np.concatenate([np.geomspace(low, high, 300), corners * (1 - 1e-6), corners * (1 + 1e-6)])
    x = np.sort(x[(x >= low) & (x <= high)])
    name = f"{_shown(label)} {limit.label}"
    axes.plot(x, limit.at(x) / scale, color=BLACK, linestyle="--", linewidth=1.3, label=name)


def limit_row(subject: str, result: LimitResult) -> tuple[str, ...]:
    """A limit's row in the table of checks, with the figures of its worst point."""
    quantity, measured, allowed = result.limit.quantity, "", ""
    if not math.isnan(result.margin):
        place = f" at {with_unit(result.worst_at, quantity.axis_unit)}" if quantity.axis_unit else ""
        measured = with_unit(result.worst_value, quantity.unit) + place
        allowed = (
            f"at {'least' if quantity.is_minimum else 'most'} {with_unit(result.worst_limit, quantity.unit)}"
        )
    return f"{subject}: {result.limit.label}", measured, "", allowed, result.verdict.value, result.summary


def limit_figure(
    mask_name: str,
    results: Sequence[tuple[str, LimitResult]],
    *,
    simulated: bool = False,
    colours: Sequence[str] = COLOURS,
) -> Figure:
    """Labelled results under their common limit, with the worst points ringed and unjudged parts grey."""
    figure, (axes,) = new_figure(height_in=3.8, simulated=simulated)
    limit = results[0][1].limit
    quantity = limit.quantity
    places = np.concatenate([limit.corners, *(result.x[[0, -1]] for _, result in results if len(result.x))])
    low, high = (places.min(), places.max()) if len(places) else (1.0, 10.0)
    low, high = low / (1 if limit.start else 2), high * (1 if limit.stop < math.inf else 2)
    scale, unit = (1e-9, "ns") if quantity.unit == "s" else (1.0, quantity.unit)
    for (label, result), colour in zip(results, itertools.cycle(colours)):
        # Phase error passes through zero, which a logarithmic axis cannot show.
        values = np.maximum.accumulate(result.value) if quantity is Quantity.PHASE_ERROR else result.value
        shown = peak_indices(values, np.append(0, np.geomspace(1, len(result.x) + 1, _COLUMNS)))
        axes.plot(result.x[shown], values[shown] / scale, color=colour, label=_shown(label))
        axes.plot(result.worst_at, result.worst_value / scale, "o", color=colour, fillstyle="none", ms=9)
        for start, stop in result.unjudged:
            axes.axvspan(max(start, low), min(stop, high), color=GREY, alpha=0.15 / len(results), linewidth=0)
    draw_limit(axes, limit, low, high, label=f"{mask_name} limit on", scale=scale)
    x_label = _X_LABELS.get(quantity, "Frequency (Hz)")
    title = "largest phase error so far" if quantity is Quantity.PHASE_ERROR else quantity.title
    _log_axes(axes, x_label, f"{title[0].upper()}{title[1:]} ({unit})")
    if quantity is Quantity.GAIN:
        axes.set_yscale("linear")
    _legend(axes)
    return figure


def spectrum_figure(
    spectra: Sequence[tuple[str, Spectrum]],
    *,
    carrier_hz: float | None = None,
    simulated: bool = False,
    colours: Sequence[str] = COLOURS,
) -> Figure:
    """Labelled spectra: the peaks of every bin faintly, the smoothed density boldly, and spurs marked."""
    figure, (axes,) = new_figure(simulated=simulated)

    def level(spectrum: Spectrum) -> Floats:
        return (
            spectrum.density_s2_per_hz if carrier_hz is None else spectrum.phase_noise_dbc_per_hz(carrier_hz)
        )

    for (label, spectrum), colour in zip(spectra, itertools.cycle(colours)):
        bins, smooth = level(spectrum), spectrum.smoothed()
        shown = peak_indices(bins, np.append(0, np.geomspace(1, len(bins) + 1, _COLUMNS)))
        spurs = np.searchsorted(spectrum.edges_hz, [spur.frequency_hz for spur in spectrum.spurs]) - 1
        axes.plot(spectrum.frequency_hz[shown], bins[shown], color=colour, linewidth=0.5, alpha=0.3)
        axes.plot(smooth.frequency_hz, level(smooth), color=colour, label=_shown(label))
        axes.plot(spectrum.frequency_hz[spurs], bins[spurs], "v", color=colour, markersize=5)
    if carrier_hz is None:
        _log_axes(axes, "Frequency (Hz)", "Density of time error (s²/Hz)")
    else:
        axes.set(xscale="log", xlabel="Offset from the carrier (Hz)", ylabel="Phase noise (dBc/Hz)")
    if len(spectra) > 1:
        _legend(axes)
    return figure
