"""Runs an experiment on a bench, or judges a finished one again."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from datetime import UTC, datetime
from fractions import Fraction
from importlib import metadata
from pathlib import Path
from typing import Any, cast

from hil.bench.acquisition import Acquisition
from hil.bench.benchfile import Bench, make_bench
from hil.bench.dut import Dut, dut_on, make_dut
from hil.bench.errors import BenchError, DutError
from hil.bench.experiments import EXPERIMENTS
from hil.bench.experiments.base import Experiment, ExperimentPlan, R
from hil.bench.output_frequency import FrequencyFinding, frequency_duration_s, judge_frequency, read_frequency
from hil.bench.provenance import Provenance, loop_text
from hil.bench.rates import start_rate
from hil.bench.results import Check, Result
from hil.bench.session import BenchSession, open_session
from hil.bench.startup import bring_to_lock, go_on_at
from hil.bench.store import RunFolder
from hil.bench.virtual.bench import reachable
from hil.common.units import counted
from hil.fixed import Design
from hil.timing import Verdict

_SET_UP_S = 5.0  # resetting the instruments


def _checked_plan(experiment: Experiment[R], dut: Dut, bench: Bench) -> ExperimentPlan:
    experiment._require_linear(dut)
    experiment.loaded_masks  # noqa: B018 (a wrong mask is refused now, and not after the run)
    return experiment.plan(dut, bench)


def duration_s(experiment: Experiment[R], design: Design, *, bench: Bench | None = None) -> float:
    """Forecast how long an experiment takes on real instruments. None is contacted.

    Parameters
    ----------
    experiment
        The experiment, with its settings.
    design
        What the DUT would be judged against.
    bench
        The instruments whose limits apply; by default, those of the virtual bench.

    Returns
    -------
    float
        The time in seconds, with set-up and locking.

    Raises
    ------
    BenchError
        If this bench or this design cannot take the experiment.
    TimingError
        If a mask is unknown, or limits nothing that the experiment measures.
    """
    bench = bench or make_bench()
    dut = dut_on(bench, design)
    return _SET_UP_S + _reading_s(_checked_plan(experiment, dut, bench), dut, bench)


def _reading_s(plan: ExperimentPlan, dut: Dut, bench: Bench) -> float:
    return dut.locking_s + frequency_duration_s(dut, bench) + plan.duration_s


def measure(
    experiment: Experiment[R],
    design: Design,
    *,
    bench: Bench | None = None,
    device: Design | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> R:
    """Run an experiment, and judge the DUT against a design.

    Parameters
    ----------
    experiment
        The experiment with its settings, such as `Transfer()`, or an `Experiment` of your own.
    design
        What the DUT is judged against. A pllbench board must hold its bitstream.
    bench
        The instruments; by default, all virtual.
    device
        Another design to put in the virtual board, to see what a wrong DUT looks like.
    out
        A folder for run.json and the raw captures. An interrupted run in it is resumed. By default nothing is
        kept.
    overwrite
        Whether to discard a run that is already in `out`.
    seed
        Fixes the virtual bench's noise.
    progress
        Is called with the number of readings taken, and about how many there will be. The first call comes
        once the instruments have answered, with none taken.

    Returns
    -------
    Result
        Of the experiment's own `result_type`. A DUT that cannot be measured gives a failed result.

    Raises
    ------
    BenchError
        If this bench or this design cannot take the experiment, the board holds another design, or `out`
        holds another run.
    DesignError
        If a pllbench core is needed and the design cannot be built as one.
    InstrumentError
        If an instrument cannot be reached, or fails for good.
    TimingError
        If a mask is unknown or unsuitable, or a capture cannot be written.
    """
    bench = bench or make_bench()
    if device and not bench.virtual:
        raise BenchError(f"--device needs the virtual bench, and {bench.name} has addresses. Leave one out.")
    dut = dut_on(bench, design)
    plan = _checked_plan(experiment, dut, bench)
    folder = RunFolder(out) if out else None
    with (
        reachable(bench, device or design, seed=seed) as addresses,
        open_session(addresses, dut, check_identity=device is None, folder=folder) as session,
    ):
        simulated = session.timer.counter.simulated
        kind = "simulated" if simulated else "real"
        request = _request(experiment, dut, bench, device, seed) | {"kind_of_bench": kind}
        provenance = _present_provenance(dut, session.settings)
        if folder:
            provenance = folder.claim(request, provenance, overwrite=overwrite, repeatable=bench.virtual)
        total, done = math.ceil(_reading_s(plan, dut, bench) * plan.rate_hz), 0.0

        def count(readings: int) -> None:
            nonlocal done
            done += readings * float(plan.rate_hz / session.timer.rate_hz)  # as if at the plan's rate
            if progress:
                progress(min(round(done), total - 1), total)

        session.timer.on_slots = count
        count(0)
        notes = [*plan.notes, *([f"The virtual board ran {device.name}."] if device else [])]
        try:
            frequency, acquisitions = _carry_out(plan, session, folder)
        except DutError as error:
            return _labelled(_failure(experiment, design, error), dut, notes, provenance, simulated=simulated)
        notes += session.notes
        if resumed := session.resumed:
            notes.append(f"Kept from an earlier run in the same folder: {counted(resumed, 'capture')}.")
        if folder:
            folder.write(request, names=[acquisition.name for acquisition in acquisitions], notes=notes)
    if progress:
        progress(total, total)
    result = _judged(experiment, dut, frequency, acquisitions)
    return _labelled(result, dut, notes, provenance, simulated=simulated)


def _carry_out(
    plan: ExperimentPlan, session: BenchSession, folder: RunFolder | None
) -> tuple[FrequencyFinding, list[Acquisition]]:
    """Lock, establish the output's frequency, and run the experiment unless that is wrong."""
    dut, bench, rate_hz = session.dut, session.bench, plan.rate_hz
    # The usual rates are too slow for a second reference input, so the board's priority is left alone.
    bring_to_lock(session, start_rate(dut, bench, float(rate_hz)) if plan.prelude else rate_hz)
    sawteeth = read_frequency(session)
    frequency = judge_frequency(dut, sawteeth, generator=bool(bench.generator))
    if folder:
        folder.frequency_names = [acquisition.name for acquisition in sawteeth]
    if frequency.wrong:
        return frequency, []
    first = plan.prelude(session) if plan.prelude else []
    if bench.generator:
        go_on_at(session, rate_hz)
    return frequency, first + plan.run(session)


def compare(
    design: Design,
    folder: Path | str,
    *,
    masks: Sequence[str] | None = None,
    experiment_type: type[Experiment[Any]] | None = None,
) -> Result:
    """Judge a finished run again from its captures, with no instrument.

    Parameters
    ----------
    design
        What to judge it against. It may differ from the one that was measured, but not in its frequencies.
    folder
        What was given to `measure` as `out`.
    masks
        Masks to use in place of the run's own.
    experiment_type
        The class of the experiment, if it is one of your own. Its settings are taken from the folder.

    Returns
    -------
    Result
        As `measure` gives it.

    Raises
    ------
    BenchError
        If the run is missing, unfinished, damaged, of another experiment, or at other frequencies.
    TimingError
        If a mask is unknown or unsuitable, or a capture cannot be read.
    """
    stored = RunFolder(Path(folder))
    run = stored.read()
    unfinished = BenchError(
        f"The run in {folder} is unfinished. Give the same `pllbench measure` command to resume it."
    )
    if not (names := [*run["frequency"], *run["takes"]]) or not all(map(stored.holds, names)):
        raise unfinished
    request = run["request"]
    try:
        name, options = request["experiment"], dict(request["options"])
        if not (found := experiment_type or EXPERIMENTS.get(name)) or found.result_type.experiment != name:
            raise BenchError(
                f"{folder} holds a run of the experiment {name!r:.60}. If that is one of your own, call "
                "hil.bench.compare with its class as experiment_type."
            )
        experiment = found(**options if masks is None else options | {"masks": masks})
        clocks_hz = Fraction(request["reference_hz"]), Fraction(request["output_hz"])
        counter_noise_s, external = float(request["resolution_s"]), bool(request["external"])
        notes, same = list(map(str, run["notes"])), request["design"] == _as_json(design.tables)
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        raise stored.damaged() from None
    dut = make_dut(design, *clocks_hz, counter_noise_s, external=external)
    if (dut.reference_hz, dut.output_hz) != clocks_hz:
        raise BenchError(
            f"The run in {folder} had a {float(clocks_hz[0]):g} Hz reference and a "
            f"{float(clocks_hz[1]):g} Hz output, unlike {design.name}. Give a design with the same."
        )
    experiment._require_linear(dut)
    if not same:
        notes.append(f"The run was planned for another design than {design.name}.")
    sawteeth, acquisitions = (list(map(stored.load, run[key])) for key in ("frequency", "takes"))
    first = [*sawteeth, *acquisitions][0]
    frequency = judge_frequency(dut, sawteeth, generator="generator" in first.settings)
    if not (acquisitions or frequency.wrong):
        raise unfinished
    simulated = any(each.simulated for each in (*sawteeth, *acquisitions))
    result = _judged(experiment, dut, frequency, acquisitions)
    return _labelled(result, dut, notes, stored.provenance(run, first), simulated=simulated)


def _judged(
    experiment: Experiment[R], dut: Dut, frequency: FrequencyFinding, acquisitions: list[Acquisition]
) -> R:
    """The experiment's result with the check of the output's frequency, or that check alone if it failed."""
    if frequency.wrong:
        cause = f"{frequency.checks[0].detail} Nothing else was judged. Check the device's frequency plan."
        result = cast(R, experiment.result_type(design=dut.design, checks=(), causes=(cause,)))
    else:
        try:
            result = experiment.judge(dut, acquisitions)
        except DutError as error:
            result = _failure(experiment, dut.design, error)
    if not result.all_checks and not frequency.wrong:  # the frequency alone must not make it a pass
        result = replace(result, checks=(Check(experiment.name, Verdict.INCONCLUSIVE, "It judged nothing."),))
    return replace(
        result,
        checks=(*result.checks, *frequency.checks),
        notes=(*result.notes, *frequency.notes),
        sensitivity=(*result.sensitivity, frequency.defect),
    )


def _failure(experiment: Experiment[R], design: Design, error: DutError) -> R:
    check = Check("a working device", Verdict.FAIL, str(error))
    return cast(R, experiment.result_type(design=design, checks=(check,), causes=(str(error),)))


def _labelled(result: R, dut: Dut, notes: list[str], provenance: Provenance, *, simulated: bool) -> R:
    """Add what is known of the run, so that no experiment can forget to say that it was simulated."""
    return replace(
        result,
        notes=(*notes, *result.notes),
        simulated=simulated,
        external=dut.external,
        provenance=provenance,
    )


def _present_provenance(dut: Dut, settings: Mapping[str, str]) -> Provenance:
    """Describe a run that begins now, given `BenchSession.settings`."""
    return Provenance(
        reference_hz=float(dut.reference_hz),
        output_hz=float(dut.output_hz),
        system_hz=None if dut.external else float(dut.design.config.system_hz),
        compare_hz=None if dut.external else float(dut.compare_hz),
        loop=loop_text(dut.design),
        counter=settings["counter"],
        generator=settings.get("generator"),
        identity=settings.get("identity"),
        revision=int(settings["revision"]) if "revision" in settings else None,
        date=datetime.now(UTC).isoformat(timespec="seconds"),
        version=metadata.version("pllbench"),
    )


def _as_json(value: Any) -> Any:
    """A value as it will be when it is read back from run.json, so that the two can be compared."""
    return json.loads(json.dumps(value, default=str))


def _request(
    experiment: Experiment[R], dut: Dut, bench: Bench, device: Design | None, seed: int
) -> dict[str, Any]:
    """Everything that must be the same for a run to be resumed, and that `compare` needs."""
    options = {field.name: getattr(experiment, field.name) for field in fields(experiment)}
    return {
        "experiment": experiment.name,
        "design": _as_json(dut.design.tables),
        "options": _as_json(options),
        "device": device and _as_json(device.tables),
        "instruments": [table and table.model for table in (bench.counter, bench.generator, bench.board)],
        "seed": seed if bench.virtual else None,
        "reference_hz": str(dut.reference_hz),
        "output_hz": str(dut.output_hz),
        "external": dut.external,
        "resolution_s": dut.counter_noise_s,
    }
