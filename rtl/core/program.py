"""One update of the loop, as the sequencer's program. `hil.fixed.model.kernel.program` models it.

The words and flags that last from one update to the next are:

=================== =========================================================================================
expected            The NCO's phase that would be sampled if there were no phase error.
carried             The fraction of a unit that `expected` still owes, over the ratio's denominator.
error               The phase error: `expected`, less the sample, plus the host's `offset`.
aligned             `expected` belongs to the selected reference, so the error means something.
residue             The part of the correction that was too small for the last tuning word.
high, low           The correction is at its upper or its lower limit.
bucket              The lock detector's count.
hitless             The loop has locked once, so its output may be in use and must not jump.
smooth_error        The phase error, low-pass filtered. It stands in for the error during phase build-out.
mean_error          The new reference's mean phase error over `averaged_edges`, which build-out absorbs.
to_slew             The absorbed phase that is still to be given back after holdover.
same_reference      There has been no switch since the loop last tracked, so the old phase still applies.
fast                Fast lock is running, for `gear_age` of this gear's `gear_dwell` updates so far.
average, acquired   The holdover frequency, and whether there is one yet.
=================== =========================================================================================
"""

from rtl.core.config import (
    LOCK_PENALTY,
    SLIP_LIMIT,
    SLIP_STEP,
    CoreConfig,
    FastLock,
    HoldoverAverage,
    PhaseBuildOut,
)
from rtl.core.detectors import DETECTOR_PROGRAMS
from rtl.host.registers import ADDRESS_BITS, REGISTERS
from rtl.sequencer.assembler import SLOT_CYCLES, Assembler, Flag, Word
from rtl.words import LIMB_BITS, LIMBS, MANTISSA_BITS, Coefficient

SPI_BIT_CYCLES = 8

INPUT_FLAGS = (
    "measured",  # a real edge of the reference that is being followed began this update
    "following",  # there is a reference to follow, though perhaps not the one that began this update
    "interrupted",  # not following, or switched
    "switched",  # this update leaves one reference for the other
    "apply",  # the host has asked for its offset and coefficients to be taken up
    "freeze",  # the host is reading the phase error or the tuning word
    "fall_back",  # not following, or the reference just left was off frequency and has pulled the loop
    "forget",  # free-run is forced, or this is the first update since reset
)


def _register_words(config: CoreConfig) -> list[int]:
    """The start of the memory, which the host sees as its registers."""
    words = [0] * ((1 << ADDRESS_BITS) // LIMBS)
    for name, value in config.power_up_values.items():
        if name not in ("control", "status"):  # these two are flip-flops
            index, limb = divmod(REGISTERS[name].address, LIMBS)
            words[index] |= value << LIMB_BITS * limb
    return words


def _register(name: str) -> Word:
    return Word(REGISTERS[name].address // LIMBS)


class Program(Assembler):
    """The instructions and the memory image for one configuration."""

    def __init__(self, config: CoreConfig) -> None:
        super().__init__(input_flags=INPUT_FLAGS, host_words=_register_words(config))
        self.config = config
        self.expected, self.error, self.scratch = map(self.word, ("expected", "error", "scratch"))
        self.correction = self.word("correction")
        self.states = [self.word(f"state{index}") for index in range(len(config.filter.stages))]
        self.aligned, self.locked = self.flag("aligned"), self.flag("locked")
        self.slews = bool(config.rejoin and config.rejoin.slew)

        self.sample(self.word("sample"))
        self._apply_registers()
        self._advance_reference()
        self._interrupt()
        self._align()
        self._filter(self._detect())
        self._judge_lock()
        if config.holdover:
            self._average(config.holdover)
        self.traced = {"phase_error": self.error, "tuning_word": self._tune()}
        self.traced |= {f"state{index}": state for index, state in enumerate(self.states)}

    def _apply_registers(self) -> None:
        with self.when(self.flag("apply")):
            self.move(self.word("offset"), _register("phase_offset"))
            for name, coefficient in self.config.filter.coefficients.items():
                self.move(self.word(name, coefficient.word), _register(name))

    def _advance_reference(self) -> None:
        step, remainder, denominator = self.config.phase_step
        self.add(self.expected, self.expected, step)
        if remainder:  # carried exactly, so that no ratio slips in the long run
            carried = self.word("carried")
            self.add(carried, carried, remainder)
            with self.when_less(denominator - 1, carried):
                self.subtract(carried, carried, denominator)
                self.add(self.expected, self.expected, 1)

    def _interrupt(self) -> None:
        """Let go of the reference.

        After a good one, the smoothed phase error keeps driving the filter, so that a switch does not
        disturb the frequency. Otherwise the filter restarts from the holdover frequency, if there is one.
        """
        held, builds_out = self.config.filter.frequency_stages, bool(self.config.rejoin)
        with self.when(self.flag("fall_back")):
            for state in self.states[held:]:
                self.move(state, 0)
            if builds_out:
                self.move(self.word("smooth_error"), 0)
            if self.config.holdover:
                with self.when(self.flag("acquired")):
                    for state in self.states[:held]:
                        self.move(state, self.word("average"))
        with self.when(self.flag("forget")):
            for word in (*self.states, self.word("bucket")):
                self.move(word, 0)
            if builds_out:
                self.move(self.word("smooth_error"), 0)
                self.set(self.flag("hitless"), False)
            if self.config.holdover:
                self.set(self.flag("acquired"), False)
        with self.when(self.flag("interrupted")):
            self.set(self.aligned, False)
            self.move(self.error, self.word("smooth_error") if builds_out else 0)
            if builds_out:
                self.move(self.word("averaged_edges"), 0)
        with self.when(~self.flag("following")):
            self.set(self.locked, False)
            self.move(self.word("bucket"), 0)

    def _align(self) -> None:
        """Jump the NCO into line with a new reference, unless the output has to be hitless."""
        free = [~self.flag("hitless")] if self.config.rejoin else []
        with self.when(self.flag("measured"), ~self.aligned, *free):
            jump = self.holds("jump")
        with self.when(jump):
            self.move(self.expected, self.config.aligned_phase)
            self.move(self.word("sample"), self.config.aligned_phase)
            self.set(self.aligned, True)
            if self.slews:
                self.move(self.word("to_slew"), 0)
            if fast := self.config.fast_lock:
                self.set(self.flag("fast"), True)
                self.move(self.word("fast_direct"), fast.direct)
                self.move(self.word("fast_feed"), fast.feed)
                self.move(self.word("gear_dwell"), fast.dwell_updates)
                self.move(self.word("gear_age"), 0)

    def _detect(self) -> Word:
        """Update the phase error, and return the phase detector's output."""
        raw_error, config = self.word("raw_error"), self.config
        detector = DETECTOR_PROGRAMS[config.detector.kind](self, config.detector, config.oscillator.cycle)
        self.subtract(raw_error, self.expected, self.word("sample"))
        self.add(raw_error, raw_error, self.word("offset"))
        with self.when(self.flag("measured"), self.aligned):
            tracking = self.holds("tracking")
        if self.config.rejoin:
            self._build_out(self.config.rejoin, raw_error, tracking)
        with self.when(tracking):  # otherwise the last error stands in for the missing one
            if detector.wraps:
                self._drop_whole_cycles(self.error, raw_error)
            else:
                self.move(self.error, raw_error)
                with self.when_less(SLIP_LIMIT, raw_error):
                    self.subtract(self.expected, self.expected, SLIP_STEP)
                with self.when_less(raw_error, -SLIP_LIMIT):
                    self.add(self.expected, self.expected, SLIP_STEP)
        return detector.output(self.error, self.aligned)

    def _drop_whole_cycles(self, target: Word, phase: Word) -> None:
        cycle = self.config.oscillator.cycle
        self.add(target, phase, cycle // 2)
        self.mask(target, target, cycle - 1)
        self.subtract(target, target, cycle // 2)

    def _build_out(self, build_out: PhaseBuildOut, raw_error: Word, tracking: Flag) -> None:
        """Average a new reference's phase error, absorb it in `expected`, and perhaps slew it back."""
        first, mean, smooth = map(self.word, ("first_error", "mean_error", "smooth_error"))
        averaged_edges = self.word("averaged_edges")
        share = Coefficient.power_of_two(-build_out.average_bits)
        with self.when(tracking):
            self.subtract(self.scratch, raw_error, smooth)
            self.multiply_add(smooth, smooth, self.scratch, share)
        if self.slews:
            to_slew, same = self.word("to_slew"), self.flag("same_reference")
            with self.when(self.flag("switched")):
                self.set(same, False)
            with self.when(tracking):
                self.set(same, True)
                self.move(self.scratch, to_slew)
                self.saturate(self.scratch, build_out.slew)
                self.subtract(to_slew, to_slew, self.scratch)
                self.add(self.expected, self.expected, self.scratch)
        with self.when(self.flag("measured"), ~self.aligned):
            with self.when_less(averaged_edges, 1):
                self.move(first, raw_error)
                self.move(mean, raw_error)
            self.subtract(self.scratch, raw_error, first)  # a difference is safe from the word's wrap
            self.multiply_add(mean, mean, self.scratch, share)
            self.add(averaged_edges, averaged_edges, 1)
            with self.when_less((1 << build_out.average_bits) - 1, averaged_edges):
                self.subtract(mean, mean, self.error)
                self.subtract(self.expected, self.expected, mean)
                self.set(self.aligned, True)
                if self.slews:
                    self.add(to_slew, to_slew, mean)
                    self._drop_whole_cycles(to_slew, to_slew)
                    with self.when(~same):
                        self.move(to_slew, 0)
                if build_out.jump_beyond:
                    self.magnitude(self.scratch, to_slew, "behind")
                    with self.when_less(build_out.jump_beyond, self.scratch):
                        self.set(self.aligned, False)
                        self.set(self.flag("hitless"), False)

    def _filter(self, detected: Word) -> None:
        chain, states = self.config.filter, self.states
        at_limits = ("high", "low")
        unsaturated = [~self.flag(name) for name in at_limits]  # anti-windup: integrators pause at a limit
        with self.when(*([~self.flag("fast")] if self.config.fast_lock else [])):
            for index, stage in reversed(list(enumerate(chain.stages))):
                state = states[index]
                with self.when(*([] if stage.leaky else unsaturated)):
                    if stage.link:
                        source = states[index + 1] if index + 1 < len(states) else self.word("0")
                        if stage.leaky:
                            self.subtract(self.scratch, source, states[0])
                            source = self.scratch
                        self.multiply_add(state, state, source, self.word(f"link{index}"))
                    if stage.feed:
                        self.multiply_add(state, state, detected, self.word(f"feed{index}"))
                    self.saturate(state, chain.limit)
            if chain.direct:
                self.multiply_add(self.correction, states[0] if states else 0, detected, self.word("direct"))
            else:
                self.move(self.correction, states[0])
        if self.config.fast_lock:
            with self.when(self.flag("fast")):
                with self.when(*unsaturated):
                    self.multiply_add(states[0], states[0], detected, self.word("fast_feed"))
                    self.saturate(states[0], chain.limit)
                for state in states[1 : chain.frequency_stages]:
                    self.move(state, states[0])
                self.multiply_add(self.correction, states[0], detected, self.word("fast_direct"))
        self.saturate(self.correction, chain.limit, at_limits)

    def _judge_lock(self) -> None:
        lock, bucket = self.config.lock, self.word("bucket")
        size, bound, penalty = self.scratch, self.word("bound"), self.word("penalty")
        error = self.error
        if self.slews:
            self.add(error := self.word("raw_error"), self.error, self.word("to_slew"))
        self.magnitude(size, error)
        self.move(bound, lock.threshold)
        self.move(penalty, LOCK_PENALTY)
        with self.when(self.locked):
            self.move(bound, lock.release)
            self.move(penalty, lock.locked_penalty)
        with self.when(self.flag("tracking")):
            inside = self.less(size, bound, "inside")
            with self.when(~inside):
                self.subtract(bucket, bucket, penalty)
        with self.when(inside):
            self.add(bucket, bucket, 1)
            if self.config.fast_lock:
                self._change_gear(self.config.fast_lock)
        with self.when_less(bucket, 0):
            self.move(bucket, 0)
            self.set(self.locked, False)
        with self.when_less(lock.dwell_updates - 1, bucket):
            self.move(bucket, lock.dwell_updates)
            with self.when(*([~self.flag("fast")] if self.config.fast_lock else [])):
                self.set(self.locked, True)
                if self.config.rejoin:
                    self.set(self.flag("hitless"), True)
                if lock.mute:
                    self.set(self.flag("was_locked"), True)

    def _change_gear(self, fast: FastLock) -> None:
        """Adding to the shift field of a coefficient halves it, once for each unit."""
        age, dwell = self.word("gear_age"), self.word("gear_dwell")
        with self.when(self.flag("fast")):
            self.add(age, age, 1)
            with self.when_less(dwell, age, "change_gear"):
                self.move(age, 0)
                self.add(dwell, dwell, dwell)
                for name, halvings in (("fast_direct", 1), ("fast_feed", 2)):
                    self.add(self.word(name), self.word(name), halvings << LIMB_BITS)
                with self.when_less((fast.dwell_updates << fast.gears) - 1, dwell):
                    self.set(self.flag("fast"), False)

    def _average(self, holdover: HoldoverAverage) -> None:
        """Average the correction for holdover.

        A window's average is used only once the next window has also ended in lock, so that a reference
        that drifts off as it fails does not spoil it.
        """
        total, count, newest = map(self.word, ("window_total", "window_count", "newest_average"))
        waiting = self.flag("average_waiting")
        with self.when(self.locked, self.aligned):
            steady = self.holds("steady")
        self.add(total, total, self.correction)
        self.add(count, count, 1)
        with self.when(steady), self.when_less((1 << holdover.window_bits) - 1, count):
            with self.when(waiting):
                self.move(self.word("average"), newest)
                self.set(self.flag("acquired"), True)
            self.multiply_add(newest, 0, total, Coefficient.power_of_two(-holdover.window_bits))
            self.set(waiting, True)
            self.move(total, 0)
            self.move(count, 0)
        with self.when(~steady):
            self.set(waiting, False)
            self.move(total, 0)
            self.move(count, 0)

    def _tune(self) -> Word:
        """What the tuning word cannot resolve is carried into the next one, so that its mean is exact."""
        nco, guard_bits = self.config.oscillator, self.config.filter.guard_bits
        residue = self.word("residue")
        tuning = self.word("tuning", nco.tuning_centre)
        self.add(residue, residue, self.correction)
        self.mask(tuning, residue, -1 << guard_bits)
        self.subtract(residue, residue, tuning)
        exponent = nco.tuning_step_bits - guard_bits
        while exponent >= MANTISSA_BITS:
            self.multiply_add(tuning, 0, tuning, Coefficient.power_of_two(MANTISSA_BITS - 1))
            exponent -= MANTISSA_BITS - 1
        self.multiply_add(tuning, nco.tuning_centre, tuning, Coefficient.power_of_two(exponent))
        with self.when(~self.flag("freeze")):
            self.move(_register("phase_error"), self.error)
            self.move(_register("tuning_word"), tuning)
        self.tune(tuning)
        if nco.steering and nco.steering.spi_frame:  # the update ends as the DAC takes its code
            self.wait(SPI_BIT_CYCLES * len(nco.steering.spi_frame) + SLOT_CYCLES)
        return tuning
