"""The report on a design: the verdict, the frequency plan, and then the figures, noise, plots and words."""

from pathlib import Path

from hil.common.units import counted, roughly, with_unit
from hil.fixed import Budget, Design
from hil.fixed.budget.captured import with_captures
from hil.fixed.summary import describe, figures_table, plan_table, words_table
from hil.fixed.synthesis.warnings import meets_request
from hil.report.budget import add_budget
from hil.report.loop_plots import add_loop_plots, closed_loop_figure
from hil.report.page import Page, made_now
from rtl.host.registers import REVISION


def add_plan(page: Page, design: Design, *more: tuple[str, str]) -> None:
    """Add the frequency plan, if the design has one, with any further facts below it."""
    page.facts([*(plan_table(design)[1] if design.has_hardware else ()), *more])


def add_figures(page: Page, design: Design) -> None:
    page.paragraph(" ".join(describe(design)))
    page.table(*figures_table(design))


def _add_verdict(page: Page, design: Design) -> None:
    if not design.has_hardware:
        page.verdict(
            "inconclusive", "The loop is stable in theory. With no [clock] table, no hardware is judged."
        )
        return
    hardware, wanted, got = design.hardware, design.continuous.figures(), design.realised.figures()
    response = f"{with_unit(got.bandwidth_hz, 'Hz')} of bandwidth and {got.peaking_db:.3f} dB of peaking"
    request = f"{with_unit(wanted.bandwidth_hz, 'Hz')} and {wanted.peaking_db:.3f} dB"
    lock_time_s, meets = hardware.lock_prediction.lock_time_s, meets_request(wanted, got)
    if meets:
        sentences = [f"The design meets the request, with {response}."]
    elif design.settings.loop.compensate:
        sentences = [f"The design misses the request: it has {response}, not {request}."]
    else:
        sentences = [f"With its gain left as requested, the design has {response}, for {request} in theory."]
    if not hardware.detector.is_linear:
        sentences.append("That holds at only one level of jitter, which is given below.")
    if lock_time_s is None:
        sentences.append("It is not expected to lock with the clocks in [noise].")
    else:
        sentences.append(f"It should lock in about {roughly(lock_time_s, 's')}.")
    sentences.append(
        f"It has {counted(len(hardware.warnings), 'warning') if hardware.warnings else 'no warnings'}."
    )
    fails = lock_time_s is None or (design.settings.loop.compensate and not meets)
    passed = "pass with warnings" if hardware.warnings else "pass"
    page.verdict("fail" if fails else passed, " ".join(sentences))
    if hardware.warnings:
        page.bullets(hardware.warnings)


def add_words(page: Page, design: Design) -> None:
    page.heading("Word formats")
    page.table(*words_table(design.hardware))


def write_design_report(design: Design, path: Path, *, budget: Budget | None = None) -> Path:
    """Write a design's verdict, frequency plan, figures, plots and words as one self-contained HTML page.

    Parameters
    ----------
    design
        The design to report on. Without a `[clock]` table, the page has the continuous loop only.
    path
        The file to write. Its folder is made if need be, and an existing file is replaced.
    budget
        The result of `hil.fixed.noise_budget` for this design, to add its tables and plots.

    Returns
    -------
    Path
        `path`, once it is written.

    Raises
    ------
    OSError
        If the file cannot be written.
    hil.timing.TimingError
        If a capture in `[noise]` cannot be read.
    """
    page, design = Page(f"{design.name}: design"), with_captures(design)
    _add_verdict(page, design)
    page.heading("What was designed")
    facts = [("predicted on", f"{made_now()}. Nothing here was measured.")]
    if design.has_hardware:
        facts[:0] = [
            ("bitstream identity", f"{design.config.identity:08x}"),
            ("gateware revision", str(REVISION)),
        ]
    add_plan(page, design, *facts)
    add_figures(page, design)
    page.heading("Jitter transfer")
    caption = "The closed loop, from the reference's time error to the output's."
    page.figure(closed_loop_figure(design), caption)
    if budget:
        add_budget(page, budget)
    add_loop_plots(page, design.continuous, sine_detector=design.settings.loop.detector == "sine")
    if design.has_hardware:
        add_words(page, design)
    return page.write(path)
