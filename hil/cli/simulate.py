"""`pllbench simulate`: run the bit-accurate model."""

from pathlib import Path
from typing import Any

import click

from hil.cli.output import (
    DONE,
    FILE,
    design_argument,
    emit,
    is_replaceable,
    json_option,
    note,
    open_design,
    progress,
)


def _amount(flag: str, name: str, metavar: str, text: str) -> Any:
    return click.option(flag, name, type=float, default=0.0, metavar=metavar, show_default=False, help=text)


@click.command("simulate")
@design_argument
@click.option(
    "--seconds", type=float, metavar="S", show_default="the capture's, or time to settle", help="Length."
)
@click.option(
    "--from", "from_s", type=float, metavar="S", help="Start the output and the means at this time."
)  # fmt: skip
@click.option(
    "--reference", "capture_path", type=FILE, metavar="CAPTURE", help="Replay this as the reference."
)
@click.option("--tau0", "tau0_s", type=float, metavar="S", help="That capture's sample interval.")
@click.option("--unit", metavar="U", help="That capture's unit.")
@click.option("--out", type=FILE, help="Write the output's time error, for `analyze`.")
@click.option("--overwrite", is_flag=True, help="Replace that file even if it is not a simulation's.")
@_amount("--offset", "offset_ppm", "PPM", "The reference's frequency offset.")
@_amount("--drift", "drift_ppm_per_s", "PPM/S", "Its frequency drift.")
@_amount("--phase-step", "phase_step_s", "S", "A step in its phase; positive is earlier.")
@_amount("--frequency-step", "frequency_step_ppm", "PPM", "A step in its frequency.")
@click.option(
    "--step-at", "step_at_s", type=float, metavar="S", show_default="halfway", help="When it steps."
)
@click.option(
    "--sine", type=(float, float), metavar="S HZ", help="Sinusoidal jitter: its peak and frequency."
)
@_amount("--jitter", "jitter_rms_s", "S", "Random jitter, rms.")
@click.option(
    "--outage", "outage_s", type=(float, float), metavar="S S", help="No edges between these times."
)
@click.option(
    "--second-reference", "second_phase_s", type=float, metavar="S", help="Add one, this much earlier."
)
@click.option("--seed", default=0, metavar="N", help="Fixes the noise.")
@json_option
def command(
    design_path: Path, seconds: float | None, from_s: float | None, capture_path: Path | None,
    tau0_s: float | None, unit: str | None, out: Path | None, overwrite: bool,
    sine: tuple[float, float] | None, second_phase_s: float | None, seed: int, as_json: bool,
    **stimulus: Any,
) -> int:  # fmt: skip
    """Run the bit-accurate model from power-up."""
    from hil.common.units import with_unit
    from hil.fixed import Stimulus, simulate
    from hil.timing import read_capture
    from rtl import LockState

    design, capture = open_design(design_path, read_captures=True), None
    if capture_path:
        capture = read_capture(capture_path, tau0_s=tau0_s, unit=unit)
        for remark in capture.notes:
            note(f"{capture.name}: {remark}")
    elif tau0_s or unit:
        raise click.UsageError("--tau0 and --unit describe a capture. Give one with --reference.")
    if out and capture_path and out.exists() and out.samefile(capture_path):
        raise click.UsageError("--out would overwrite the reference. Choose another name.")
    peak_s, hz = sine or (0.0, 0.0)
    first = Stimulus(capture=capture, sine_peak_s=peak_s, sine_hz=hz, **stimulus)
    second = None
    if second_phase_s is not None:
        second = Stimulus(
            phase_s=second_phase_s, offset_ppm=first.offset_ppm, drift_ppm_per_s=first.drift_ppm_per_s
        )
    with progress("simulate", unit="updates") as advance:
        result = simulate(
            design, seconds=seconds, from_s=from_s, reference=first, second_reference=second, seed=seed,
            out=out, overwrite=overwrite or is_replaceable(out, b"\n# simulated = true\n"), progress=advance,
        )  # fmt: skip

    for warning in result.warnings:
        note(f"Warning: {warning}")
    is_false = result.state in (LockState.LOCKED, LockState.LOCKED_HO_ACQ) and not result.locked
    ending = "off frequency, though it shows lock" if is_false else result.state.value
    lines = [f"Simulated {result.updates:,} updates in {result.seconds:.10g} s; it ends {ending}."]
    if result.cause:
        lines.append(result.cause)
    if result.lock_time_s is not None:
        verb = "showed lock" if is_false else "locked"
        lines.append(f"It first {verb} after {with_unit(result.lock_time_s, 's')}.")
    names = ("updates", "locked", "state", "cause", "lock_time_s", "seconds", "warnings")
    data = {name: getattr(result, name) for name in names}
    if result.mean_phase_error_s is not None:
        data |= {"phase_error_s": result.mean_phase_error_s, "correction_ppm": result.mean_correction_ppm}
        span = "Over the last tenth" if from_s is None else f"From {from_s:g} s"
        lines.append(
            f"{span}, the mean phase error is {with_unit(result.mean_phase_error_s, 's')} "
            f"and the mean correction {result.mean_correction_ppm:.4g} ppm."
        )
    if out:
        lines.append(f"Output: {out}")
        if result.lock_time_s is not None and from_s is None:
            lines.append("It includes the pull-in, and marks the lock. To leave the pull-in out, use --from.")
    emit(data | {"simulated": True, "capture": out}, "\n".join(lines), as_json=as_json)
    return DONE
