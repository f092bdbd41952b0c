"""Runs an experiment on a bench, or judges a finished one again."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

from hil.bench.benchfile import Bench, make_bench
from hil.bench.errors import BenchError, DeviceTrouble
from hil.bench.experiments import EXPERIMENTS
from hil.bench.experiments.base import Experiment, Plan, R
from hil.bench.folder import RunFolder
from hil.bench.results import Check, Result
from hil.bench.rig import open_rig
from hil.bench.takes import Take
from hil.bench.target import Target
from hil.bench.virtual import reachable
from hil.common.units import counted
from hil.fixed import Design
from hil.timing import Verdict

_SET_UP_S = 5.0  # resetting the instruments


def _plan(experiment: Experiment[R], target: Target, bench: Bench) -> Plan:
    experiment._require_linear(target)
    experiment._masks  # noqa: B018 (a wrong mask is refused now, and not after the run)
    return experiment._plan(target, bench)


def duration_s(experiment: Experiment[R], design: Design, *, bench: Bench | None = None) -> float:
    """About how long an experiment takes on real instruments. None is contacted."""
    bench = bench or make_bench()
    target = Target.on(bench, design)
    return _SET_UP_S + target.locking_s + _plan(experiment, target, bench).duration_s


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
    """Run an experiment, by default on the virtual bench, and judge the device against `design`.

    `device` puts another design in the virtual board. The raw captures are kept in `out`, where an
    interrupted run resumes; any other run there is replaced only with `overwrite`. `seed` fixes the
    virtual bench's noise, and `progress` is told the readings taken and about how many there will be,
    first with none taken, once the instruments have answered.
    """
    bench = bench or make_bench()
    if device and not bench.virtual:
        raise BenchError(f"--device needs the virtual bench, and {bench.name} has addresses. Leave one out.")
    target = Target.on(bench, design)
    plan = _plan(experiment, target, bench)
    folder = RunFolder(out) if out else None
    with (
        reachable(bench, device or design, seed=seed) as addresses,
        open_rig(addresses, target, check_identity=device is None) as rig,
    ):
        kind = "simulated" if rig.simulated else "real"
        request = _request(experiment, target, bench, device, seed) | {"kind_of_bench": kind}
        if folder:
            folder.claim(request, overwrite=overwrite, repeatable=bench.virtual)
        total, done = math.ceil((target.locking_s + plan.duration_s) * plan.rate_hz), 0

        def count(readings: int) -> None:
            nonlocal done
            done += readings
            if progress:
                progress(min(done, total - 1), total)

        rig.folder, rig.count = folder, count
        count(0)
        notes = [*plan.notes, *([f"The virtual board ran {device.name}."] if device else [])]
        try:
            rig.begin(plan.rate_hz)
            takes = plan.run(rig)
        except DeviceTrouble as trouble:
            return _failure(experiment, target, trouble, notes, simulated=rig.simulated)
        notes += rig.notes
        if rig.resumed:
            notes.append(f"Kept from an earlier run in the same folder: {counted(rig.resumed, 'capture')}.")
        if folder:
            folder.write(request, takes=[take.name for take in takes], notes=notes)
    if progress:
        progress(total, total)
    return _judged(experiment, target, takes, notes)


def compare(design: Design, folder: Path | str, *, masks: Sequence[str] | None = None) -> Result:
    """Judge the captures that `measure` left in a folder, with no instrument.

    The design may differ from the one that was measured, and `masks` replaces the run's own.
    """
    stored = RunFolder(Path(folder))
    run = stored.read()
    if not stored.finished(run):
        raise BenchError(
            f"The run in {folder} is unfinished. Give the same `pllbench measure` command to resume it."
        )
    request = run["request"]
    try:
        options = request["options"] | ({} if masks is None else {"masks": masks})
        experiment = EXPERIMENTS[request["experiment"]](**options)
        target = Target(
            design=design,
            reference_hz=Fraction(request["reference_hz"]),
            output_hz=Fraction(request["output_hz"]),
            external=bool(request["external"]),
            resolution_s=float(request["resolution_s"]),
        )
        notes, same = list(map(str, run["notes"])), request["design"] == _fingerprint(design)
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        raise stored.damaged() from None
    core = target.core
    if core and (core.reference_hz, core.output_hz) != (target.reference_hz, target.output_hz):
        raise BenchError(
            f"The run in {folder} had a {float(target.reference_hz):g} Hz reference and a "
            f"{float(target.output_hz):g} Hz output, unlike {design.name}. Give a design with the same."
        )
    experiment._require_linear(target)
    if not same:
        notes.append(f"The run was planned for another design than {design.name}.")
    return _judged(experiment, target, stored.takes(run), notes)


def _judged(experiment: Experiment[R], target: Target, takes: list[Take], notes: list[str]) -> R:
    simulated = any(take.simulated for take in takes)
    try:
        result = experiment._judge(target, takes)
    except DeviceTrouble as trouble:
        return _failure(experiment, target, trouble, notes, simulated=simulated)
    return replace(result, notes=(*notes, *result.notes), simulated=simulated, external=target.external)


def _failure(
    experiment: Experiment[R], target: Target, trouble: DeviceTrouble, notes: list[str], *, simulated: bool
) -> R:
    result = experiment.result_type(
        design=target.design,
        checks=(Check("a working device", Verdict.FAIL, str(trouble)),),
        causes=(str(trouble),),
        notes=tuple(notes),
        simulated=simulated,
        external=target.external,
    )
    return cast(R, result)


def _fingerprint(design: Design) -> Any:
    """What a design file says, whatever its name and layout."""
    return json.loads(json.dumps(design.tables, default=str))


def _request(
    experiment: Experiment[R], target: Target, bench: Bench, device: Design | None, seed: int
) -> dict[str, Any]:
    """Everything that must be the same for a run to be resumed, and that `compare` needs."""
    options = {field.name: getattr(experiment, field.name) for field in fields(experiment)}
    return {
        "experiment": experiment.name,
        "design": _fingerprint(target.design),
        "options": json.loads(json.dumps(options, default=str)),
        "device": device and _fingerprint(device),
        "instruments": [table and table.model for table in (bench.counter, bench.generator, bench.board)],
        "seed": seed if bench.virtual else None,
        "reference_hz": str(target.reference_hz),
        "output_hz": str(target.output_hz),
        "external": target.external,
        "resolution_s": target.resolution_s,
    }
