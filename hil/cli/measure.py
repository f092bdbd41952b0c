"""`pllbench measure`: run an experiment on the bench, and judge the device against the design."""

import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hil.cli.output import (
    DIRECTORY,
    DONE,
    FAILED,
    FILE,
    design_argument,
    emit,
    json_option,
    note,
    open_design,
    progress,
    table,
)

if TYPE_CHECKING:
    from hil.bench import Result
    from hil.timing import Verdict

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

bench_option = click.option(
    "--bench", "bench_path", type=FILE, show_default="all virtual", help="The bench file."
)
seed_option = click.option("--seed", default=0, metavar="N", help="Fixes the virtual bench's noise.")
junit_option = click.option("--junit", type=FILE, help="Also write the checks as JUnit XML.")
mask_option = click.option(
    "--mask", "masks", multiple=True, metavar="NAME|FILE", help="Also judge against a mask. Repeatable."
)
_COMMON = (
    design_argument,
    bench_option,
    click.option(
        "--out", type=DIRECTORY, metavar="DIR", help="Keep the captures and a report here; resume here."
    ),
    click.option("--overwrite", is_flag=True, help="Replace a run that is already in that folder."),
    click.option("--device", type=FILE, metavar="DESIGN", help="Put another design in the virtual board."),
    click.option("--dry-run", is_flag=True, help="Only say how long it takes on a real bench."),
    seed_option,
    junit_option,
    json_option,
)


def _two_numbers(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        low, high = map(float, text.replace(",", " ").split())
    except ValueError:
        raise click.BadParameter(f"{text!r} is not two frequencies, such as 1,100.") from None
    return low, high


def number_option(flag: str, name: str, metavar: str, default: str, text: str) -> _Decorator:
    return click.option(flag, name, type=float, metavar=metavar, show_default=default, help=text)


def sweep_options(
    per_decade: int, usual_range: str = "bandwidth / 30 to bandwidth x 30"
) -> tuple[_Decorator, ...]:
    return (
        click.option(
            "--range", "range_hz", callback=_two_numbers, metavar="HZ,HZ", help="The ends of the sweep.",
            show_default=usual_range,
        ),
        number_option("--per-decade", "points_per_decade", "N", str(per_decade), "Tones in each decade."),
    )  # fmt: skip


_RESPONSE = (
    *sweep_options(6),
    number_option("--amplitude", "amplitude_s", "S", "sized for each tone", "Peak jitter in seconds."),
    number_option(
        "--tolerance", "tolerance_db", "DB", "0.05, external 0.25", "Allowed error; 10 degrees for each dB."
    ),
)


def _seconds(text: str) -> _Decorator:
    return number_option("--seconds", "seconds", "S", "to suit the loop and the masks", text)


@click.group("measure")
def command() -> None:
    """Measure the device, and judge it against the design.

    With no bench file the instruments are emulated and the board is the bit-accurate model.
    """


def _experiment(name: str, text: str, *options: _Decorator) -> None:
    """Add the command for a name in `EXPERIMENTS`. Each option sets the experiment's field of its name."""

    def run(**arguments: Any) -> int:
        return _measure(name, **arguments)

    for option in reversed((*_COMMON, *options)):
        run = option(run)
    command.command(name, help=text)(run)


_experiment("transfer", "Sweep sinusoidal jitter, and judge the gain and phase.", *_RESPONSE, mask_option)
_experiment("error", "Sweep sinusoidal jitter, and judge the error function 1 - H.", *_RESPONSE)
_experiment(
    "tolerance",
    "Find the largest sinusoidal jitter that the loop tolerates.",
    *sweep_options(2),
    number_option(
        "--eye", "eye_s", "S", "half the error that loses lock", "The phase error allowed, peak, in seconds."
    ),
    mask_option,
)
_experiment(
    "step",
    "Step the reference's phase and frequency, and judge the response.",
    number_option("--phase-step", "phase_step_s", "S", "sized for the loop", "In seconds."),
    number_option(
        "--frequency-step", "frequency_step_ppm", "PPM", "sized for the loop", "In parts per million."
    ),
)
_experiment(
    "wander",
    "Judge the MTIE and TDEV of the locked output.",
    _seconds("The length of the capture."),
    number_option("--rate", "rate_hz", "HZ", "100 to 1000", "Readings a second."),
    mask_option,
)
_experiment(
    "holdover",
    "Take the reference away, and judge the drift and the recovery.",
    _seconds("How long it is away."),
    mask_option,
)
_experiment(
    "switch",
    "Switch between the two references, and judge the output's movement.",
    _seconds("How long to watch after each switch."),
    mask_option,
)


def note_over_bar(message: str) -> None:
    """Print a note in place of the progress bar, which is then drawn again below it."""
    note(f"\r{message:79}" if sys.stderr.isatty() else message)


def _spoken(seconds: float) -> str:
    units = ((86_400, "days"), (3600, "hours"), (60, "minutes"))
    size, unit = next(((size, unit) for size, unit in units if seconds >= 2 * size), (1, "s"))
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


def _measure(
    name: str, *, design_path: Path, bench_path: Path | None, out: Path | None, overwrite: bool,
    device: Path | None, dry_run: bool, seed: int, junit: Path | None, as_json: bool, **options: Any,
) -> int:  # fmt: skip
    from hil import bench as benches
    from hil.bench.experiments import EXPERIMENTS
    from hil.fixed import load_design

    design, other = open_design(design_path), load_design(device) if device else None
    bench = benches.load_bench(bench_path) if bench_path else benches.make_bench()
    experiment = EXPERIMENTS[name](**{key: value for key, value in options.items() if value is not None})
    duration_s = benches.duration_s(experiment, design, bench=bench)
    forecast = f"On a real bench this takes about {_spoken(duration_s)}."
    if dry_run:
        emit({"duration_s": duration_s}, forecast, as_json=as_json)
        return DONE
    if not out and not bench.virtual:  # readings that took real time are never thrown away
        out = Path(f"{name}-{datetime.now():%Y%m%d-%H%M%S}")
    with progress(name, unit="readings") as draw:
        unsaid = [forecast]

        def advance(done: int, total: int) -> None:
            if unsaid:  # it waits for the instruments' answer, so that a missing one gives only its error
                note_over_bar(unsaid.pop())
            draw(done, total)

        result = benches.measure(
            experiment,
            design,
            bench=bench,
            device=other,
            out=out,
            overwrite=overwrite,
            seed=seed,
            progress=advance,
        )
    return conclude(result, out and out / "report.html", junit, as_json=as_json, duration_s=duration_s)


def conclude(result: "Result", report: Path | None, junit: Path | None, *, as_json: bool, **more: Any) -> int:
    """Write the files that were asked for, print the result, and give the exit status."""
    rows = [(check.name, check.verdict.value, check.detail) for check in result.all_checks]
    lines = [table(("check", "verdict", "detail"), rows), "", *result.notes]
    for heading, sentences in (("caught", result.would_catch), ("missed", result.would_miss)):
        if sentences:
            lines += [f"This run would have {heading}:", *(f"  {sentence}" for sentence in sentences)]
    if report:
        from hil.report.experiment import write_experiment_report

        more["report"] = write_experiment_report(result, report)
        lines.append(f"Report: {report}")
    if junit:
        more["junit"] = result.write_junit(junit)
    lines.append(
        f"{result.verdict.value.upper()}{' (simulated)' if result.simulated else ''}: {result.reason}"
    )
    emit(result.as_data() | more, "\n".join(lines), as_json=as_json)
    return exit_status(result.verdict)


def exit_status(verdict: "Verdict") -> int:
    from hil.timing import Verdict

    return DONE if verdict is Verdict.PASS else FAILED
