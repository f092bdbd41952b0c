"""Plots and self-contained HTML reports."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.report.analysis import write_analysis_report
    from hil.report.design import write_design_report
    from hil.report.experiment import write_experiment_report
    from hil.report.loop_plots import (
        bode_figure,
        portrait_figure,
        root_locus_figure,
        step_figure,
        tolerance_figure,
    )

__all__ = [
    "bode_figure", "portrait_figure", "root_locus_figure", "step_figure", "tolerance_figure",
    "write_analysis_report", "write_design_report", "write_experiment_report",
]  # fmt: skip

_HOMES = {
    "bode_figure": "loop_plots",
    "portrait_figure": "loop_plots",
    "root_locus_figure": "loop_plots",
    "step_figure": "loop_plots",
    "tolerance_figure": "loop_plots",
    "write_analysis_report": "analysis",
    "write_design_report": "design",
    "write_experiment_report": "experiment",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that an analysis does not wait for the bench and the model."""
    if name not in _HOMES:
        raise AttributeError(f"module 'hil.report' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hil.report.{_HOMES[name]}"), name)
