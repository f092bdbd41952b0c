"""The report on the whole chain: measurement, lock transient, words and equivalence."""

from pathlib import Path

from matplotlib.figure import Figure

from hil.bench import TransferResult
from hil.bench.equivalence import Verification
from hil.common.units import prefixed, with_unit
from hil.fixed import Simulation
from hil.report.design import add_figures, add_plan, add_words
from hil.report.experiment import add_checks, add_record
from hil.report.page import Page
from hil.report.style import GREEN, new_figure
from hil.report.transfer import add_transfer_plots


def lock_figure(simulation: Simulation) -> Figure:
    """The phase error and the frequency correction from power-up."""
    history = simulation.history
    figure, (error, correction) = new_figure(rows=2, height_in=4.8, simulated=True)
    size, unit = prefixed(float(abs(history.phase_error_s).max()), "s")
    error.plot(history.time_s, history.phase_error_s / size, linewidth=0.8)
    error.set_ylabel(f"Phase error ({unit})")
    correction.plot(history.time_s, history.correction_ppm, linewidth=0.8)
    correction.set(ylabel="Correction (ppm)", xlabel="Time from power-up (s)")
    if simulation.lock_time_s is not None:
        for axes in (error, correction):
            axes.axvline(simulation.lock_time_s, color=GREEN, linestyle="--", linewidth=1, label="locked")
        error.legend(loc="upper right", frameon=False)
    return figure


def write_demo_report(
    path: Path, *, transfer: TransferResult, simulation: Simulation, offset_ppm: float,
    verification: Verification, trouble: str,
) -> Path:  # fmt: skip
    """Write the demo's page. `trouble` says what failed outside the measurement, or is empty."""
    design = transfer.design
    page = Page("pllbench demo", simulated=True)
    if trouble:
        page.verdict("fail", trouble)
    page.verdict(transfer.verdict.value, transfer.reason)
    add_record(page, transfer)
    add_transfer_plots(transfer, page)
    add_checks(page, transfer)
    page.heading("Lock transient")
    locks = (
        f"locks after {with_unit(simulation.lock_time_s, 's')}" if simulation.lock_time_s else "does not lock"
    )
    page.figure(
        lock_figure(simulation),
        f"With the reference {offset_ppm:g} ppm fast, the bit-accurate model {locks}. "
        "The width of the phase error's trace is the time stamper's resolution.",
    )
    page.heading("Design")
    add_plan(page, design)
    add_figures(page, design)
    add_words(page, design)
    page.heading("Gateware against model")
    page.paragraph(verification.summary)
    for header, counts in (
        (("Compared", "Values"), verification.compared),
        (("State or condition", "Updates"), verification.covered),
    ):
        page.table(header, ((name, f"{count:,}") for name, count in counts.items()))
    return page.write(path)
