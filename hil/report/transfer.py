"""Plots of a measured jitter transfer or error function."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil.bench import ErrorFunctionResult, TransferResult
from hil.report.page import Page
from hil.report.style import BLACK, BLUE, GREEN, GREY, ORANGE, VERMILION, frequency_axis, new_figure
from hil.report.timing_plots import draw_limit
from hil.timing import Quantity, Verdict

MARKS = {
    Verdict.PASS: ("measured", "o", BLACK),
    Verdict.FAIL: ("measured, failed", "X", VERMILION),
    Verdict.INCONCLUSIVE: ("measured, inconclusive", "s", ORANGE),
}


def _judged_by(result: TransferResult) -> tuple[str, int]:
    """Which loop the points were judged against, and how many of gain and phase were measured."""
    return ("continuous", 1) if result.external else ("realised", 2)


def columns(points: Sequence[object], *names: str) -> list[np.ndarray]:
    """For each name, that field of all the points."""
    return [np.array([getattr(point, name) for point in points]) for name in names]


def draw_points(axes: Axes, verdicts: list[Verdict], x: np.ndarray, y: np.ndarray, bars: np.ndarray) -> None:
    """Points with error bars, marked by their verdicts."""
    for verdict, (label, marker, colour) in MARKS.items():
        if (these := np.array([each is verdict for each in verdicts], dtype=bool)).any():
            axes.errorbar(
                x[these], y[these], bars[these], fmt=marker, color=colour, markersize=5,
                elinewidth=1, capsize=2, label=label, zorder=3,
            )  # fmt: skip


def _phase_deg(response: np.ndarray) -> np.ndarray:
    """Unwrapped from where the response is strongest, and so nearest to no phase at all."""
    phase_deg, top = np.unwrap(np.angle(response, deg=True), period=360), np.argmax(abs(response))
    return phase_deg - 360 * np.round(phase_deg[top] / 360)


def bode_figure(result: TransferResult) -> Figure:
    """The continuous and realised functions, and the measured points with their error bars."""
    points, design, is_error = result.points, result.design, isinstance(result, ErrorFunctionResult)
    loop, rows = _judged_by(result)
    figure, axes = new_figure(rows=rows, height_in=1.8 + 2.1 * rows, simulated=result.simulated)
    at_hz, gain_db, uncertainty_db = columns(points, "frequency_hz", "gain_db", "uncertainty_db")
    verdicts = [point.verdict for point in points]
    sweep_hz = np.geomspace(at_hz[0] / 1.2, at_hz[-1] * 1.2, 400)
    curves = [("continuous", design.continuous.transfer(sweep_hz), {"color": GREY, "linestyle": "--"})]
    if rows == 2:
        curves.append((loop, design.realised.transfer(sweep_hz), {"color": BLUE}))
    for label, transfer, style in curves:
        response = 1 - transfer if is_error else transfer
        axes[0].plot(sweep_hz, 20 * np.log10(abs(response)), label=label, **style)  # type: ignore[arg-type]
        for phase in axes[1:]:
            phase.plot(sweep_hz, _phase_deg(response), **style)  # type: ignore[arg-type]
    draw_points(axes[0], verdicts, at_hz, gain_db, np.minimum(uncertainty_db, 20))
    for mask in result.masks:
        if limit := mask.mask.limit(Quantity.GAIN):
            draw_limit(axes[0], limit, sweep_hz[0], sweep_hz[-1], label=mask.mask.name)
    axes[0].set_ylabel("Error gain |1 − H| (dB)" if is_error else "Gain (dB)")
    axes[0].legend(loc="lower right" if is_error else "lower left", frameon=False)
    for phase in axes[1:]:
        phase_deg, uncertainty_deg = columns(points, "phase_deg", "uncertainty_deg")
        phase_deg += 360 * np.round((np.interp(at_hz, sweep_hz, _phase_deg(response)) - phase_deg) / 360)
        draw_points(phase, verdicts, at_hz, phase_deg, np.minimum(uncertainty_deg, 180))
        phase.set_ylabel("Phase (°)")
        phase.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 1.5, 3, 4.5, 9, 10]))
    frequency_axis(axes[-1])
    return figure


def residuals_figure(result: TransferResult) -> Figure:
    """Measured less expected, inside the tolerance."""
    points = result.points
    parts = [("gain", "db", "dB"), ("phase", "deg", "°")][: _judged_by(result)[1]]
    figure, all_axes = new_figure(rows=len(parts), height_in=1 + 1.8 * len(parts), simulated=result.simulated)
    (at_hz,) = columns(points, "frequency_hz")
    for axes, (name, suffix, unit) in zip(all_axes, parts, strict=True):
        measured, expected = columns(points, f"{name}_{suffix}", f"expected_{name}_{suffix}")
        tolerance, uncertainty = columns(points, f"tolerance_{suffix}", f"uncertainty_{suffix}")
        error = measured - expected
        axes.fill_between(
            at_hz, -tolerance, tolerance, color=GREEN, alpha=0.13, linewidth=0, label="tolerance"
        )
        axes.axhline(0, color=BLUE, linewidth=1)
        draw_points(axes, [point.verdict for point in points], at_hz, error, uncertainty)
        reach = 1.25 * np.nanmax([*abs(error), 1.1 * tolerance.min()])
        axes.set(ylabel=f"{name.capitalize()} residual ({unit})", ylim=(-reach, reach))
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper left", ncols=4, frameon=False)
    frequency_axis(all_axes[-1])
    return figure


def add_transfer_plots(result: TransferResult, page: Page) -> None:
    if not result.points:
        return
    loop, _ = _judged_by(result)
    page.heading("Error function" if isinstance(result, ErrorFunctionResult) else "Jitter transfer")
    page.figure(
        bode_figure(result),
        f"The measurement is judged against the {loop} function. Error bars are at 95 %, and may be smaller "
        "than their markers.",
    )
    page.heading("Residuals")
    page.figure(residuals_figure(result), f"Measured less {loop}. The tolerance widens below -20 dB.")
    # If a point failed, the verdict's reason has given the fit already.
    if result.fit and all(point.verdict is not Verdict.FAIL for point in result.points):
        page.paragraph(result.fit.summary)
