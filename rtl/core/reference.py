"""A reference input: synchroniser, glitch gate, flywheel, divider and frequency monitor."""

from amaranth import Module, Mux, Signal, Value
from amaranth.build import Platform
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from rtl.core.config import Inputs, Monitor
from rtl.signals import registered


class ReferenceInput(wiring.Component):
    """Turns a pulse train into compare events, which go on at the nominal rate if the pulses stop.

    With the sampling of the NCO's phase that each event starts, this is the core's time stamper (TDC).

    An edge that comes too early is a glitch, and is ignored. For one that fails to come, a pulse is
    assumed, so that the divider keeps its count; two in a row are a loss of signal.
    After power-up or a reset, an edge counts only once the pin has been seen low.
    Latency: `event` is high 4 clocks after the clock edge that first sees `pin` high.
    """

    pin: In(1)
    event: Out(1)
    measured: Out(1)
    """With `event`: it comes from a real edge."""
    valid: Out(1)
    """With a monitor, its judgement. Without, whether the signal was there since the event before."""
    rejected: Out(1)
    """It was valid until the last gate found it off frequency."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        super().__init__()

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        # These start high, so that a pin which is already high as a reset ends makes no edge.
        level, last_level = Signal(init=1), Signal(init=1)
        m.submodules.synchroniser = cdc.FFSynchronizer(self.pin, level, init=1, reset_less=False)
        m.d.sync += last_level.eq(level)
        edge = registered(m, level & ~last_level, "edge")
        real, assumed, lost = self._gate(m, edge)
        stray = assumed | registered(m, edge, "seen") & ~real

        event: Value = real | assumed
        if (divider := self._inputs.divider) > 1:
            count, last = Signal(range(divider)), Signal()
            with m.If(event):
                m.d.sync += [count.eq(count + 1), last.eq(count == divider - 2)]
                with m.If(last):
                    m.d.sync += count.eq(0)
            event &= last
        m.d.sync += [self.event.eq(event), self.measured.eq(real)]

        if self._inputs.monitor:
            self._monitor(m, self._inputs.monitor, event, real, assumed & lost, stray)
        else:
            broken = Signal()
            with m.If(assumed & lost):
                m.d.sync += broken.eq(1)
            with m.If(event):
                m.d.sync += [broken.eq(0), self.valid.eq(~broken & ~lost)]
        return m

    def _gate(self, m: Module, edge: Value) -> tuple[Signal, Signal, Signal]:
        """Strobes for a real and for an assumed pulse, and whether the signal is lost."""
        period, early, late = self._inputs.period_cycles, self._inputs.early_cycles, self._inputs.late_cycles
        age = Signal(range(period + late))  # clocks since the last pulse, less one
        real, assumed, missed, lost = Signal(), Signal(), Signal(init=1), Signal(init=1)
        # Both comparisons are made a clock ahead, to keep them out of the counter's own path.
        is_open, overdue = Signal(init=1), Signal()
        accept = edge & is_open
        m.d.sync += [real.eq(accept), assumed.eq(overdue & ~accept), overdue.eq(0)]
        m.d.sync += age.eq(Mux(accept | overdue, 0, age + 1))

        def next_is(cycles_past_due: int) -> Value:
            """An assumed pulse comes `late_cycles` after it was due, so the one after it comes sooner."""
            count = period + cycles_past_due - 2
            return age == Mux(missed, max(count - late, 0), count)

        with m.If(accept):
            m.d.sync += [is_open.eq(0), missed.eq(0), lost.eq(0)]
        with m.Elif(overdue):
            m.d.sync += [is_open.eq(missed | (late + 1 >= period - early)), missed.eq(1), lost.eq(missed)]
        with m.Else():
            m.d.sync += [overdue.eq(next_is(late)), is_open.eq(is_open | next_is(-early))]
        return real, assumed, lost

    def _monitor(
        self, m: Module, monitor: Monitor, event: Value, real: Value, loss: Value, stray: Value
    ) -> None:
        """Count system clocks over a gate of compare periods, and judge the reference at its end."""
        inputs = self._inputs
        longest = (monitor.gate_periods + 1) * inputs.divider * (inputs.period_cycles + inputs.late_cycles)
        timer = Signal(range(max(longest, monitor.gate_cycles + monitor.reject_cycles) + 1))
        periods, last, running = Signal(range(monitor.gate_periods + 2), init=1), Signal(), Signal()
        restart = registered(m, event & (last | ~running), "restart")
        stale = registered(m, restart, "stale")  # the comparisons are still of the last gate's timer
        m.d.sync += timer.eq(timer + 1)

        def within(tolerance_cycles: int, name: str) -> Signal:
            inside = Signal(name=name)
            # The timer starts two clocks late, and its comparison takes two more.
            enter = registered(m, timer == monitor.gate_cycles - tolerance_cycles - 4, f"{name}_enter")
            leave = registered(m, timer == monitor.gate_cycles + tolerance_cycles - 3, f"{name}_leave")
            with m.If(restart | leave):
                m.d.sync += inside.eq(0)
            with m.Elif(enter & ~stale):
                m.d.sync += inside.eq(1)
            return inside

        acceptable, tolerable = within(monitor.accept_cycles, "accept"), within(monitor.reject_cycles, "keep")
        with m.If(restart):
            m.d.sync += timer.eq(0)
        strays, noisy = Signal(range(monitor.most_strays + 1)), Signal()
        with m.If(event & (last | ~running)):
            m.d.sync += [strays.eq(0), noisy.eq(0)]
        with m.Elif(stray):
            m.d.sync += [strays.eq(strays + 1), noisy.eq(noisy | (strays == monitor.most_strays))]
        with m.If(loss):
            m.d.sync += [self.valid.eq(0), self.rejected.eq(0), running.eq(0)]
        with m.Elif(event & running & ~last):
            m.d.sync += [periods.eq(periods + 1), last.eq(periods == monitor.gate_periods - 1)]
        with m.Elif(event):  # a gate that would end on an assumed pulse is not judged
            m.d.sync += [periods.eq(1), last.eq(monitor.gate_periods == 1), running.eq(real)]
            with m.If(running & real):
                passes = ~noisy & (acceptable | self.valid & tolerable)
                m.d.sync += [self.valid.eq(passes), self.rejected.eq(self.valid & ~passes)]
