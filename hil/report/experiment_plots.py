"""The plots in each experiment's report. Those of a transfer are in `transfer`, which the demo shares."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from hil.bench import (
    HoldoverResult,
    Result,
    StepResult,
    SwitchResult,
    ToleranceResult,
    TransferResult,
    WanderResult,
)
from hil.bench.estimation.loop_fit import LoopFit
from hil.common.arrays import Floats
from hil.common.units import prefixed, roughly, with_unit
from hil.report.page import Page
from hil.report.style import (
    ALLOWED_BAND,
    BAND_NOTE,
    BLACK,
    BLUE,
    COLOURS,
    FITTED_LINE,
    GREEN,
    GREY,
    frequency_axis,
    legend_above,
    new_figure,
    scale_to_trace,
)
from hil.report.timing_plots import draw_limit, peak_indices, time_error_figure
from hil.report.transfer import add_transfer_plots, columns, draw_points, fitted_loop
from hil.theory import Loop
from hil.timing import Quantity

_FITTED_READINGS = 100  # of a step, at which its fitted loop is found and drawn


def add_plots(result: Result, page: Page) -> None:
    """Add the plots that suit a result, if it has any."""
    match result:
        case TransferResult():
            add_transfer_plots(result, page)
        case ToleranceResult() if result.points:
            page.heading("Jitter tolerance")
            page.figure(
                tolerance_figure(result),
                "Each bar runs from the largest tone that was tolerated to the smallest that was not. The "
                "prediction is a band where a rail or the frequency monitor may act before the eye closes.",
            )
        case StepResult():
            for index, response in enumerate(result.responses):
                page.heading(f"{response.kind.capitalize()} step")
                page.figure(
                    step_figure(result, index),
                    f"Single readings are shown, and their running mean is judged. {BAND_NOTE}",
                )
        case WanderResult() if result.record:
            page.heading("Wander")
            if result.points:
                page.figure(wander_figure(result), "Against the model, with the design's own noise.")
            page.figure(
                time_error_figure([result.record], colours=[BLACK]),
                "The output against the counter's start signal.",
            )
        case HoldoverResult() if len(result.time_s):
            page.heading("Holdover and recovery")
            page.figure(
                holdover_figure(result),
                "The output against the counter's start signal. If the notes say that the phase offset was "
                f"moved, a slewing output ends at that offset. {BAND_NOTE}",
            )
        case SwitchResult() if result.events:
            page.heading("Switching")
            page.figure(
                switch_figure(result),
                f"The output, averaged over a few readings, at each switch. {BAND_NOTE}",
            )


def _trace(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str, label: str, width: float = 0.9) -> None:
    shown = peak_indices(y)
    axes.plot(x[shown], y[shown], color=colour, linewidth=width, label=label)


def tolerance_figure(result: ToleranceResult) -> Figure:
    figure, (axes,) = new_figure(simulated=result.simulated)
    at_hz, good_s, bad_s = columns(result.points, "frequency_hz", "tolerated_pp_s", "refused_pp_s")
    low_s, high_s = columns(result.points, "expected_low_pp_s", "expected_high_pp_s")
    axes.fill_between(
        at_hz, low_s, high_s, facecolor=(BLUE, 0.15), edgecolor=BLUE, linewidth=1.5, label="predicted"
    )
    found = np.isfinite(bad_s)
    verdicts = [point.verdict for point, kept in zip(result.points, found, strict=True) if kept]
    draw_points(axes, verdicts, at_hz[found], (good_s + bad_s)[found] / 2, (bad_s - good_s)[found] / 2)
    if not found.all():
        axes.plot(at_hz[~found], good_s[~found], "^", color=GREY, label="at least: the bench's limit")
    for mask in result.masks:
        if limit := mask.mask.limit(Quantity.TOLERANCE):
            draw_limit(axes, limit, at_hz[0] / 1.5, at_hz[-1] * 1.5, label=mask.mask.name)
    axes.set(yscale="log", ylabel="Tolerated jitter, peak to peak (s)")
    frequency_axis(axes)
    legend_above(axes)
    return figure


def _fitted_step(result: StepResult, fit: LoopFit) -> tuple[np.ndarray, Floats]:
    """Indices of readings after the phase step, and the fitted loop's error at them less the predicted."""
    from scipy.optimize import least_squares  # slow to import, and only a failure needs it

    response, designed = result.responses[0], result.design.continuous
    # As in the fit itself, the readings are spread evenly in log time, from a fifth of a time constant on.
    constant_s = 1 / (math.tau * fit.expected_bandwidth_hz)
    after = np.flatnonzero(response.time_s >= min(0.2 * constant_s, response.time_s[-1]))
    chosen = after[np.unique(np.geomspace(1, len(after), _FITTED_READINGS).astype(int)) - 1]
    time_s, designed_step = response.time_s[chosen], designed.step(response.time_s[chosen])
    residual = (response.error_s - response.expected_error_s)[chosen] / response.phase_step_s

    def unexplained(loop: Loop) -> Floats:
        """The step's instant was estimated with the design's loop, so it is found again for this one."""

        def left(late: Floats) -> Floats:
            return residual - designed_step + loop.step(np.maximum(time_s - late[0] * constant_s, 0))

        return least_squares(left, [0.0], xtol=1e-3, ftol=1e-3).fun

    loop = fitted_loop(designed, fit, lambda loop: float(np.sum(unexplained(loop) ** 2)))
    return chosen, (residual - unexplained(loop)) * response.phase_step_s


def step_figure(result: StepResult, index: int) -> Figure:
    """The phase error after one step, what the prediction leaves of it, and any loop fitted to that step."""
    response = result.responses[index]
    figure, (course, rest) = new_figure(rows=2, height_in=4.8, simulated=result.simulated)
    shown = response.time_s > -0.1 * response.time_s[-1]
    time_s, error_s, expected_s = (
        a[shown] for a in (response.time_s, response.error_s, response.expected_error_s)
    )
    scale, unit = prefixed(float(abs(expected_s).max()), "s")
    _trace(course, time_s, expected_s / scale, BLUE, "predicted", 3)
    _trace(course, time_s, error_s / scale, BLACK, "measured")
    course.set_ylabel(f"Input less output ({unit})")
    residual_s = error_s - expected_s
    rest_scale, rest_unit = prefixed(float(np.nanmax(abs(residual_s))), "s")
    allowed, label = response.tolerance_s / rest_scale, f"allowed: ±{roughly(response.tolerance_s, 's')}"
    rest.axhspan(-allowed, allowed, label=label, **ALLOWED_BAND)
    _trace(rest, time_s, residual_s / rest_scale, BLACK, "", 0.6)
    if result.fit and index == 0:
        chosen, change_s = _fitted_step(result, result.fit)
        fitted_s = response.expected_error_s[chosen] + change_s
        course.plot(response.time_s[chosen], fitted_s / scale, linestyle="--", **FITTED_LINE)
        rest.plot(response.time_s[chosen], change_s / rest_scale, linestyle="--", **FITTED_LINE)
    scale_to_trace(rest, residual_s / rest_scale, allowed)
    rest.set(xlabel="Time since the step (s)", ylabel=f"Residual ({rest_unit})")
    legend_above(course, rest)
    return figure


def wander_figure(result: WanderResult) -> Figure:
    figure, both = new_figure(rows=2, height_in=5.6, simulated=result.simulated)
    for axes, name in zip(both, ("tdev", "mtie"), strict=True):
        points = [point for point in result.points if point.statistic == name]
        tau_s, *values_s = columns(points, "tau_s", "value_s", "uncertainty_s", "expected_s", "allowed_s")
        value, uncertainty, expected, allowed = np.array(values_s) * 1e9
        axes.plot(tau_s, expected, color=BLUE, label="model")
        axes.plot(tau_s, allowed, color=GREEN, linestyle="--", label="allowed")
        draw_points(axes, [point.verdict for point in points], tau_s, value, uncertainty)
        axes.set(xscale="log", yscale="log", ylabel=f"{name.upper()} (ns)")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    both[1].set_xlabel("Tau (s)")
    legend_above(both[0])
    return figure


def holdover_figure(result: HoldoverResult) -> Figure:
    figure, (axes,) = new_figure(simulated=result.simulated)
    scale, unit = prefixed(float(np.nanmax(abs(result.time_error_s))), "s")
    if np.isfinite(result.allowed_s).any():
        few = slice(None, None, len(result.time_s) // 1000 + 1)
        bound = result.allowed_s[few] / scale
        widest_s = float(np.nanmax(result.allowed_s))
        label = f"the model's bound, up to ±{roughly(widest_s, 's')}"
        axes.fill_between(result.time_s[few], -bound, bound, label=label, **ALLOWED_BAND)
        scale_to_trace(axes, result.time_error_s / scale, widest_s / scale)
    _trace(axes, result.time_s, result.time_error_s / scale, BLACK, "measured")
    axes.axvline(0, color=GREY, linestyle=":", label="reference off, and on again")
    axes.axvline(result.seconds, color=GREY, linestyle=":")
    axes.set(xlabel="Time since the reference was lost (s)", ylabel=f"Time error ({unit})")
    legend_above(axes)
    return figure


def switch_figure(result: SwitchResult) -> Figure:
    figure, (axes,) = new_figure(simulated=result.simulated)
    allowed_s = result.events[0].allowed_s
    moved_s = np.concatenate([event.time_error_s for event in result.events])
    scale, unit = prefixed(np.fmax.reduce(abs(moved_s), initial=0) or allowed_s, "s")
    label = f"allowed: ±{with_unit(allowed_s, 's')}"
    axes.axhspan(-allowed_s / scale, allowed_s / scale, label=label, **ALLOWED_BAND)
    scale_to_trace(axes, moved_s / scale, allowed_s / scale)
    for event, colour in zip(result.events, COLOURS, strict=False):
        label = f"to reference {event.to_reference} at {event.phase_deg:.0f}°"
        _trace(axes, event.time_s, event.time_error_s / scale, colour, label)
    axes.set(xlabel="Time since reference 1 failed or returned (s)", ylabel=f"Time error ({unit})")
    legend_above(axes)
    return figure
