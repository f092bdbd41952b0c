"""The look that every plot shares."""

import io
import math
import textwrap
import threading
from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

# The Okabe-Ito colours, which stay distinct to colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9")
BLUE, VERMILION, GREEN, ORANGE = COLOURS[:4]
GREY, BLACK = "#7a828c", "#1c2430"
ALLOWED_BAND: dict[str, Any] = {"color": GREEN, "alpha": 0.13, "linewidth": 0}
BAND_NOTE = "What is allowed is green, and may reach beyond the plot."
FITTED_LINE: dict[str, Any] = {"color": COLOURS[4], "linewidth": 2, "label": "fitted loop"}

_PHONE_WIDTH_IN = 4.0  # across the 358 px of a phone's page, the smallest type is then 10 px high
_PHONE_LEGEND_CHARACTERS = 56  # that fit across that width, of which an entry's symbol and gaps take 8
_LEGEND_ROW_IN = 0.18
_WIDEST_BAND = 3  # a band that is shown whole leaves the trace at least a third of the plot's height

STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.color": "#e3e7ec",
    "svg.fonttype": "none",
    "svg.hashsalt": "pllbench",  # equal plots give equal files
}
# matplotlib's settings are global. Two threads that applied the style at once could leave it in force.
STYLE_LOCK = threading.Lock()


class NotebookFigure(Figure):
    """A figure that Jupyter can show even though pyplot, which normally arranges that, was never imported."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


def new_figure(
    *, rows: int = 1, height_in: float = 4.0, share_x: bool = True, simulated: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure of stacked axes. It bypasses pyplot, so it needs no display and leaves no global state."""
    with STYLE_LOCK, matplotlib.rc_context(STYLE):
        figure = NotebookFigure(figsize=(8.5, height_in), layout="constrained")
        axes = list(figure.subplots(rows, 1, sharex=share_x, squeeze=False)[:, 0])
    if simulated:
        axes[0].set_title("simulated", loc="right", color=GREY, fontsize="small", style="italic")
    return figure, axes


def plain_label(name: str) -> str:
    """A user's name for a legend. matplotlib reads $ as mathematics, and hides a name that starts with _."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def _legend_entries(all_axes: Iterable[Axes]) -> tuple[list[Any], list[str]]:
    """The handles and labels of what the axes have drawn, without the labels that earlier axes gave."""
    handles: list[Any] = []
    labels: list[str] = []
    for axes in all_axes:
        earlier = set(labels)
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            if label not in earlier:
                handles.append(handle)
                labels.append(label)
    return handles, labels


def legend_above(*all_axes: Axes, columns: int = 4) -> None:
    """Put one legend for these axes above the figure's plots, clear of the data."""
    entries = _legend_entries(all_axes)
    all_axes[0].figure.legend(
        *entries, loc="outside upper left", ncols=columns, frameon=False, fontsize="small"
    )


def fit_to_phone(figure: Figure) -> None:
    """Narrow a figure, and move all its legends above it. Shrinking it would make its text illegible."""
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    for legend in legends:
        legend.remove()
    for axes in figure.axes:
        has_unit = isinstance(axes.xaxis.get_major_formatter(), EngFormatter)
        if axes.get_xscale() == "log":  # fewer labels, so that they do not collide
            is_short = np.ptp(np.log10(axes.get_xlim())) < 1.5
            axes.xaxis.set_major_locator(
                LogLocator(subs=(1, 2, 5)) if is_short else LogLocator(numticks=4 if has_unit else 6)
            )
            axes.xaxis.set_minor_formatter(NullFormatter())
            if is_short and not has_unit:
                axes.xaxis.set_major_formatter("{x:g}")
        elif has_unit:
            axes.locator_params(axis="x", nbins=3)
    height_in = 0.85 * figure.get_figheight()
    if legends and (labels := _legend_entries(figure.axes)[1]):
        columns = max(_PHONE_LEGEND_CHARACTERS // (max(map(len, labels)) + 8), 1)
        legend_above(*figure.axes, columns=columns)
        for text in figure.legends[0].get_texts():
            text.set_text(textwrap.fill(text.get_text(), _PHONE_LEGEND_CHARACTERS - 8))
        height_in += _LEGEND_ROW_IN * math.ceil(len(labels) / columns)
    figure.set_size_inches(_PHONE_WIDTH_IN, height_in)


def scale_to_trace(axes: Axes, trace: ArrayLike, allowed: float) -> None:
    """Scale the y axis about zero to a trace. A band of ±`allowed` is cut off rather than let flatten it."""
    sizes = np.abs(np.asarray(trace, dtype=float))
    reach = sizes[np.isfinite(sizes)].max(initial=0)
    if allowed <= _WIDEST_BAND * reach or not reach:
        reach = np.fmax(reach, allowed)
    if 0 < reach < math.inf:
        axes.set_ylim(-1.1 * reach, 1.1 * reach)


def frequency_axis(axes: Axes) -> None:
    axes.set(xscale="log", xlabel="Jitter frequency")
    axes.xaxis.set_major_formatter(EngFormatter(unit="Hz"))
