"""`pllbench simulate`: run the bit-accurate model."""

from pathlib import Path
from typing import Any

import click

from hil.cli.output import DONE, FILE, design_argument, emit, json_option, note, open_design, progress


def _amount(flag: str, name: str, metavar: str, text: str) -> Any:
    return click.option(flag, name, type=float, default=0.0, metavar=metavar, show_default=False, help=text)


@click.command("simulate")
@design_argument
@click.option(
    "--seconds", type=float, metavar="S", show_default="the capture's, or time to settle", help="Length."
)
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
    design_path: Path, seconds: float | None, capture_path: Path | None, tau0_s: float | None,
    unit: str | None, out: Path | None, overwrite: bool, sine: tuple[float, float] | None,
    second_phase_s: float | None, seed: int, as_json: bool, **stimulus: Any,
) -> int:  # fmt: skip
    """Run the bit-accurate model from power-up."""
    from hil.common.units import with_unit
    from hil.fixed import Stimulus, simulate
    from hil.timing import read_capture

    design, capture = open_design(design_path), None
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
            design, seconds=seconds, reference=first, second_reference=second, seed=seed, out=out,
            overwrite=overwrite or _is_simulation(out), progress=advance,
        )  # fmt: skip

    lines = [
        f"Simulated {result.updates:,} updates in {result.seconds:.10g} s; it ends {result.state.value}."
    ]
    if result.lock_time_s is not None:
        lines.append(f"It first locked after {with_unit(result.lock_time_s, 's')}.")
    data = {name: getattr(result, name) for name in ("updates", "locked", "state", "lock_time_s", "seconds")}
    if len(errors_s := result.history.phase_error_s[len(result.history.time_s) * 9 // 10 :]):
        data["phase_error_s"] = errors_s.mean()
        data["correction_ppm"] = result.history.correction_ppm[-len(errors_s) :].mean()
        lines.append(
            f"Over the last tenth, the mean phase error is {with_unit(data['phase_error_s'], 's')} "
            f"and the mean correction {data['correction_ppm']:.4g} ppm."
        )
    if out:
        lines.append(f"Output: {out}")
    emit(data | {"simulated": True, "capture": out}, "\n".join(lines), as_json=as_json)
    return DONE


def _is_simulation(path: Path | None) -> bool:
    """A simulation can be made again, so its file is replaced without asking."""
    if not (path and path.is_file()):
        return False
    with path.open("rb") as file:
        start = file.read(1000)
    return not start or b"\n# simulated = true\n" in start
