"""From a continuous loop to the core that realises it, or the reason why there is none."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.fixed.errors import DesignError
from hil.fixed.schema import Settings
from hil.fixed.synthesis import loop_filter, supervision
from hil.fixed.synthesis.conditions import Conditions
from hil.fixed.synthesis.detectors import DETECTOR_DESIGNS, DetectorDesign
from hil.fixed.synthesis.frequency_plan import FrequencyPlan, check_clocks
from hil.fixed.synthesis.locking import Locking, LockPrediction, waiting_s
from hil.fixed.synthesis.loop_filter import Scales
from hil.fixed.synthesis.realised_loop import RealisedLoop
from hil.fixed.synthesis.warnings import design_warnings
from hil.theory import Loop
from rtl.core.config import CoreConfig, PhaseDetector
from rtl.core.datapath import Datapath

NARROWEST, WIDEST = 1e-7, 0.1  # bandwidth over compare rate
_SHORTEST_UPDATE_CYCLES = 250
_SPARE = 1.25  # a compare period over an update's length, so that a late edge's update ends before the next
_NOT_PREDICTED = LockPrediction(math.nan, None, math.nan, math.nan, "", math.nan)


@short_repr
@dataclass(frozen=True)
class Hardware:
    """The core that a design is built as. `Design.hardware` gives it.

    Attributes
    ----------
    config
        The integers from which the gateware and the model are built.
    realised
        The transfer functions that those integers give.
    scales
        What one unit of each kind of word stands for.
    reference_hz, output_hz
        The nominal frequencies, exactly.
    latency_cycles
        The system clocks from a reference edge until the new tuning word takes effect.
    warnings
        Sentences about anything that may not work as the design's author expects.
    lock_prediction
        The lock time and the hold-in range to expect. Like the warnings, it rests on the figures in
        `[noise]`, and not on any captures there. In a `Hardware` made by hand, its figures are NaN.
    """

    config: CoreConfig
    realised: RealisedLoop
    scales: Scales
    reference_hz: Fraction
    output_hz: Fraction
    latency_cycles: int
    warnings: tuple[str, ...]
    lock_prediction: LockPrediction = _NOT_PREDICTED

    @property
    def compare_hz(self) -> Fraction:
        """The rate of updates: the reference over the divider."""
        return self.reference_hz / self.config.inputs.divider

    @property
    def input_resolution_s(self) -> float:
        """The step in which the time stamper (TDC) times the reference's edges."""
        return float(1 / self.config.stamp_hz)

    @property
    def output_resolution_s(self) -> float:
        """The step in which the output's edges are placed."""
        return float(1 / self.config.edge_hz)

    @property
    def detector(self) -> DetectorDesign:
        """The phase detector's properties, for the project's own use.

        :meta private:
        """
        return DETECTOR_DESIGNS[self.config.detector.kind](self.output_hz)

    @property
    def frequency_limit(self) -> float:
        """The largest correction, as a fractional frequency."""
        return self.config.filter.limit * self.scales.frequency

    @property
    def waiting_s(self) -> float:
        """Ample time to validate the reference and to fill the lock detector, not counting settling."""
        return waiting_s(self.config, self.realised.period_s)

    def correction(self, tuning_word: ArrayLike) -> Floats:
        """Turn tuning words into frequencies.

        Parameters
        ----------
        tuning_word
            Tuning words, or for a steered oscillator DAC codes, as a trace or the register gives them.

        Returns
        -------
        Floats
            The fractional frequency, from nominal, that each asks for.
        """
        nco = self.config.oscillator
        steps = (np.asarray(tuning_word) - nco.tuning_centre) >> nco.tuning_step_bits
        return steps * self.scales.tuning_step


def synthesise(settings: Settings, loop: Loop, conditions: Conditions | None = None) -> Hardware:
    """The core for a design file with a `[clock]` table, judged by default on the figures in `[noise]`."""
    clock = settings.clock
    assert clock
    check_clocks(clock)
    detector = DETECTOR_DESIGNS[settings.loop.detector](clock.output_hz or clock.reference_hz)
    detector.check_clocks(clock.system_hz)
    _check_features(settings, loop, detector)
    plan, draft = _choose_divider(settings, loop, detector)
    timing = _timing_s(plan, draft)
    gains = loop_filter.compensate(loop, **timing) if settings.loop.compensate else None
    gains = gains or loop_filter.discretise(loop, **timing)
    config, scales = _configure(plan, detector, gains, draft.busy_cycles)
    datapath = Datapath.of(config)
    realised = loop_filter.realised_loop(config.filter, scales, **_timing_s(plan, datapath))
    if not realised.is_stable:
        raise DesignError(_why_unstable(plan, timing))
    conditions = conditions or Conditions.stated(
        settings.noise, reference_hz=plan.reference_hz, divider=plan.divider
    )
    locking = Locking(settings, config, scales, realised, detector, conditions)
    warnings = (*locking.warnings(), *design_warnings(plan, detector, config.inputs, scales, realised))
    return Hardware(
        config, realised, scales, plan.reference_hz, plan.output_hz, datapath.latency_cycles, warnings,
        locking.prediction(),
    )  # fmt: skip


def _configure(
    plan: FrequencyPlan, detector: DetectorDesign, gains: RealisedLoop, busy_cycles: int | None
) -> tuple[CoreConfig, Scales]:
    """The configuration for these gains, with as many guard bits as fit unless the design file says.

    Without `busy_cycles` it is a draft. A draft's gains are not yet trimmed, and can be larger than the final
    ones, so it makes do with narrower words where the design file's would overflow.
    """
    is_draft = busy_cycles is None
    words, holdover, gears = plan.settings.words, supervision.holdover(plan), supervision.gears(plan)
    gains_per_s = [gains.direct_per_s, *(stage.feed_per_s for stage in gains.stages)]
    scales = Scales(plan.phase_unit_s, plan.tuning_step, guard_bits=0)
    most = loop_filter.most_guard_bits(
        scales,
        gain_per_s=max(*map(abs, gains_per_s), plan.crossover_per_s * 2**gears if gears else 0),
        largest_input=detector.largest_output(plan),
        largest_sum=plan.limit * 2 ** (holdover.window_bits if holdover else 0),
    )
    if is_draft and most < 0 and words.phase_bits and not plan.settings.steering:
        narrower = words.model_copy(update={"phase_bits": plan.nco.phase_bits + most})
        narrowed = replace(plan, settings=plan.settings.model_copy(update={"words": narrower}))
        return _configure(narrowed, detector, gains, busy_cycles)
    if most < 0 and not (words.phase_bits or plan.settings.steering):  # coarser tuning steps make room
        coarser = replace(plan, most_phase_bits=plan.nco.phase_bits + most)
        return _configure(coarser, detector, gains, busy_cycles)
    if most < (0 if is_draft else words.guard_bits or 0):
        remedy = f"guard_bits of at most {most}" if most >= 0 else f"{-most} fewer phase_bits or dac_bits"
        raise DesignError(f"The filter's words would overflow. Use {remedy}.")
    scales = replace(scales, guard_bits=most if words.guard_bits is None else min(words.guard_bits, most))
    config = CoreConfig(
        system_hz=plan.system_hz,
        inputs=supervision.inputs(plan, busy_cycles=busy_cycles or 0),
        detector=PhaseDetector(plan.settings.loop.detector, plan.ratio, detector.bang(plan)),
        filter=loop_filter.quantise(gains, scales, limit=plan.limit, mantissa_bits=words.mantissa_bits),
        oscillator=plan.nco,
        lock=supervision.lock(plan, detector),
        rejoin=supervision.phase_build_out(plan),
        holdover=holdover,
        fast_lock=supervision.fast_lock(plan, scales),
    )
    if config.phase_step[2] >> 62:  # the carried remainder must fit in a word
        raise DesignError(
            'The ratio of output_hz to reference_hz has too many digits. Write it like "10e6/3".'
        )
    return config, scales


def _timing_s(plan: FrequencyPlan, datapath: Datapath) -> dict[str, float]:
    delay_s, lead_s = datapath.delay_cycles * plan.clock_s, datapath.lead_cycles * plan.clock_s
    return {"period_s": plan.period_s, "delay_s": delay_s, "lead_s": lead_s}


def _check_features(settings: Settings, loop: Loop, detector: DetectorDesign) -> None:
    switches = settings.references and settings.references.count == 2
    features = {"holdover": settings.holdover, "references": switches, "fast_lock": settings.fast_lock}
    for name, used in features.items():
        if used and (loop.type < 2 or not detector.reports_phase):
            raise DesignError(
                f"[{name}] needs an integrator to keep the frequency in, and the linear detector. "
                "Use kind type2, type2-pole or type3."
            )


def _choose_divider(
    settings: Settings, loop: Loop, detector: DetectorDesign
) -> tuple[FrequencyPlan, Datapath]:
    """The highest compare rate that leaves time for an update and is not needlessly far above the loop."""
    assert settings.clock
    reference_hz, bandwidth_hz = float(settings.clock.reference_hz), loop.figures().bandwidth_hz
    narrow = bandwidth_hz < NARROWEST * reference_hz and reference_hz > 1
    slow_enough = min(10 * NARROWEST * reference_hz / bandwidth_hz, reference_hz) if narrow else 1
    long_enough = _SPARE * _SHORTEST_UPDATE_CYCLES * reference_hz / settings.clock.system_hz
    divider = settings.clock.divider or math.ceil(max(slow_enough, long_enough))
    while True:
        plan = FrequencyPlan(settings, loop, divider, detector.peak_rad)
        if not NARROWEST <= (share := bandwidth_hz * plan.period_s * (1 + 1e-9)) <= WIDEST * (1 + 2e-9):
            raise DesignError(
                f"A bandwidth of {bandwidth_hz:.4g} Hz is too {'wide' if share > WIDEST else 'narrow'} for "
                f"a compare rate of {1 / plan.period_s:.6g} Hz. It can be from "
                f"{NARROWEST / plan.period_s:.3g} to {WIDEST / plan.period_s:.4g} Hz."
            )
        # The latency depends on which gains exist and hardly on their values, so a draft will tell it.
        gains = loop_filter.discretise(loop, period_s=plan.period_s, delay_s=0, lead_s=0)
        draft = Datapath.of(_configure(plan, detector, gains, busy_cycles=None)[0])
        least = math.ceil(_SPARE * draft.busy_cycles * reference_hz * plan.clock_s)
        if divider >= least:
            return plan, draft
        if settings.clock.divider:
            raise DesignError(
                f"An update takes {draft.busy_cycles} clocks, too long for a divider of {divider}. "
                f"Set [clock] divider to {least} or more, or leave it out."
            )
        divider = least


def _why_unstable(plan: FrequencyPlan, timing: dict[str, float]) -> str:
    gains = np.geomspace(1, 0.01, 200)
    stable = [gain for gain in gains if loop_filter.discretise(plan.loop, gain=gain, **timing).is_stable]
    if stable and stable[0] == 1:
        return "The loop is unstable once its coefficients are rounded. Use more [words] mantissa_bits."
    gain = f"at most {stable[0]:.0%} of its gain, " if stable else ""
    return (
        f"The loop is unstable when sampled at {1 / plan.period_s:.6g} Hz: its phase margin of "
        f"{plan.figures.phase_margin_deg:.3g} degrees does not cover the delay. Use {gain}more damping or a "
        "narrower loop."
    )
