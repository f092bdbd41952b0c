"""The core: the whole loop, behind a plain register bus."""

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.build import Platform
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from rtl.core.bypass import Handover, OutputSwitch
from rtl.core.config import REFERENCE_PINS, CoreConfig
from rtl.core.dac import DAC_PINS, Dac
from rtl.core.datapath import Datapath
from rtl.core.nco import PhaseAccumulator
from rtl.core.program import Program
from rtl.core.reference import ReferenceInput
from rtl.host.bus import BUS
from rtl.host.registers import REGISTERS, Control, Status
from rtl.sequencer.machine import Sequencer
from rtl.signals import registered, taps
from rtl.words import LIMBS


def loop_pins(config: CoreConfig) -> dict[str, wiring.Member]:
    """The one-bit ports of a configuration, other than those of the host."""
    steering = config.oscillator.steering
    inputs = REFERENCE_PINS[: config.inputs.count]
    outputs = ("clock_out", "locked", *(DAC_PINS[steering.drive] if steering else ()))
    return dict.fromkeys(inputs, In(1)) | dict.fromkeys(outputs, Out(1))


def _bit(word: Value, flag: Control) -> Value:
    return word[flag.bit_length() - 1]


class Core(wiring.Component):
    """The loop as an Amaranth component: references in, clock out. It locks from power-up, with no host.

    It runs in the `sync` domain, which must be at `config.system_hz`. Its ports are `ref_in`, `clock_out`,
    `locked` and `bus`, with `ref2_in` and the DAC's pins if the design has them.

    Each compare edge of the selected reference starts one update. The bus is served between updates, so
    an update sees all of a write or none of it.

    Parameters
    ----------
    config
        The design's configuration, from `Design.config`.
    """

    def __init__(self, config: CoreConfig) -> None:
        self._config = config
        self.program = Program(config)
        self.sequencer = Sequencer(self.program)
        self.status = Signal(len(Status))
        super().__init__({**loop_pins(config), "bus": In(BUS)})

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        config = self._config
        m.submodules.sequencer = sequencer = self.sequencer
        control = Signal(len(Control), init=config.power_up_values["control"])

        references = [ReferenceInput(config.inputs) for _ in range(config.inputs.count)]
        for reference, name in zip(references, REFERENCE_PINS, strict=False):
            m.submodules[f"{name}put"] = reference
            m.d.comb += reference.pin.eq(getattr(self, name))
        second, event, valid = self._select(m, references, control)
        self._serve_bus(m, control, event)

        flags = sequencer.flags
        status = {
            Status.LOCKED: flags.locked,
            Status.HOLDOVER_ACQUIRED: flags.acquired if config.holdover else Const(0, 1),
            Status.NO_REFERENCE: ~flags.following,
            Status.SATURATED: flags.high | flags.low,
            Status.FAST_LOCK: flags.fast if config.fast_lock else Const(0, 1),
            Status.SECOND_SELECTED: second,
            Status.FIRST_VALID: valid[0],
            Status.SECOND_VALID: valid[1],
        }
        m.d.comb += [self.status.eq(Cat(status[bit] for bit in Status)), self.locked.eq(flags.locked)]

        m.submodules.accumulator = accumulator = PhaseAccumulator(
            config.oscillator,
            most_steps=config.filter.limit >> config.filter.guard_bits,
            jump_cycles=Datapath.of(config).jump_cycles,
            mute=config.lock.mute,
        )
        m.d.comb += [
            sequencer.phase.eq(accumulator.phase),
            accumulator.tune.eq(sequencer.tune),
            accumulator.limb.eq(sequencer.result),
            accumulator.commit.eq(sequencer.commit),
            accumulator.jump.eq(flags.jump),
            accumulator.unmuted.eq(flags.was_locked if config.lock.mute else 0),
        ]
        m.submodules.output_switch = switch = OutputSwitch(Handover.of(config), count=len(references))
        m.d.comb += [
            switch.nco.eq(accumulator.output),
            switch.references.eq(Cat(reference.pin for reference in references)),
            switch.bypass.eq(_bit(control, Control.BYPASS)),
            switch.second.eq(second),
            self.clock_out.eq(switch.output),
        ]

        if steering := config.oscillator.steering:
            m.submodules.dac = dac = Dac(steering)
            m.d.comb += [dac.tune.eq(sequencer.tune), dac.limb.eq(sequencer.result)]
            m.d.comb += [getattr(self, name).eq(getattr(dac, name)) for name in DAC_PINS[steering.drive]]
        return m

    def connect_probes(self, m: Module, given: data.View, probes: data.View) -> None:
        """Show a simulation harness the updates, and each limb of `Datapath.traced` as it is stored.

        The harness also gets ports of its own on the memory, to preload and inspect `Datapath.words`.

        :meta private:
        """
        m.d.comb += [probes.busy.eq(self.sequencer.busy), probes.status.eq(self.status)]
        write, read = self.sequencer.words.write_port(), self.sequencer.words.read_port()
        m.d.comb += [write.addr.eq(given.limb), write.data.eq(given.write_data), write.en.eq(given.preload)]
        m.d.comb += [read.addr.eq(given.limb), read.en.eq(given.inspect)]
        with m.If(registered(m, given.inspect, "inspected")):
            m.d.comb += probes.read_data.eq(read.data)

        # These are a clock late. As flip-flops they cost Amaranth's simulator less, since they seldom change.
        stored = Signal(data.StructLayout({"en": 1, "limb": len(probes.stored_limb), "data": len(read.data)}))
        m.d.comb += Cat(probes.stored, probes.stored_limb, probes.stored_data).eq(stored)
        m.d.sync += stored.as_value().eq(0)

        def show(address: Value, limb: Value) -> None:
            with m.Switch(address[2:]):
                for place, word in enumerate(self.program.traced.values()):
                    with m.Case(word.index):
                        m.d.sync += stored.eq(Cat(1, address[:2], Const(place, len(stored.limb) - 2), limb))

        with m.If(given.preload):
            show(given.limb, given.write_data)
        with m.Elif((written := self.sequencer.written).en):
            show(written.address, written.data)

    def _select(
        self, m: Module, references: list[ReferenceInput], control: Value
    ) -> tuple[Value, Value, Value]:
        """Start an update on the selected reference's event, and choose the reference for the next.

        Returns which is selected, its event, and the validity of both as the last update saw it.
        """
        sequencer, inputs = self.sequencer, self._config.inputs
        second = Signal(init=inputs.prefer_second)

        def selected(name: str) -> Value:
            return Mux(second, getattr(references[-1], name), getattr(references[0], name))

        # The pause after a run leaves room for a waiting bus access.
        occupied = registered(m, taps(m, sequencer.busy, 3, "was_busy").any() | sequencer.start, "occupied")
        event = selected("event")
        m.d.sync += sequencer.start.eq(event & ~occupied & ~sequencer.start)
        measured = registered(m, selected("measured"), "measured")
        rejected = registered(m, selected("rejected"), "rejected")
        valid, seen_valid, started = Signal(2), Signal(2), Signal()
        m.d.sync += valid.eq(Cat(reference.valid for reference in references))

        own, other = Mux(second, valid[1], valid[0]), Mux(second, valid[0], valid[1])
        reverts = _bit(control, Control.REVERTIVE) & (_bit(control, Control.PREFER_SECOND) != second)
        switch = other & (~own | reverts) if inputs.count == 2 else Const(0, 1)
        freerun = _bit(control, Control.FORCE_FREERUN)
        following = (own | switch) & ~freerun & ~_bit(control, Control.FORCE_HOLDOVER)
        flags = sequencer.input_flags
        m.d.comb += [
            flags.measured.eq(measured & following & ~switch),
            flags.following.eq(following),
            flags.interrupted.eq(~following | switch),
            flags.switched.eq(switch),
            flags.fall_back.eq(~following | switch & rejected),
            flags.freeze.eq(_bit(control, Control.FREEZE)),
            flags.forget.eq(freerun | ~started),  # a reset does not clear the memory
        ]
        with m.If(sequencer.start):
            m.d.sync += [second.eq(second ^ switch), seen_valid.eq(valid), started.eq(1)]
        return second, event, seen_valid

    def _serve_bus(self, m: Module, control: Signal, event: Value) -> None:
        """Grant an access when no update is running or about to. Three registers are not in the memory."""
        bus, sequencer = self.bus, self.sequencer
        waiting, apply = Signal(), Signal()
        grant = waiting & ~event & ~sequencer.start & ~sequencer.busy
        m.d.sync += waiting.eq(bus.strobe | waiting & ~grant)
        m.d.comb += bus.done.eq(taps(m, grant, 4, "granted")[-1])

        def addressed(name: str) -> Signal:
            return registered(m, bus.address == REGISTERS[name].address, f"at_{name}")

        word = bus.address[2:]
        in_memory = (word == REGISTERS["phase_offset"].address // LIMBS) | (
            word >= REGISTERS["direct"].address // LIMBS
        )
        at_control, at_status, at_apply = map(addressed, ("control", "status", "apply"))
        writing = registered(m, grant & bus.write, "writing")
        m.d.sync += sequencer.host_write.eq(grant & bus.write & registered(m, in_memory, "in_memory"))
        with m.If(sequencer.start):
            m.d.sync += apply.eq(0)
        with m.If(writing & at_apply):
            m.d.sync += apply.eq(1)
        with m.If(writing & at_control):
            m.d.sync += control.eq(bus.write_data & int(self._config.control_bits))
        live_bits = Mux(at_control, control, 0) | Mux(at_status, self.status, 0) | at_apply & apply
        held_bits = registered(m, registered(m, live_bits, "live_bits"), "held_bits")
        m.d.comb += [
            sequencer.input_flags.apply.eq(apply),
            sequencer.host_address.eq(bus.address),
            sequencer.host_write_data.eq(bus.write_data),
            bus.read_data.eq(sequencer.host_read_data | held_bits),
        ]
