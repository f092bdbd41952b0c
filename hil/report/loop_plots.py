"""Plots of loops, continuous or realised, alone or side by side."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, MultipleLocator
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from hil.common.arrays import Complexes, Floats
from hil.common.units import with_unit
from hil.fixed import Design, RealisedLoop
from hil.report.page import Page
from hil.report.style import (
    BLACK,
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    VERMILION,
    frequency_axis,
    new_figure,
    plain_label,
)
from hil.theory import Loop, LoopError, SineLoop
from hil.theory.figures import decibels, gain_margin_on, highest
from hil.theory.loop import grid_hz

Plottable = Loop | RealisedLoop | Design
Loops = Plottable | Iterable[Plottable] | Mapping[str, Plottable]

_BAND = 0.05  # a step has settled when it stays within this fraction of its final value
_MOST_UPDATES = 2_000_000  # of a realised step, all of which are held in memory


@dataclass(frozen=True)
class _Mark:
    """A point or a bar on a curve, such as a margin, and what the legend says of it."""

    text: str
    x: ArrayLike
    y: ArrayLike
    colour: str


@dataclass(frozen=True)
class _NamedLoop:
    """One loop of a figure, with its name in the legend and its style."""

    name: str
    loop: Loop | RealisedLoop
    colour: ColorType
    linestyle: str
    alone: bool

    def draw(self, axes: Axes, x: Floats, y: Floats, *marks: _Mark) -> None:
        """Draw a curve. Among several loops, its marks take its colour and share its line of the legend."""
        notes = "" if self.alone or not marks else ": " + ", ".join(mark.text for mark in marks)
        axes.plot(x, y, color=self.colour, linestyle=self.linestyle, label=self.name + notes)
        for mark in marks:
            colour, label = (mark.colour, mark.text) if self.alone else (self.colour, "")
            shape = "-" if np.ndim(mark.x) else "o"
            axes.plot(mark.x, mark.y, shape, color=colour, linewidth=2.5, label=label, zorder=3)


def _labelled(given: Loops) -> list[tuple[str, Plottable]]:
    """What the caller gave, each with its key, its design's name or its place in the sequence."""
    if isinstance(given, Mapping):
        return [(str(label), item) for label, item in given.items()]
    if isinstance(given, Iterable):
        return [(getattr(item, "name", f"loop {place}"), item) for place, item in enumerate(given, start=1)]
    return [(getattr(given, "name", ""), given)]


def _name(label: str, loop: Loop | RealisedLoop) -> str:
    kind = ("continuous" if isinstance(loop, Loop) else "realised") + ("" if loop.is_stable else ", unstable")
    return f"{plain_label(label)} ({kind})" if label else kind


def _loops(given: Loops, *, realised: bool = True) -> list[tuple[str, Loop | RealisedLoop]]:
    """The loops to draw, by name. With `realised`, a design that has hardware gives two."""
    found: list[tuple[str, Loop | RealisedLoop]] = []
    for label, item in _labelled(given):
        if not isinstance(item, Plottable):
            raise LoopError(f"cannot plot a {type(item).__name__}; give a Loop, a RealisedLoop or a Design")
        if isinstance(item, Design) and item.has_hardware and realised:
            found.append((label, item.realised))
        found.append((label, item.continuous if isinstance(item, Design) else item))
    if not found:
        raise LoopError("there is nothing to plot; give at least one loop or design")
    return [(_name(label, loop), loop) for label, loop in found]


def _styled(given: Loops) -> list[_NamedLoop]:
    """Each loop has its own colour. Beside a realised loop, which it may hide, a continuous one is dashed."""
    loops = _loops(given)
    colours = COLOURS if len(loops) <= len(COLOURS) else colormaps["viridis"](np.linspace(0, 0.9, len(loops)))
    dashes = "-" if all(isinstance(loop, Loop) for _, loop in loops) else "--"
    return [
        _NamedLoop(name, loop, colour, dashes if isinstance(loop, Loop) else "-", alone=len(loops) == 1)
        for (name, loop), colour in zip(loops, colours, strict=False)
    ]


def _panels(given: Loops) -> tuple[Figure, list[tuple[Axes, str, Loop]]]:
    """A figure with axes of its own for each loop, for the plots that only a continuous loop has."""
    loops = _loops(given, realised=False)
    continuous = [(name, loop) for name, loop in loops if isinstance(loop, Loop)]
    if len(continuous) < len(loops):
        raise LoopError("this plot is of continuous loops only; give the Design in place of its RealisedLoop")
    figure, panels = new_figure(rows=len(loops), height_in=4.8 * len(loops), share_x=False)
    return figure, [(axes, name, loop) for axes, (name, loop) in zip(panels, continuous, strict=True)]


def _sweep_hz(loop: Loop | RealisedLoop) -> Floats:
    """A sweep over the loop's corners. For a continuous loop it lands on the top of every resonance."""
    crossover_hz = loop.figures().crossover_hz
    if isinstance(loop, RealisedLoop):
        return np.geomspace(crossover_hz / 1e3, 0.5 / loop.period_s, 2000)
    poles_hz = loop.poles_per_s() / math.tau
    corners_hz = np.append(np.clip(abs(poles_hz), crossover_hz / 1e3, crossover_hz * 1e3), crossover_hz)
    # Past a steep filter's edge there is nothing to see.
    beyond = 30 if loop.order - len(loop.zeros_per_s()) <= 2 else 4
    sweep = np.geomspace(corners_hz.min() / 30, corners_hz.max() * beyond, 600)
    return np.union1d(sweep, poles_hz.imag[(poles_hz.imag > sweep[0]) & (poles_hz.imag < sweep[-1])])


def _swept(given: Loops, axes: Axes) -> list[tuple[_NamedLoop, Floats]]:
    """Set a frequency axis that suits all the loops. A realised loop ends at half its compare rate."""
    loops = _styled(given)
    f = np.unique(np.concatenate([_sweep_hz(each.loop) for each in loops]))
    frequency_axis(axes)
    axes.set_xlim(f[0], 1.2 * f[-1])  # with room for a mark at the very end
    return [(each, f if isinstance(each.loop, Loop) else f[f <= 0.5 / each.loop.period_s]) for each in loops]


def _phase_deg(loop: Loop | RealisedLoop, f: Floats) -> Floats:
    """The open loop's phase over a sweep, without jumps of 360°."""
    if isinstance(loop, Loop):
        return loop.open_loop_phase_deg(f)
    gain = loop.open_loop(f)
    phase_deg = np.unwrap(np.angle(gain, deg=True), period=360)
    # Each integrator gives a slope of −1 and a phase of −90°, so the first slope tells which turn to take.
    slope = math.log(abs(gain[1] / gain[0])) / math.log(f[1] / f[0])
    return phase_deg + 360 * round((90 * slope - phase_deg[0]) / 360)


def _draw_bode(gain: Axes, phase: Axes, named: _NamedLoop, f: Floats) -> None:
    loop, figures = named.loop, named.loop.figures()
    if isinstance(loop, Loop) and named.alone:
        gain.plot(f, loop.asymptotes_db(f), color=GREY, linestyle=":", label="asymptotes")
    at_hz, margin_deg, phase_deg = figures.crossover_hz, figures.phase_margin_deg, _phase_deg(loop, f)
    gain_marks, phase_marks = [], []
    if at_hz < f[-1]:  # otherwise a realised loop's gain never falls to 1
        ends_deg = np.interp(at_hz, f, phase_deg) - np.array([margin_deg, 0])
        gain_marks.append(_Mark(f"crossover {with_unit(at_hz, 'Hz')}", at_hz, 0, GREEN))
        phase_marks.append(_Mark(f"phase margin {margin_deg:.1f}°", [at_hz] * 2, ends_deg, GREEN))
    grid = grid_hz(loop) if isinstance(loop, Loop) else f
    if margin := gain_margin_on(grid, loop.open_loop, closed_end=isinstance(loop, RealisedLoop)):
        text = f"gain margin {abs(margin.level_db):.1f} dB" + (" downwards" if margin.level_db < 0 else "")
        gain_marks.append(_Mark(text, [margin.frequency_hz] * 2, [0, -margin.level_db], VERMILION))
    named.draw(gain, f, decibels(loop.open_loop(f)), *gain_marks)
    named.draw(phase, f, phase_deg, *phase_marks)


def bode_figure(loop: Loops) -> Figure:
    """Plot the open loop's gain and phase, with the crossover and the margins marked.

    Parameters
    ----------
    loop
        A `Loop`, a `RealisedLoop` or a `Design`; or several, as a sequence or a mapping from labels. A design
        gives its continuous loop and, if it has hardware, its realised one.

    Returns
    -------
    matplotlib.figure.Figure
        Gain in dB above phase in degrees. A realised loop ends at half its compare rate, and a continuous
        loop on its own also has its asymptotes.

    Raises
    ------
    LoopError
        If `loop` is empty, or holds anything else.
    """
    figure, (gain, phase) = new_figure(rows=2, height_in=5.5)
    for named, f in _swept(loop, phase):
        _draw_bode(gain, phase, named, f)
    gain.set(ylabel="Open-loop gain (dB)", ylim=(max(gain.dataLim.ymin, -100) - 5, None))
    phase.set_ylabel("Phase (°)")
    tick_deg = next((n for n in (30, 90, 180) if phase.dataLim.height < 7 * n), 360)
    phase.yaxis.set_major_locator(MultipleLocator(tick_deg))
    for axes, level in ((gain, 0), (phase, -180)):
        axes.axhline(level, color=BLACK, linewidth=0.8)
        axes.legend(loc="best", fontsize="small", framealpha=1)
    return figure


def closed_loop_figure(loop: Loops) -> Figure:
    """The jitter transfer's gain and phase."""
    figure, (gain, phase) = new_figure(rows=2, height_in=5.6)
    for named, f in _swept(loop, phase):
        response = named.loop.transfer(f)
        named.draw(gain, f, decibels(response))
        named.draw(phase, f, np.unwrap(np.angle(response, deg=True), period=360))
    gain.set(ylabel="Gain (dB)", ylim=(max(gain.get_ylim()[0], -120), None))
    gain.legend(loc="lower left", frameon=False)
    phase.set_ylabel("Phase (°)")
    return figure


def _draw_tolerance(axes: Axes, named: _NamedLoop, f: Floats) -> None:
    top = highest(lambda at_hz: decibels(named.loop.error(at_hz)), f, limit_hz=math.inf)
    text = f"dip of {top.level_db:.2f} dB at {with_unit(top.frequency_hz, 'Hz')}"
    dip = _Mark(text, top.frequency_hz, 10 ** (-top.level_db / 20), VERMILION)
    named.draw(axes, f, 1 / np.abs(named.loop.error(f)), *([dip] if top.level_db > 0.005 else []))


def tolerance_figure(loop: Loops) -> Figure:
    """Plot how much sinusoidal jitter the linear loop tolerates, with the dip marked.

    Parameters
    ----------
    loop
        One loop or design, or several, as for `bode_figure`.

    Returns
    -------
    matplotlib.figure.Figure
        `1/|error|` against frequency: the input's jitter as a multiple of the phase error that is allowed. It
        leaves out the limit that a finite tuning range sets.

    Raises
    ------
    LoopError
        If `loop` is empty, or holds anything but loops and designs.
    """
    figure, (axes,) = new_figure()
    for named, f in _swept(loop, axes):
        _draw_tolerance(axes, named, f)
    axes.axhline(1, color=BLACK, linewidth=0.8)
    axes.set(yscale="log", ylabel="Tolerated jitter / allowed error")
    axes.legend(loc="upper right", fontsize="small")
    return figure


def _step_marks(settling_s: float, peak_s: float | None, overshoot: float) -> tuple[float, list[_Mark]]:
    """How long a step needs to be shown for, and its marks."""
    span_s = 2 * max(settling_s, (peak_s or 0) * (overshoot > 1e-3))
    text = f"within {100 * _BAND:.0f} % from {with_unit(settling_s, 's')}"
    marks = [_Mark(text, [settling_s] * 2, [1 - _BAND, 1 + _BAND], GREEN)]
    if peak_s is not None and peak_s < span_s:
        marks.append(_Mark(f"overshoot {100 * overshoot:.3g} %", peak_s, 1 + overshoot, VERMILION))
    return span_s, marks


def _continuous_step(loop: Loop) -> tuple[float, list[_Mark]]:
    try:
        step = loop.step_figures(band=_BAND)
    except LoopError:  # It is unstable, or nearly so. Show ten cycles, or growth by a factor of 20.
        worst = loop.poles_per_s()[-1]
        return 1 / max(abs(worst) / 60, worst.real / 3), []
    return _step_marks(step.settling_s, step.peak_s, step.overshoot)


def _realised_step(loop: RealisedLoop) -> tuple[float, list[_Mark]]:
    if not loop.is_stable:
        return 3 / loop.figures().crossover_hz, []
    # Twenty time constants leave nothing of the slowest pole. The marks need a run that was seen to settle.
    error = loop.step(min(math.ceil(20 * loop.time_constant_s / loop.period_s) + 20, _MOST_UPDATES)) - 1
    settled, peak = int(np.flatnonzero(abs(error) > _BAND)[-1]) + 1, int(error.argmax())
    if settled > len(error) / 2:
        return len(error) * loop.period_s, []
    peak_s = peak * loop.period_s if error[peak] > 0 and peak < len(error) - 1 else None
    return _step_marks(settled * loop.period_s, peak_s, error[peak])


def _step_curve(loop: Loop | RealisedLoop, span_s: float) -> tuple[Floats, Floats]:
    if isinstance(loop, RealisedLoop):
        output = loop.step(min(math.ceil(span_s / loop.period_s) + 1, _MOST_UPDATES))
        return np.arange(len(output), dtype=float) * loop.period_s, output
    cycles = span_s * loop.poles_per_s().imag.max() / math.tau
    t = np.linspace(0, span_s, int(np.clip(20 * cycles, 400, 5000)))
    return t, loop.step(t)


def step_figure(loop: Loops) -> Figure:
    """Plot the output after a unit phase step, with its overshoot and its settling to 5 % marked.

    Parameters
    ----------
    loop
        One loop or design, or several, as for `bode_figure`.

    Returns
    -------
    matplotlib.figure.Figure
        The linear response against time. A realised loop has a point for each update, and its curve ends
        after 2,000,000 of them. A loop that is not seen to settle has no marks.

    Raises
    ------
    LoopError
        If `loop` is empty, or holds anything but loops and designs.
    """
    figure, (axes,) = new_figure()
    loops = _styled(loop)
    steps = [_continuous_step(n.loop) if isinstance(n.loop, Loop) else _realised_step(n.loop) for n in loops]
    span_s = max(own_s for own_s, _ in steps)
    for named, (own_s, marks) in zip(loops, steps, strict=True):
        # An unstable loop keeps to its own span, or its growth would flatten the other curves.
        named.draw(axes, *_step_curve(named.loop, span_s if named.loop.is_stable else own_s), *marks)
    axes.axhspan(1 - _BAND, 1 + _BAND, color=GREEN, alpha=0.12, linewidth=0)
    axes.set(xlabel="Time", ylabel="Output phase / step", xlim=(0, span_s))
    axes.xaxis.set_major_formatter(EngFormatter(unit="s"))
    axes.legend(loc="lower right", fontsize="small")
    return figure


def _branches_hz(loop: Loop) -> Complexes:
    factors = np.geomspace(1e-6, 1e5 if loop.order < 6 else 1e8, 600)
    # Poles move fastest where they meet on the real axis, so those steps are cut finer.
    real_poles = (loop.root_locus(factors).poles_per_s.imag == 0).sum(axis=1)
    for index in np.flatnonzero(np.diff(real_poles))[:4]:
        factors = np.append(factors, np.geomspace(factors[index], factors[index + 1], 150))
    factors = np.unique(factors)
    return loop.root_locus(np.append(0, factors)).poles_per_s / math.tau


def _draw_locus(axes: Axes, loop: Loop, branches_hz: Complexes, reach_hz: float) -> None:
    axes.plot(branches_hz.real, branches_hz.imag, color=BLUE, linewidth=1.2)
    for points, marker, colour, label in (
        (branches_hz[0], "x", BLACK, "open-loop poles"),
        (loop.zeros_per_s() / math.tau, "o", BLACK, "zeros"),
        (loop.poles_per_s() / math.tau, "s", VERMILION, "closed-loop poles"),
    ):
        if len(points):
            axes.plot(points.real, points.imag, marker, color=colour, fillstyle="none", ms=8, label=label)
    axes.axvline(0, color=BLACK, linewidth=0.8)
    axes.axvspan(0, reach_hz, color=VERMILION, alpha=0.06, linewidth=0)
    high_hz = 1.15 * abs(np.append(branches_hz[0], loop.poles_per_s() / math.tau).imag).max()
    high_hz = float(np.clip(high_hz, 0.6 * reach_hz, reach_hz))
    axes.set(xlim=(-reach_hz, reach_hz / 3), ylim=(-high_hz, high_hz), aspect="equal")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(EngFormatter(unit="Hz"))
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def root_locus_figure(loop: Loops) -> Figure:
    """Plot the paths of a continuous loop's poles as its gain rises from zero.

    Parameters
    ----------
    loop
        A `Loop` or a `Design`; or several, as a sequence or a mapping from labels. A design gives its
        continuous loop.

    Returns
    -------
    matplotlib.figure.Figure
        The s-plane in hertz, with one panel for each loop. Squares mark the poles at the present gain.

    Raises
    ------
    LoopError
        If `loop` is empty, or holds anything else, such as a `RealisedLoop`.
    """
    figure, panels = _panels(loop)
    for axes, name, each in panels:
        branches_hz, zeros_hz = _branches_hz(each), abs(each.zeros_per_s()) / math.tau
        sizes_hz = np.concatenate([abs(branches_hz[0]), 2.5 * zeros_hz, abs(each.poles_per_s()) / math.tau])
        reach_hz = 1.3 * min(sizes_hz.max(), 12 * each.figures().crossover_hz)
        _draw_locus(axes, each, branches_hz, reach_hz)
        axes.set(xlabel="Real part / 2π", ylabel="Imaginary part / 2π")
        axes.legend(title=name, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        # A well-damped loop's locus circles its zero too near the origin to be seen, so an inset enlarges it.
        if len(zeros_hz) and zeros_hz.max() < reach_hz / 20:
            inset = axes.inset_axes((0.2, 0.64, 0.33, 0.33))
            _draw_locus(inset, each, branches_hz, 3.3 * zeros_hz.max())
            inset.tick_params(labelsize="x-small")
            inset.tick_params(axis="x", labelrotation=30)
    return figure


def _draw_path(axes: Axes, phase_rad: Floats, error_hz: Floats) -> None:
    """A path, with an arrowhead a third of the way along."""
    axes.plot(phase_rad, error_hz, color=BLUE, linewidth=0.8, alpha=0.8)
    length = np.cumsum(np.hypot(np.diff(phase_rad) / math.tau, np.diff(error_hz) / axes.get_ylim()[1]))
    at = int(np.searchsorted(length, length[-1] / 3))
    arrow = {"arrowstyle": "-|>", "color": BLUE, "linewidth": 0, "shrinkA": 0, "shrinkB": 0}
    tail, head = np.array([phase_rad[at], error_hz[at]]), np.array([phase_rad[at + 1], error_hz[at + 1]])
    axes.annotate("", tuple(head), tuple(head + 1e-3 * (tail - head)), arrowprops=arrow)


def _draw_sine_portrait(axes: Axes, loop: Loop, offset_hz: float) -> None:
    portrait = SineLoop(loop).portrait(offset_hz=offset_hz)
    reach_hz = max(abs(path.frequency_error_hz[0]) for path in portrait.trajectories)
    axes.set_ylim(-reach_hz, reach_hz)
    for path in portrait.trajectories:
        _draw_path(axes, path.phase_error_rad, path.frequency_error_hz)
    for index, path in enumerate(portrait.separatrices):
        label = "" if index else "separatrix"
        axes.plot(path.phase_error_rad, path.frequency_error_hz, color=VERMILION, label=label)
    for point, label in zip(portrait.equilibria, ("lock", "saddle"), strict=False):
        phases, face = point.phase_rad + math.tau * np.arange(-1, 2), BLACK if point.is_stable else "white"
        axes.plot(phases, 0 * phases, "o", color=BLACK, markerfacecolor=face, label=label, zorder=4)


def _draw_linear_portrait(axes: Axes, loop: Loop, offset_hz: float) -> None:
    rest_rad = loop.steady_error_rad(offset_hz=offset_hz)
    shape, rates = loop.second_order(), -loop.poles_per_s().real
    reach_hz = math.tau * shape.natural_hz * (1 + shape.damping)
    axes.set_ylim(-reach_hz, reach_hz)
    span_s = min(5 / rates.min(), 4 / shape.natural_hz + 50 * shape.damping / shape.natural_hz)
    t = np.union1d(np.linspace(0, min(5 / rates.max(), span_s), 200), np.linspace(0, span_s, 200))
    # Every path is a sum of two, one from a pure phase error and one from a pure frequency error. A lag loop
    # after a phase step and a type-2 loop after a frequency step give those, if they have this loop's poles.
    poles = {"natural_hz": shape.natural_hz, "damping": shape.damping}
    displaced = Loop.lag(**poles).transient(t, phase_step_rad=math.tau)
    pushed = Loop.type2(**poles).transient(t, offset_hz=reach_hz)
    for angle in np.linspace(0, math.tau, 16 if shape.damping > 0.2 else 4, endpoint=False) + 0.1:
        a, b = np.array([math.cos(angle), math.sin(angle)]) / max(abs(math.cos(angle)), abs(math.sin(angle)))
        phase_rad = rest_rad + a * displaced.phase_error_rad + b * pushed.phase_error_rad
        _draw_path(axes, phase_rad, a * displaced.frequency_error_hz + b * pushed.frequency_error_hz)
    axes.plot(rest_rad, 0, "o", color=BLACK, label="lock", zorder=4)


def portrait_figure(loop: Loops, *, sine_detector: bool = True, offset_hz: float = 0.0) -> Figure:
    """Plot frequency error against phase error from many starts, for a continuous second-order loop.

    Parameters
    ----------
    loop
        One loop or design, or several, as for `root_locus_figure`.
    sine_detector
        Use a phase detector that gives sin φ, so that cycles can slip. Otherwise it is linear. A design's own
        `detector` key is not consulted.
    offset_hz
        The input's frequency less the oscillator's free-running frequency.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each loop, with the points of lock and, for the sine detector, the saddles and
        separatrices.

    Raises
    ------
    LoopError
        If `root_locus_figure` would refuse `loop`, if a loop is not of second order, or if one with the
        linear detector is unstable.
    """
    figure, panels = _panels(loop)
    for axes, name, each in panels:
        if each.order != 2:
            raise LoopError(f"a phase portrait needs a loop of order 2, not {each.order}; try step_figure")
        (_draw_sine_portrait if sine_detector else _draw_linear_portrait)(axes, each, offset_hz)
        axes.set(xlabel="Phase error (rad)", ylabel="Frequency error", xlim=(-math.tau, math.tau))
        axes.set_xticks(math.pi * np.arange(-2, 3), ["−2π", "−π", "0", "π", "2π"])
        axes.yaxis.set_major_formatter(EngFormatter(unit="Hz"))
        axes.plot([], [], color=BLUE, label=f"{name}, {'sine' if sine_detector else 'linear'} detector")
        axes.legend(loc="upper right", framealpha=1, fontsize="small")
    return figure


def add_loop_plots(page: Page, loop: Loop, *, sine_detector: bool) -> None:
    """Add headings and the plots that suit this loop."""
    small = " With the sine detector this holds only for errors well below a radian." if sine_detector else ""
    page.heading("Open loop")
    page.figure(bode_figure(loop), "Gain and phase of the continuous open loop, with its margins.")
    if loop.is_stable:
        page.heading("Jitter tolerance")
        caption = "The sinusoidal input jitter that causes a given phase error." + small
        page.figure(tolerance_figure(loop), caption)
    page.heading("Step response")
    unstable = "" if loop.is_stable else " The loop is unstable."
    page.figure(step_figure(loop), "The continuous loop after a step in input phase." + (unstable or small))
    page.heading("Root locus")
    caption = "Where the poles go as the gain varies. The shaded half is unstable."
    page.figure(root_locus_figure(loop), caption)
    if loop.order == 2 and loop.is_stable:
        page.heading("Phase portrait")
        caption = (
            "Paths to lock with the sine detector. Starts between the separatrices of the saddles at ±π "
            "lock at zero; all others slip at least one cycle."
            if sine_detector
            else "Paths to lock with a linear detector, which never slips a cycle."
        )
        page.figure(portrait_figure(loop, sine_detector=sine_detector), caption)
