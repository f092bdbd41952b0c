"""One update of the loop, as the sequencer's program. `hil.fixed.model.kernel.update` is its twin."""

from rtl.core.config import (
    LOCK_PENALTY,
    SINE_A,
    SINE_B,
    SINE_BITS,
    SLIP_LIMIT,
    SLIP_STEP,
    CoreConfig,
    DetectorKind,
    FastLock,
    HoldoverAverage,
    PhaseBuildOut,
)
from rtl.sequencer.assembler import SLOT_CYCLES, Assembler, Flag, Word
from rtl.words import LIMB_BITS, MANTISSA_BITS, WORD_BITS, Coefficient

SPI_BIT_CYCLES = 8

INPUT_FLAGS = (
    "measured",  # a real edge of a reference that is being followed began this update
    "live",  # there is a reference to follow, though perhaps not the one that began this update
    "interrupted",  # not live, or switched
    "switched",
    "apply",
    "freeze",
    "distrusted",  # not live, or the reference just left was off frequency
    "forget",  # free-run is forced, or this is the first update
)


class Program(Assembler):
    """The instructions and the memory image for one configuration."""

    def __init__(self, config: CoreConfig) -> None:
        super().__init__(input_flags=INPUT_FLAGS, register_values=config.power_up_values)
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
        drive = self._detect()
        self._filter(drive)
        self._judge_lock()
        if config.holdover:
            self._average(config.holdover)
        self._tune()
        self.traced = {"phase_error": self.error, "tuning_word": self.words["tuning"]} | {
            f"state{index}": state for index, state in enumerate(self.states)
        }

    def _apply_registers(self) -> None:
        with self.when(self.flag("apply")):
            self.move(self.word("offset"), self.register("phase_offset"))
            for name, coefficient in self.config.filter.coefficients.items():
                self.move(self.word(name, coefficient.word), self.register(name))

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
        """Let go of the reference. A sound one leaves its error standing, so a switch changes nothing."""
        held, rejoin = self.config.filter.frequency_stages, self.config.rejoin
        with self.when(self.flag("distrusted")):
            for state in self.states[held:]:
                self.move(state, 0)
            if rejoin:
                self.move(self.word("smooth_error"), 0)
            if self.config.holdover:
                with self.when(self.flag("acquired")):
                    for state in self.states[:held]:
                        self.move(state, self.word("average"))
        with self.when(self.flag("forget")):
            for word in (*self.states, self.word("bucket"), *([self.word("smooth_error")] if rejoin else [])):
                self.move(word, 0)
            if rejoin:
                self.set(self.flag("relied_on"), False)
            if self.config.holdover:
                self.set(self.flag("acquired"), False)
        with self.when(self.flag("interrupted")):
            self.set(self.aligned, False)
            self.move(self.error, self.word("smooth_error") if rejoin else 0)
            if rejoin:
                self.move(self.word("joined"), 0)
        with self.when(~self.flag("live")):
            self.set(self.locked, False)
            self.move(self.word("bucket"), 0)

    def _align(self) -> None:
        """Jump the oscillator onto a new reference, unless someone already relies on the output."""
        free = [~self.flag("relied_on")] if self.config.rejoin else []
        with self.when(self.flag("measured"), ~self.aligned, *free):
            jump = self.holds("jump")
        with self.when(jump):
            self.move(self.expected, self.config.aligned_phase)
            self.move(self.word("sample"), self.config.aligned_phase)
            self.set(self.aligned, True)
            if self.slews:
                self.move(self.word("backlog"), 0)
            if fast := self.config.fast_lock:
                self.set(self.flag("fast"), True)
                self.move(self.word("fast_direct"), fast.direct)
                self.move(self.word("fast_feed"), fast.feed)
                self.move(self.word("gear_dwell"), fast.dwell_updates)
                self.move(self.word("gear_age"), 0)

    def _detect(self) -> Word:
        """Update the phase error, and return the word that drives the filter."""
        lead, kind = self.word("lead"), self.config.detector.kind
        self.subtract(lead, self.expected, self.word("sample"))
        self.add(lead, lead, self.word("offset"))
        with self.when(self.flag("measured"), self.aligned):
            tracking = self.holds("tracking")
        if self.config.rejoin:
            self._rejoin(self.config.rejoin, lead, tracking)
        with self.when(tracking):  # otherwise the last error stands in for the missing one
            if kind is DetectorKind.SINE:
                self._drop_whole_cycles(self.error, lead)
            else:
                self.move(self.error, lead)
                with self.when_less(SLIP_LIMIT, lead):
                    self.subtract(self.expected, self.expected, SLIP_STEP)
                with self.when_less(lead, -SLIP_LIMIT):
                    self.add(self.expected, self.expected, SLIP_STEP)
        if kind is DetectorKind.LINEAR:
            return self.error
        return self._sine() if kind is DetectorKind.SINE else self._sign()

    def _drop_whole_cycles(self, target: Word, phase: Word) -> None:
        cycle = self.config.oscillator.cycle
        self.add(target, phase, cycle // 2)
        self.mask(target, target, cycle - 1)
        self.subtract(target, target, cycle // 2)

    def _rejoin(self, rejoin: PhaseBuildOut, lead: Word, tracking: Flag) -> None:
        joined, first, mean, smooth = map(self.word, ("joined", "first_lead", "mean_lead", "smooth_error"))
        share = Coefficient.power_of_two(-rejoin.average_bits)
        with self.when(tracking):
            self.subtract(self.scratch, lead, smooth)
            self.multiply_add(smooth, smooth, self.scratch, share)
        if self.slews:
            backlog, same = self.word("backlog"), self.flag("same_reference")
            with self.when(self.flag("switched")):
                self.set(same, False)
            with self.when(tracking):
                self.set(same, True)
                self.move(self.scratch, backlog)
                self.saturate(self.scratch, rejoin.slew)
                self.subtract(backlog, backlog, self.scratch)
                self.add(self.expected, self.expected, self.scratch)
        with self.when(self.flag("measured"), ~self.aligned):
            with self.when_less(joined, 1):
                self.move(first, lead)
                self.move(mean, lead)
            self.subtract(self.scratch, lead, first)  # differences do not mind where the word wraps
            self.multiply_add(mean, mean, self.scratch, share)
            self.add(joined, joined, 1)
            with self.when_less((1 << rejoin.average_bits) - 1, joined):
                self.subtract(mean, mean, self.error)
                self.subtract(self.expected, self.expected, mean)
                self.set(self.aligned, True)
                if self.slews:
                    self.add(backlog, backlog, mean)
                    self._drop_whole_cycles(backlog, backlog)
                    with self.when(~same):
                        self.move(backlog, 0)
                if rejoin.jump_beyond:
                    self._magnitude(self.scratch, backlog, "behind")
                    with self.when_less(rejoin.jump_beyond, self.scratch):
                        self.set(self.aligned, False)
                        self.set(self.flag("relied_on"), False)

    def _sign(self) -> Word:
        drive = self.word("drive")
        self.move(drive, self.config.detector.bang)
        with self.when_less(self.error, 0):
            self.move(drive, -self.config.detector.bang)
        with self.when(~self.aligned):
            self.move(drive, 0)
        return drive

    def _sine(self) -> Word:
        """sin(2π error) / 2π, as the error folded into a quarter cycle times a polynomial in its square."""
        drive, gain, size = self.word("drive"), self.word("gain"), self.scratch
        cycle = self.config.oscillator.cycle
        self.move(drive, self.error)
        with self.when_less(cycle // 4, drive):
            self.subtract(drive, cycle // 2, drive)
        with self.when_less(drive, -cycle // 4):
            self.subtract(drive, -cycle // 2, drive)
        as_gain = SINE_BITS << LIMB_BITS  # adding this turns a mantissa into a coefficient
        quarter_bits = WORD_BITS - self.config.oscillator.cycle_bits - 2
        self._magnitude(size, drive)
        self.multiply_add(size, 0, size, Coefficient.power_of_two(SINE_BITS - quarter_bits))
        self.add(gain, size, as_gain)
        self.multiply_add(gain, as_gain, size, gain)
        self.multiply_add(size, SINE_A, SINE_B, gain)
        self.multiply_add(gain, as_gain + (1 << SINE_BITS), size, gain)
        self.multiply_add(drive, 0, drive, gain)
        return drive

    def _magnitude(self, target: Word, word: Word, flag: str = "test") -> None:
        self.move(target, word)
        with self.when_less(word, 0, flag):
            self.subtract(target, 0, word)

    def _filter(self, drive: Word) -> None:
        design, states = self.config.filter, self.states
        rails = ("high", "low")
        off_rails = [~self.flag(name) for name in rails]  # anti-windup: integrators pause on a rail
        with self.when(*([~self.flag("fast")] if self.config.fast_lock else [])):
            for index, stage in reversed(list(enumerate(design.stages))):
                state = states[index]
                with self.when(*([] if stage.leaky else off_rails)):
                    if stage.link:
                        source = states[index + 1] if index + 1 < len(states) else self.word("0")
                        if stage.leaky:
                            self.subtract(self.scratch, source, states[0])
                            source = self.scratch
                        self.multiply_add(state, state, source, self.word(f"link{index}"))
                    if stage.feed:
                        self.multiply_add(state, state, drive, self.word(f"feed{index}"))
                    self.saturate(state, design.limit)
            if design.direct:
                self.multiply_add(self.correction, states[0] if states else 0, drive, self.word("direct"))
            else:
                self.move(self.correction, states[0])
        if self.config.fast_lock:
            with self.when(self.flag("fast")):
                with self.when(*off_rails):
                    self.multiply_add(states[0], states[0], drive, self.word("fast_feed"))
                    self.saturate(states[0], design.limit)
                for state in states[1 : design.frequency_stages]:
                    self.move(state, states[0])
                self.multiply_add(self.correction, states[0], drive, self.word("fast_direct"))
        self.saturate(self.correction, design.limit, rails)

    def _judge_lock(self) -> None:
        lock, bucket = self.config.lock, self.word("bucket")
        size, bound, penalty = self.scratch, self.word("bound"), self.word("penalty")
        error = self.error
        if self.slews:
            self.add(error := self.word("lead"), self.error, self.word("backlog"))
        self._magnitude(size, error)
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
                    self.set(self.flag("relied_on"), True)
                if lock.mute:
                    self.set(self.flag("was_locked"), True)

    def _change_gear(self, fast: FastLock) -> None:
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
        """A window's average is trusted only once the next window has also ended in lock."""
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

    def _tune(self) -> None:
        """What the tuning word cannot resolve is carried into the next one, so that its mean is exact."""
        oscillator, guard_bits = self.config.oscillator, self.config.filter.guard_bits
        residue = self.word("residue")
        tuning = self.word("tuning", oscillator.tuning_centre)
        self.add(residue, residue, self.correction)
        self.mask(tuning, residue, -1 << guard_bits)
        self.subtract(residue, residue, tuning)
        exponent = oscillator.tuning_step_bits - guard_bits
        while exponent >= MANTISSA_BITS:
            self.multiply_add(tuning, 0, tuning, Coefficient.power_of_two(MANTISSA_BITS - 1))
            exponent -= MANTISSA_BITS - 1
        self.multiply_add(tuning, oscillator.tuning_centre, tuning, Coefficient.power_of_two(exponent))
        with self.when(~self.flag("freeze")):
            self.move(self.register("phase_error"), self.error)
            self.move(self.register("tuning_word"), tuning)
        self.tune(tuning)
        if oscillator.steering and oscillator.steering.spi_frame:  # the update ends as the DAC takes its code
            self.wait(SPI_BIT_CYCLES * len(oscillator.steering.spi_frame) + SLOT_CYCLES)
