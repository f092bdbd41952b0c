"""The report of one experiment."""

from pathlib import Path

from hil.bench import Result
from hil.report.experiment_plots import add_plots
from hil.report.page import Page
from hil.report.timing_plots import limit_figure
from hil.timing import Quantity

_OVER_TIME = (Quantity.MTIE, Quantity.TDEV, Quantity.PHASE_ERROR)


def write_experiment_report(result: Result, path: Path) -> Path:
    """Write one self-contained HTML page: the verdict, the plots, the masks, every check and the notes.

    Parameters
    ----------
    result
        What `hil.bench.measure` or `hil.bench.compare` gave. That of an experiment of your own gets
        everything but the built-in experiments' plots.
    path
        The file to write. Its folder is made if need be, and an existing file is replaced.

    Returns
    -------
    Path
        The same path.

    Raises
    ------
    OSError
        If the file cannot be written.
    """
    page = Page(f"{result.design.name}: measure {result.experiment}", simulated=result.simulated)
    page.verdict(result.verdict.value, result.reason)
    add_plots(result, page)
    for mask in result.masks:
        page.heading(f"{mask.mask.name}: {mask.verdict.value}")
        page.paragraph(mask.mask.title)
        for limit in mask.limits:
            if limit.limit.quantity in _OVER_TIME and len(limit.x):
                figure = limit_figure(mask.mask.name, [("measured", limit)], simulated=result.simulated)
                page.figure(figure, limit.summary)
            else:
                page.paragraph(limit.summary)
    page.heading("Checks")
    page.table(
        ("Check", "Verdict", "Detail"), ((c.name, c.verdict.value, c.detail) for c in result.all_checks)
    )
    if result.notes:
        page.heading("Notes")
        page.bullets(result.notes)
    return page.write(Path(path))
