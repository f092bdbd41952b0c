"""Plots of a measured jitter transfer or error function."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil.bench import Characterisation, ErrorFunctionResult, TransferResult
from hil.bench.estimation.loop_fit import LoopFit
from hil.bench.experiments.transfer import FLOOR
from hil.common.arrays import Complexes, Floats
from hil.report.page import Page
from hil.report.style import (
    ALLOWED_BAND,
    BAND_NOTE,
    BLACK,
    BLUE,
    FITTED_LINE,
    GREY,
    ORANGE,
    VERMILION,
    frequency_axis,
    legend_above,
    new_figure,
    scale_to_trace,
)
from hil.report.timing_plots import draw_limit
from hil.theory import Loop, LoopError
from hil.timing import Quantity, Verdict

_LOG_GAINS = (0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5)  # shapes to start from, with the design's own first
_NO_FIT = 1e30  # the misfit of a loop that does not work; the search cannot take an infinity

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


def fitted_loop(designed: Loop, fit: LoopFit, misfit: Callable[[Loop], float]) -> Loop:
    """The loop that a fit's figures describe.

    A fit varies the design's gain and its time constants. Raising one and lowering the other alike only moves
    the response along the frequency axis, so the fit's bandwidth leaves a single factor open: the one that
    sets the shape. That is chosen for the least `misfit` to the measurement.
    """
    from scipy.optimize import minimize_scalar  # slow to import, and only a failure needs it

    bandwidth_hz = designed.figures().bandwidth_hz * fit.bandwidth_hz / fit.expected_bandwidth_hz

    def shaped(log_gain: float) -> Loop:
        loop = designed.varied(gain=math.exp(log_gain))
        faster = bandwidth_hz / loop.figures().bandwidth_hz
        return loop.varied(gain=faster, time_constants=1 / faster)

    def cost(log_gain: float) -> float:
        try:
            loop = shaped(log_gain)
        except LoopError:
            return _NO_FIT
        return misfit(loop) if loop.is_stable else _NO_FIT

    coarse = min(_LOG_GAINS, key=cost)
    fine = minimize_scalar(cost, bounds=(coarse - 1, coarse + 1), options={"xatol": 1e-3}).x
    return shaped(min(coarse, fine, key=cost))


def _fitted_response(result: TransferResult) -> Callable[[Floats], Complexes] | None:
    """After a failure, the fitted loop's H or 1 - H, with its extra delay and the effect of sampling."""
    if not (fit := result.fit) or result.verdict is not Verdict.FAIL:
        return None
    design = result.design

    def response(loop: Loop, at_hz: Floats) -> Complexes:
        gain = loop.open_loop(at_hz) * np.exp(-1j * math.tau * at_hz * (fit.extra_delay_s or 0))
        transfer = gain / (1 + gain)
        if not result.external:
            transfer = transfer * design.realised.transfer(at_hz) / design.continuous.transfer(at_hz)
        return 1 - transfer if isinstance(result, ErrorFunctionResult) else transfer

    at_hz, gain_db, phase_deg, expected_db = columns(
        result.points, "frequency_hz", "gain_db", "phase_deg", "expected_gain_db"
    )
    measured = 10 ** (gain_db / 20) * (1 if result.external else np.exp(1j * np.radians(phase_deg)))
    scale = np.maximum(10 ** (expected_db / 20), FLOOR)

    def misfit(loop: Loop) -> float:
        fitted = abs(response(loop, at_hz)) if result.external else response(loop, at_hz)
        return float(np.nansum(abs((fitted - measured) / scale) ** 2))

    return partial(response, fitted_loop(design.continuous, fit, misfit))


def _phase_deg(response: np.ndarray) -> np.ndarray:
    """Unwrapped from where the response is strongest, and so nearest to no phase at all."""
    phase_deg, top = np.unwrap(np.angle(response, deg=True), period=360), np.argmax(abs(response))
    return phase_deg - 360 * np.round(phase_deg[top] / 360)


def bode_figure(result: TransferResult, fitted: Callable[[Floats], Complexes] | None = None) -> Figure:
    """The continuous and realised functions, any fitted one, and the measured points with their bars."""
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
    if fitted:
        axes[0].plot(sweep_hz, 20 * np.log10(abs(fitted(sweep_hz))), **FITTED_LINE)
        for phase in axes[1:]:
            phase.plot(sweep_hz, _phase_deg(fitted(sweep_hz)), **FITTED_LINE)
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


def residuals_figure(result: TransferResult, fitted: Callable[[Floats], Complexes] | None = None) -> Figure:
    """Measured less expected, inside the tolerance, and any fitted response less expected."""
    points = result.points
    parts = [("gain", "db", "dB"), ("phase", "deg", "°")][: _judged_by(result)[1]]
    figure, all_axes = new_figure(rows=len(parts), height_in=1 + 1.8 * len(parts), simulated=result.simulated)
    (at_hz,) = columns(points, "frequency_hz")
    for axes, (name, suffix, unit) in zip(all_axes, parts, strict=True):
        measured, expected = columns(points, f"{name}_{suffix}", f"expected_{name}_{suffix}")
        tolerance, uncertainty = columns(points, f"tolerance_{suffix}", f"uncertainty_{suffix}")
        error = measured - expected
        label = f"{name} tolerance, from ±{tolerance.min():.3g} {unit}".replace(" °", "°")
        axes.fill_between(at_hz, -tolerance, tolerance, label=label, **ALLOWED_BAND)
        axes.axhline(0, color=BLUE, linewidth=1)
        if fitted and name == "gain":
            axes.plot(at_hz, 20 * np.log10(abs(fitted(at_hz))) - expected, **FITTED_LINE)
        elif fitted:
            axes.plot(at_hz, (np.angle(fitted(at_hz), deg=True) - expected + 180) % 360 - 180, **FITTED_LINE)
        draw_points(axes, [point.verdict for point in points], at_hz, error, uncertainty)
        # A few faint tones have bars far longer than the rest, so only a typical bar is given room.
        scale_to_trace(axes, abs(error) + np.median(uncertainty), tolerance.min())
        axes.set_ylabel(f"{name.capitalize()} residual ({unit})")
    legend_above(*all_axes, columns=3)
    frequency_axis(all_axes[-1])
    return figure


def characterisation_figure(found: Characterisation) -> Figure:
    """The measured gain and, if a loop fits, that loop and what it leaves unexplained."""
    figure, axes = new_figure(rows=2 if found.loop else 1, height_in=5.2, simulated=found.simulated)
    at_hz, gain_db, uncertainty_db, fitted_db = columns(
        found.points, "frequency_hz", "gain_db", "uncertainty_db", "fitted_db"
    )
    plain, bars_db = [Verdict.PASS] * len(at_hz), np.minimum(uncertainty_db, 20)
    draw_points(axes[0], plain, at_hz, gain_db, bars_db)
    axes[0].set_ylabel("Gain (dB)")
    if found.loop:
        sweep_hz = np.geomspace(at_hz[0] / 1.2, at_hz[-1] * 1.2, 400)
        axes[0].plot(sweep_hz, 20 * np.log10(abs(found.loop.transfer(sweep_hz))), **FITTED_LINE)
        axes[1].axhline(0, **FITTED_LINE)
        draw_points(axes[1], plain, at_hz, gain_db - fitted_db, bars_db)
        axes[1].set_ylabel("Residual (dB)")
    legend_above(axes[0])
    frequency_axis(axes[-1])
    return figure


def add_transfer_plots(result: TransferResult, page: Page) -> None:
    if not result.points:
        return
    loop, _ = _judged_by(result)
    fitted = _fitted_response(result)
    page.heading("Error function" if isinstance(result, ErrorFunctionResult) else "Jitter transfer")
    page.figure(
        bode_figure(result, fitted),
        f"The measurement is judged against the {loop} function. Error bars are at 95 %, and may be smaller "
        "than their markers.",
    )
    page.heading("Residuals")
    page.figure(
        residuals_figure(result, fitted),
        f"Measured less {loop}. The tolerance widens below -20 dB. {BAND_NOTE}",
    )
    # If a point failed, the verdict's reason has given the fit already.
    if result.fit and all(point.verdict is not Verdict.FAIL for point in result.points):
        page.paragraph(result.fit.summary)
