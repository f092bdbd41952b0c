"""The look that every plot shares."""

import io
import threading
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import EngFormatter

# The Okabe-Ito colours, which stay distinct to colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9")
BLUE, VERMILION, GREEN, ORANGE = COLOURS[:4]
GREY, BLACK = "#7a828c", "#1c2430"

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


def legend_above(axes: Axes, *, columns: int = 4) -> None:
    """Put the legend of these axes above the figure's plots, clear of the data."""
    entries = axes.get_legend_handles_labels()
    axes.figure.legend(*entries, loc="outside upper left", ncols=columns, frameon=False, fontsize="small")


def frequency_axis(axes: Axes) -> None:
    axes.set(xscale="log", xlabel="Jitter frequency")
    axes.xaxis.set_major_formatter(EngFormatter(unit="Hz"))
