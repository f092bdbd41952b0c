"""`pllbench design`: the frequency plan, figures, noise and words of a design."""

from pathlib import Path

import click

from hil.cli.output import DIRECTORY, DONE, design_argument, emit, json_option, open_design, table


@click.command("design")
@design_argument
@click.option("--out", type=DIRECTORY, metavar="DIR", help="Write report.html here, with plots.")
@click.option(
    "--jitter-from", "low_hz", type=float, metavar="HZ", show_default="bandwidth / 100",
    help="Where the noise budget starts to count jitter.",
)  # fmt: skip
@click.option("--tau", "tau_s", type=float, metavar="S", help="Recommend the bandwidth for TDEV at this tau.")
@json_option
def command(
    design_path: Path, out: Path | None, low_hz: float | None, tau_s: float | None, as_json: bool
) -> int:
    """Show a design's frequency plan, what it achieves, its noise and its words."""
    from hil.fixed import noise_budget, summary

    design = open_design(design_path, read_captures=True)
    data = summary.as_data(design)
    parts = ["\n".join(summary.describe(design)), table(*summary.figures_table(design))]
    budget = None
    if design.has_hardware:
        parts.insert(0, table(*summary.plan_table(design)))
        if design.hardware.detector.is_linear:
            budget = noise_budget(design, low_hz=low_hz, tau_s=tau_s)
            parts.append(table(*budget.table()))
            if len(budget.adev_tau_s):
                parts.append(table(*budget.adev_table()))
            parts.append("\n".join([*map(str, budget.recommendations), *budget.notes]))
        parts.append(table(*summary.words_table(design.hardware)))
    data["noise"] = budget and budget.as_dict()
    if out:
        from hil.report.design import write_design_report

        data["report"] = write_design_report(design, out / "report.html", budget=budget)
        parts.append(f"Report: {data['report']}")
    emit(data, "\n\n".join(filter(None, parts)), as_json=as_json)
    return DONE
