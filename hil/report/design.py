"""The report on a design: its figures, its plots, its words and its noise."""

from pathlib import Path

from hil.fixed import Budget, Design
from hil.fixed.summary import describe, figures_table, words_table
from hil.report.budget import add_budget
from hil.report.loop_plots import add_loop_plots, closed_loop_figure
from hil.report.page import Page


def add_figures(page: Page, design: Design) -> None:
    page.paragraph(" ".join(describe(design)))
    page.table(*figures_table(design))
    if design.has_hardware and design.hardware.warnings:
        page.bullets(design.hardware.warnings)


def add_words(page: Page, design: Design) -> None:
    page.heading("Word formats")
    page.table(*words_table(design.hardware))


def write_design_report(design: Design, path: Path, *, budget: Budget | None = None) -> Path:
    """Write a design's figures, plots and word formats as one self-contained HTML page.

    Parameters
    ----------
    design
        The design to report on. Without a `[clock]` table, the page has the continuous loop only.
    path
        The file to write. Its folder is made if need be, and an existing file is replaced.
    budget
        The result of `hil.fixed.noise_budget` for this design, to add its table and plots.

    Returns
    -------
    Path
        `path`, once it is written.

    Raises
    ------
    OSError
        If the file cannot be written.
    """
    page = Page(f"{design.name}: design")
    add_figures(page, design)
    page.heading("Jitter transfer")
    caption = "The closed loop, from the reference's time error to the output's."
    page.figure(closed_loop_figure(design), caption)
    add_loop_plots(page, design.continuous, sine_detector=design.settings.loop.detector == "sine")
    if budget:
        add_budget(page, budget)
    if design.has_hardware:
        add_words(page, design)
    return page.write(path)
