"""From a continuous loop to the core that realises it, or the reason why there is none."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.fixed.errors import DesignError
from hil.fixed.schema import Settings
from hil.fixed.synthesis import supervision
from hil.fixed.synthesis.discretise import compensate, discretise
from hil.fixed.synthesis.frequency_plan import Plan
from hil.fixed.synthesis.loop_filter import Scales, most_guard_bits, quantise, with_gains_of
from hil.fixed.synthesis.realised_loop import RealisedLoop
from hil.fixed.synthesis.warnings import cautions
from hil.theory import Loop
from rtl.core.config import OUTPUT_CYCLES, SAMPLE_CYCLES, CoreConfig
from rtl.core.program import schedule

NARROWEST, WIDEST = 1e-7, 0.1  # bandwidth over compare rate
_SHORTEST_UPDATE_CYCLES = 250
_SPARE = 1.25  # a compare period over an update's length, so that a late edge's update ends before the next


@dataclass(frozen=True)
class Hardware:
    """The core that a design is built as."""

    config: CoreConfig
    realised: RealisedLoop
    scales: Scales
    reference_hz: Fraction
    output_hz: Fraction
    latency_cycles: int
    warnings: tuple[str, ...]

    @property
    def compare_hz(self) -> Fraction:
        return self.reference_hz / self.config.inputs.divider

    @property
    def input_resolution_s(self) -> float:
        """The step in which the time stamper (TDC) times the reference's edges."""
        return float(1 / self.config.system_hz)

    @property
    def output_resolution_s(self) -> float:
        """The step in which the output's edges are placed."""
        return float(1 / self.config.system_hz)

    @property
    def frequency_limit(self) -> float:
        """The largest correction, as a fractional frequency."""
        return self.config.filter.limit * self.scales.frequency

    @property
    def waiting_s(self) -> float:
        """Ample time for the reference's validation and the lock detector's dwell, settling apart."""
        gate = self.config.inputs.monitor.gate_periods if self.config.inputs.monitor else 0
        return (3 * gate + 2 * self.config.lock.dwell_updates) * self.realised.period_s

    def correction(self, tuning_word: ArrayLike) -> Floats:
        """The fractional frequency, from nominal, that a tuning word or DAC code asks for."""
        oscillator = self.config.oscillator
        steps = (np.asarray(tuning_word) - oscillator.tuning_centre) >> oscillator.tuning_step_bits
        return steps * self.scales.tuning_step


def realise(settings: Settings, loop: Loop) -> Hardware:
    _check_clocks(settings)
    _check_features(settings, loop)
    plan, latency_cycles, busy_cycles = _choose_divider(settings, loop)
    timing = _timing(plan, latency_cycles)
    gains = compensate(loop, **timing) if settings.loop.compensate else None
    config, scales = _configure(plan, gains or discretise(loop, **timing), busy_cycles=busy_cycles)
    actual = schedule(config)
    realised = with_gains_of(config.filter, scales, discretise(loop, **_timing(plan, actual.latency_cycles)))
    if not realised.is_stable:
        raise DesignError(_why_unstable(plan, timing))
    return Hardware(
        config, realised, scales, plan.reference_hz, plan.output_hz, actual.latency_cycles,
        tuple(cautions(plan, config, scales, realised)),
    )  # fmt: skip


def _configure(plan: Plan, gains: RealisedLoop, *, busy_cycles: int) -> tuple[CoreConfig, Scales]:
    words, holdover, gears = plan.settings.words, supervision.holdover(plan), supervision.gears(plan)
    gains_per_s = [gains.direct_per_s, *(stage.feed_per_s for stage in gains.stages)]
    most = most_guard_bits(
        Scales(plan.phase_unit_s, plan.tuning_step, 0),
        gain_per_s=max(*map(abs, gains_per_s), plan.crossover_per_s * 2**gears if gears else 0),
        largest_drive=plan.largest_drive,
        largest_sum=plan.limit * 2 ** (holdover.window_bits if holdover else 0),
    )
    if most < 0 and not (words.phase_bits or plan.settings.steering):  # coarser steps make room
        coarser = replace(plan, most_phase_bits=plan.oscillator.phase_bits + most)
        return _configure(coarser, gains, busy_cycles=busy_cycles)
    if most < (words.guard_bits or 0):
        remedy = f"guard_bits of at most {most}" if most >= 0 else f"{-most} fewer phase_bits or dac_bits"
        raise DesignError(f"The filter's words would overflow. Use {remedy}.")
    scales = Scales(
        plan.phase_unit_s, plan.tuning_step, most if words.guard_bits is None else words.guard_bits
    )
    config = CoreConfig(
        system_hz=plan.system_hz,
        inputs=supervision.inputs(plan, busy_cycles=busy_cycles),
        detector=plan.detector,
        filter=quantise(gains, scales, limit=plan.limit, mantissa_bits=words.mantissa_bits),
        oscillator=plan.oscillator,
        lock=supervision.lock(plan),
        rejoin=supervision.rejoin(plan),
        holdover=holdover,
        fast_lock=supervision.fast_lock(plan, scales),
    )
    if config.phase_step[2] >> 62:
        raise DesignError(
            'The ratio of output_hz to reference_hz has too many digits. Write it like "10e6/3".'
        )
    return config, scales


def _timing(plan: Plan, latency_cycles: int) -> dict[str, float]:
    return {
        "period_s": plan.period_s,
        "delay_s": (latency_cycles - SAMPLE_CYCLES) * plan.clock_s,
        "lead_s": (SAMPLE_CYCLES + OUTPUT_CYCLES + 0.5) * plan.clock_s,
    }


def _check_clocks(settings: Settings) -> None:
    assert settings.clock
    system_hz, reference_hz = settings.clock.system_hz, settings.clock.reference_hz
    output_hz = settings.clock.output_hz or reference_hz
    for name, hz, most_hz, share in (
        ("reference_hz", reference_hz, system_hz / 4, "a quarter"),
        ("output_hz", output_hz, system_hz * 2 / 5, "two fifths"),
    ):
        if not system_hz / 2**30 <= hz <= most_hz:
            raise DesignError(
                f"[clock] {name} is {float(hz):g}; it can be from {float(system_hz) / 2**30:.3g} to "
                f"{float(most_hz):g} Hz, {share} of system_hz."
            )
    if settings.loop.detector == "sine" and output_hz > system_hz / 16:
        raise DesignError(
            f"The sine detector spans one output cycle, and needs 16 clocks in it. Keep output_hz to "
            f'{float(system_hz / 16):g}, or use detector = "linear".'
        )


def _check_features(settings: Settings, loop: Loop) -> None:
    switches = settings.references and settings.references.count == 2
    for name, used in (
        ("holdover", settings.holdover),
        ("references", switches),
        ("fast_lock", settings.fast_lock),
    ):
        if used and (loop.type < 2 or settings.loop.detector != "linear"):
            raise DesignError(
                f"[{name}] needs an integrator to keep the frequency in, and the linear detector. "
                "Use kind type2, type2-pole or type3."
            )


def _choose_divider(settings: Settings, loop: Loop) -> tuple[Plan, int, int]:
    """The highest compare rate that leaves time for an update and is not needlessly far above the loop."""
    assert settings.clock
    reference_hz, bandwidth_hz = float(settings.clock.reference_hz), loop.figures().bandwidth_hz
    narrow = bandwidth_hz < NARROWEST * reference_hz and reference_hz > 1
    slow_enough = min(10 * NARROWEST * reference_hz / bandwidth_hz, reference_hz) if narrow else 1
    long_enough = _SPARE * _SHORTEST_UPDATE_CYCLES * reference_hz / settings.clock.system_hz
    divider = settings.clock.divider or math.ceil(max(slow_enough, long_enough))
    while True:
        plan = Plan(settings, loop, divider=divider)
        if not NARROWEST <= (share := bandwidth_hz * plan.period_s * (1 + 1e-9)) <= WIDEST * (1 + 2e-9):
            raise DesignError(
                f"A bandwidth of {bandwidth_hz:.4g} Hz is too {'wide' if share > WIDEST else 'narrow'} for "
                f"a compare rate of {1 / plan.period_s:.6g} Hz. It can be from "
                f"{NARROWEST / plan.period_s:.3g} to {WIDEST / plan.period_s:.4g} Hz."
            )
        # The program's length depends on which gains exist, and not on their values.
        times = schedule(_configure(plan, discretise(loop, **_timing(plan, SAMPLE_CYCLES)), busy_cycles=0)[0])
        least = math.ceil(_SPARE * times.busy_cycles * reference_hz * plan.clock_s)
        if divider >= least:
            return plan, times.latency_cycles, times.busy_cycles
        if settings.clock.divider:
            raise DesignError(
                f"An update takes {times.busy_cycles} clocks, too long for a divider of {divider}. "
                f"Set [clock] divider to {least} or more, or leave it out."
            )
        divider = least


def _why_unstable(plan: Plan, timing: dict[str, float]) -> str:
    stable = [
        gain for gain in np.geomspace(1, 0.01, 200) if discretise(plan.loop, gain=gain, **timing).is_stable
    ]
    if stable and stable[0] == 1:
        return "The loop is unstable once its coefficients are rounded. Use more [words] mantissa_bits."
    gain = f"at most {stable[0]:.0%} of its gain, " if stable else ""
    return (
        f"The loop is unstable when sampled at {1 / plan.period_s:.6g} Hz: its phase margin of "
        f"{plan.figures.phase_margin_deg:.3g} degrees does not cover the delay. Use {gain}more damping or a "
        "narrower loop."
    )
