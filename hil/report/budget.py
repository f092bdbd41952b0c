"""A noise budget's section of a report."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.common.arrays import Floats
from hil.common.units import with_unit
from hil.fixed import Budget, Character, Contribution
from hil.report.page import Page
from hil.report.style import BLACK, COLOURS, GREY, legend_above, new_figure

_DEPTH_DB = 40  # a source that stays this far below the total is left to the table
_POINTS_PER_DECADE = 25


def add_budget(page: Page, budget: Budget) -> None:
    """Add the tables, the recommendations, the notes and both plots."""
    page.heading("Noise budget")
    page.table(*budget.table())
    if len(budget.adev_tau_s):
        page.paragraph("The Allan deviation, with each source's share of the variance:")
        page.table(*budget.adev_table())
    if budget.recommendations:
        page.paragraph(" ".join(map(str, budget.recommendations)))
    if budget.notes:
        page.bullets(budget.notes)
    legend = (
        f"Dashed curves are only typical. Sources that stay {_DEPTH_DB} dB below the total are not drawn."
    )
    page.figure(
        phase_noise_figure(budget),
        f"Predicted phase noise. A tone's power is spread over 1/{_POINTS_PER_DECADE} of a decade. {legend}",
    )
    page.figure(tdev_figure(budget), f"Predicted time deviation. {legend}")


def phase_noise_figure(budget: Budget) -> Figure:
    figure, (axes,) = new_figure(height_in=4.4)
    levels_db = {}
    for part in _drawn(budget):
        spectrum = part.spectrum.smoothed(_POINTS_PER_DECADE)
        inside = spectrum.edges_hz[1:] > budget.band_hz[0]
        levels_db[part] = spectrum.phase_noise_dbc_per_hz(budget.carrier_hz)[inside]
        _plot(axes, budget, part, spectrum.frequency_hz[inside], levels_db[part])
    total_db = levels_db[budget.total]
    axes.set(
        xlim=budget.band_hz,
        ylim=(max(total_db.min() - 25, total_db.max() - 110), total_db.max() + 5),
        xlabel="Offset (Hz)",
        ylabel=f"L(f) of the {with_unit(budget.carrier_hz, 'Hz')} output (dBc/Hz)",
    )
    return _finish(figure, axes)


def tdev_figure(budget: Budget) -> Figure:
    figure, (axes,) = new_figure(height_in=4.4)
    for part in _drawn(budget):
        _plot(axes, budget, part, budget.tau_s, part.tdev_s)
    top_s = total_s = budget.total.tdev_s
    if budget.total.tdev_bound_s is not None:
        top_s = budget.total.tdev_bound_s
        axes.plot(budget.tau_s, top_s, ":", color=GREY, label="bound on the total")
    axes.set_yscale("log", nonpositive="mask")
    axes.set(ylim=(total_s.min() / 20, 2 * top_s.max()), xlabel="Tau (s)", ylabel="TDEV (s)")
    return _finish(figure, axes)


def _drawn(budget: Budget) -> list[Contribution]:
    """The total, and each source that comes within `_DEPTH_DB` of it at some frequency."""
    least = budget.total.spectrum.density_s2_per_hz * 10 ** (-_DEPTH_DB / 10)
    inside = budget.total.spectrum.frequency_hz > budget.band_hz[0]
    sources = [s for s in budget.sources if np.any((s.spectrum.density_s2_per_hz > least) & inside)]
    return [budget.total, *sources]


def _plot(axes: Axes, budget: Budget, part: Contribution, x: Floats, y: Floats) -> None:
    style = "--" if part.character is Character.BOUNDED else "-"
    if part is budget.total:
        axes.plot(x, y, style, color=BLACK, linewidth=2.4, label=part.name)
    else:
        index = len(axes.lines) - 1
        width = 1.2 if index < len(COLOURS) else 0.6
        axes.plot(x, y, style, color=COLOURS[index % len(COLOURS)], linewidth=width, label=part.name)


def _finish(figure: Figure, axes: Axes) -> Figure:
    axes.set_xscale("log")
    legend_above(axes, columns=6)
    return figure
