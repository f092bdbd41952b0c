"""The small machine that runs an assembled program."""

from functools import cached_property

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.build import Platform
from amaranth.lib import data, memory, wiring
from amaranth.lib.wiring import In, Out

from rtl.sequencer.assembler import SLOT_CYCLES, Assembler, Flag, Op
from rtl.sequencer.multiplier import Multiplier
from rtl.signals import registered, taps
from rtl.words import LIMB_BITS, LIMBS, WORD_BITS, limb_of

_LAST_BEAT = 7


def _whole_memory(width: int, values: list[int]) -> memory.Memory:
    """A memory that fills each 16-bit row of block RAM that it touches, in whatever shape it is mapped.

    Yosys 0.71 loses the initial bits of an iCE40 row in which some are undefined.
    """
    return memory.Memory(shape=width, depth=-(-len(values) // 8) * 8, init=values)


class Sequencer(wiring.Component):
    """Runs a program once for each `start`, on 64-bit words kept in block RAM as four 16-bit limbs.

    An instruction starts every five clocks. Counted from its first beat, limb i is addressed at beat i,
    becomes an operand at i + 2, is added at i + 3 and is written at i + 4, so the next instruction
    can use the result at once. The host may use the memory while the sequencer is not `busy`.
    """

    def __init__(self, program: Assembler) -> None:
        self._program = program
        self._address_bits = (LIMBS * len(program.memory) - 1).bit_length()
        super().__init__(
            {
                "start": In(1),
                "busy": Out(1),
                "commit": Out(1),  # beat 4 of the last instruction
                "input_flags": In(data.StructLayout(dict.fromkeys(program.input_flags, 1))),  # with `start`
                "flags": Out(data.StructLayout(dict.fromkeys(program.flags, 1))),
                "phase": In(WORD_BITS),
                "tune": Out(1),  # `result` carries a tuning word, in this clock and the next three
                "result": Out(LIMB_BITS),
                "host_address": In(range(LIMBS * program.host_words)),
                "host_write": In(1),
                "host_write_data": In(LIMB_BITS),
                "host_read_data": Out(LIMB_BITS),  # two clocks after its address
                "written": Out(
                    data.StructLayout({"data": LIMB_BITS, "address": self._address_bits, "en": 1})
                ),
            }
        )

    @cached_property
    def words(self) -> memory.Memory:
        """The memory, to which a simulation harness may add ports."""
        limbs = [limb_of(word, i) for word in self._program.memory for i in range(LIMBS)]
        return _whole_memory(LIMB_BITS, limbs)

    def elaborate(self, platform: Platform | None) -> Module:
        m = Module()
        m.submodules.words = words = self.words
        m.submodules.multiplier = multiplier = Multiplier()
        read_a, read_b, write = words.read_port(), words.read_port(), words.write_port()
        beat, fetched, adding, writing = self._fetch(m)

        def limb_index(first_beat: int) -> Value:
            lead = beat[first_beat : first_beat + 3]
            return registered(m, Cat(lead[0] | lead[2], lead[1] | lead[2]), f"limb_at_beat{first_beat}")

        read_limb = limb_index(0)
        m.d.comb += read_a.addr.eq(Mux(self.busy, Cat(read_limb, fetched.a), self.host_address))
        m.d.comb += read_b.addr.eq(Cat(read_limb, fetched.b))
        a, b = Signal(LIMB_BITS, reset_less=True), Signal(LIMB_BITS, reset_less=True)
        m.d.sync += [a.eq(read_a.data), b.eq(read_b.data)]
        m.d.comb += [self.host_read_data.eq(a), multiplier.word.eq(a), multiplier.coefficient.eq(b)]
        m.d.sync += multiplier.start.eq(beat[1] & (fetched.op == Op.MULTIPLY))

        less = self._add(m, beat, fetched, multiplier, a, b, limb_index(2))
        enabled = self._update_flags(m, beat, adding, writing, less)

        stores = Signal()
        with m.If(beat[3]):
            m.d.sync += stores.eq(adding.op.matches(Op.ADD, Op.SUBTRACT, Op.AND, Op.SAMPLE, Op.ACCUMULATE))
        with m.If(beat[_LAST_BEAT]):
            m.d.sync += stores.eq(0)
        m.d.sync += [self.tune.eq(beat[3] & (adding.op == Op.TUNE)), self.commit.eq(beat[3] & adding.last)]
        write_limb = limb_index(4)
        with m.If(multiplier.valid):
            m.d.comb += write.addr.eq(Cat(multiplier.index, Const(self._program.product.index)))
            m.d.comb += write.data.eq(multiplier.product)
        with m.Elif(self.busy):
            m.d.comb += [write.addr.eq(Cat(write_limb, writing.target)), write.data.eq(self.result)]
        with m.Else():
            m.d.comb += [write.addr.eq(self.host_address), write.data.eq(self.host_write_data)]
        m.d.comb += write.en.eq(multiplier.valid | stores & enabled | self.host_write)
        m.d.comb += self.written.eq(Cat(write.data, write.addr, write.en))
        return m

    def _fetch(self, m: Module) -> tuple[Value, data.View, data.View, data.View]:
        """The beats of the instructions under way, and the instruction at beats 0-4, 2-6 and 3-7."""
        program = self._program
        word_bits, flag_bits = self._address_bits - 2, (len(program.flags) - 1).bit_length()
        condition = data.StructLayout({"index": flag_bits, "inverted": 1})
        layout = data.StructLayout(
            {
                "op": range(len(Op)),
                "target": max(word_bits, flag_bits),
                "a": word_bits,
                "b": word_bits,
                "conditions": data.ArrayLayout(condition, 2),
                "last": 1,
            }
        )

        def encode(flag: Flag) -> dict[str, int]:
            return {"index": flag.index, "inverted": flag.inverted}

        rows = [
            vars(step)
            | {"conditions": list(map(encode, step.conditions)), "last": step is program.instructions[-1]}
            for step in program.instructions
        ]
        width = -(-layout.size // LIMB_BITS) * LIMB_BITS
        # The two extra rows never run. They keep every column from being constant, and so from being removed.
        m.submodules.rom = rom = _whole_memory(
            width, [*(layout.const(row).as_bits() for row in rows), 0, 2**width - 1]
        )
        port = rom.read_port()
        fetched, adding, writing = (Signal(layout, name=name) for name in ("fetched", "adding", "writing"))
        issue = Signal()
        beat = taps(m, issue, _LAST_BEAT + 2, "beat")[1:]
        m.d.comb += issue.eq(self.start | beat[SLOT_CYCLES - 1] & ~fetched.last)
        with m.If(issue):
            m.d.sync += fetched.eq(port.data[: layout.size])
        with m.If(beat[0]):
            m.d.sync += port.addr.eq(Mux(fetched.last, 0, port.addr + 1))
        with m.If(beat[1]):
            m.d.sync += adding.eq(fetched)
        with m.If(beat[2]):
            m.d.sync += writing.eq(adding)
        with m.If(self.start):
            m.d.sync += self.busy.eq(1)
        with m.If(beat[_LAST_BEAT] & writing.last):
            m.d.sync += self.busy.eq(0)
        return beat, fetched, adding, writing

    def _add(
        self,
        m: Module,
        beat: Value,
        fetched: data.View,
        multiplier: Multiplier,
        a: Value,
        b: Value,
        limb: Value,
    ) -> Value:
        """Form `result`, and return whether a < b, which is valid at the last beat."""
        samples, masks, inverts, carry_in = Signal(), Signal(), Signal(), Signal()
        with m.If(beat[1]):
            accumulates = fetched.op == Op.ACCUMULATE
            subtracts = fetched.op.matches(Op.SUBTRACT, Op.LESS, Op.SET)
            m.d.sync += [
                samples.eq(fetched.op == Op.SAMPLE),
                masks.eq(fetched.op == Op.AND),
                inverts.eq(subtracts | accumulates & multiplier.negative),
                carry_in.eq(subtracts | accumulates & (multiplier.negative ^ multiplier.round_up)),
            ]
        left, right, carry, signs_agree = Signal(LIMB_BITS), Signal(LIMB_BITS), Signal(), Signal()
        m.d.sync += left.eq(Mux(samples, self.phase.word_select(limb, LIMB_BITS), Mux(masks, a & b, a)))
        m.d.sync += right.eq(Mux(masks, 0, b ^ inverts.replicate(LIMB_BITS)))
        total = (left + right + carry)[: LIMB_BITS + 1]
        m.d.sync += [self.result.eq(total), carry.eq(Mux(beat[2], carry_in, total[-1]))]
        m.d.sync += signs_agree.eq(left[-1] == right[-1])
        return carry ^ ~signs_agree  # the sign of a 65-bit difference, which cannot overflow

    def _update_flags(
        self, m: Module, beat: Value, adding: data.View, writing: data.View, less: Value
    ) -> Value:
        """Keep the flags, and return whether the conditions of the instruction at beats 4-7 hold."""
        flags, holds = self.flags.as_value(), Signal(2)
        with m.If(beat[3]):
            for bit, condition in zip(holds, adding.conditions, strict=True):
                m.d.sync += bit.eq(flags.bit_select(condition.index, 1) ^ condition.inverted)
        enabled = holds.all()
        writes = (writing.op == Op.LESS) | (writing.op == Op.SET) & enabled
        setting = registered(m, beat[_LAST_BEAT - 1] & writes, "setting")
        targets = {step.target for step in self._program.instructions if step.op in (Op.LESS, Op.SET)}
        for index in sorted(targets):
            with m.If(setting & (writing.target[: (len(flags) - 1).bit_length()] == index)):
                m.d.sync += flags[index].eq(less & enabled)
        with m.If(self.start):
            for name in self._program.input_flags:
                m.d.sync += self.flags[name].eq(self.input_flags[name])
        return enabled
