"""Turns Amaranth's netlist of a harness into machine code, with the LLVM that numba brings.

Amaranth's simulator makes about 7,000 of the core's clocks in a second, which is too few for 200 updates of
a long program. This needs no more tools than that does. The netlist is the one from which Amaranth writes
Verilog. It is private to Amaranth, so a test holds this to Amaranth's simulator, clock for clock.
"""

import ctypes
from functools import reduce
from itertools import groupby
from typing import Any

from amaranth.hdl import Fragment, _ir, _nir
from llvmlite import binding, ir

from rtl.simulation.harness import Harness

_WORD = ir.IntType(64)
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "&": "and_", "|": "or_", "^": "xor"}


class NativeHarness:
    """A harness at power-up. It must have one clock, and no asynchronous reset."""

    def __init__(self, harness: Harness) -> None:
        ports = {"i": (harness.i, None), "o": (harness.o, None)}
        module = _Translation(_ir.build_netlist(Fragment.get(harness, None), ports)).module
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            opt=0, jit=True
        )
        self._code = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
        self._code.finalize_object()
        self._output = ctypes.c_int64.from_address(self._code.get_global_value_address("output"))
        self._advance = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(self._code.get_function_address("advance"))

    def advance(self, given: int, most_cycles: int) -> tuple[int, int]:
        """Run with this input until the output changes. Return the cycles run, and the last's output."""
        return self._advance(given, most_cycles), self._output.value


class _Translation:
    """Writes the function `advance`. Each cell becomes an integer of its own width, so that sums wrap."""

    def __init__(self, netlist: _nir.Netlist) -> None:
        self.module, self._cells = ir.Module(), netlist.cells
        function = ir.Function(self.module, ir.FunctionType(_WORD, [_WORD, _WORD]), "advance")
        entry, loop, done = map(function.append_basic_block, ("entry", "loop", "done"))
        ir.IRBuilder(entry).branch(loop)
        self._b = b = ir.IRBuilder(loop)
        count = b.phi(_WORD)
        given, most_cycles = function.args
        # The inputs are the outputs of cell 0. The clock's own reset is among them, and stays low.
        self._values: dict[int, Any] = {
            0: b.shl(self._resized(given, 128), ir.IntType(128)(netlist.top.ports_i["i"][0]))
        }
        self._stores = {index: self._store(index, cell) for index, cell in enumerate(self._cells)}

        output, last = self._nets(netlist.top.ports_o["o"]), self._variable("output", _WORD(0))
        changed = b.icmp_unsigned("!=", output, b.load(last))
        b.store(output, last)
        self._clock()
        counted = b.add(count, _WORD(1))
        count.add_incoming(_WORD(0), entry)
        count.add_incoming(counted, b.block)
        b.cbranch(b.or_(changed, b.icmp_unsigned("==", counted, most_cycles)), done, loop)
        ir.IRBuilder(done).ret(counted)

    def _variable(self, name: str, initial: ir.Constant) -> ir.GlobalVariable:
        variable = ir.GlobalVariable(self.module, initial.type, name)
        variable.initializer = initial
        return variable

    def _store(self, index: int, cell: Any) -> ir.GlobalVariable | None:
        """Where a cell keeps its state. A memory is padded with zeros, so that any address is inside it."""
        if isinstance(cell, _nir.FlipFlop):
            return self._variable(f"cell{index}", ir.IntType(len(cell.data))(cell.init))
        if isinstance(cell, _nir.SyncReadPort):
            return self._variable(f"cell{index}", ir.IntType(cell.width)(0))
        if isinstance(cell, _nir.Memory):
            depth = 1 << (cell.depth - 1).bit_length()
            rows = [*cell.init, *[0] * (depth - cell.depth)]
            return self._variable(f"cell{index}", ir.ArrayType(ir.IntType(cell.width), depth)(rows))
        return None

    def _clock(self) -> None:
        """Work out every new value from the old ones, and only then store them."""
        b, changes = self._b, []
        for index, cell in enumerate(self._cells):
            if isinstance(cell, _nir.FlipFlop) and cell.data:
                changes.append((self._stores[index], self._nets(cell.data), None))
            elif isinstance(cell, _nir.SyncReadPort) and not cell.transparent_for:
                data = b.select(self._nets([cell.en]), b.load(self._row(cell)), self._cell(index))
                changes.append((self._stores[index], data, None))
            elif isinstance(cell, _nir.SyncWritePort):
                changes.append((self._row(cell), self._nets(cell.data), self._nets(cell.en)))
            elif isinstance(cell, _nir.SyncReadPort):
                raise NotImplementedError("A transparent read port has no translation.")
        for place, value, mask in changes:
            b.store(value if mask is None else self._merged(b.load(place), value, mask), place)

    def _row(self, port: Any) -> Any:
        return self._b.gep(self._stores[port.memory], [_WORD(0), self._resized(self._nets(port.addr), 64)])

    def _merged(self, old: Any, new: Any, mask: Any) -> Any:
        return self._b.xor(old, self._b.and_(self._b.xor(old, new), mask))

    def _resized(self, value: Any, width: int, *, signed: bool = False) -> Any:
        extend = self._b.sext if signed else self._b.zext
        return (self._b.trunc if width < value.type.width else extend)(value, ir.IntType(width))

    def _nets(self, nets: Any) -> Any:
        """Some bits as one integer, lowest first. Each run of a cell's neighbouring bits moves as a whole."""
        b, kind = self._b, ir.IntType(max(len(nets), 1))
        ones = sum(1 << place for place, net in enumerate(nets) if net == 1)
        parts = [kind(ones)] if ones else []
        driven = [(place, net) for place, net in enumerate(nets) if not net.is_const]
        for _, group in groupby(enumerate(driven), lambda item: (item[1][0] - item[0], item[1][1] - item[0])):
            (_, (place, first)), *rest = group
            part = self._cell(first.cell)
            part = b.lshr(part, part.type(first.bit)) if first.bit else part
            part = self._resized(self._resized(part, 1 + len(rest)), kind.width)
            parts.append(b.shl(part, kind(place)) if place else part)
        return reduce(b.or_, parts) if parts else kind(0)

    def _cell(self, index: int) -> Any:
        if index not in self._values:
            store = self._stores[index]
            self._values[index] = self._logic(self._cells[index]) if store is None else self._b.load(store)
        return self._values[index]

    def _logic(self, cell: Any) -> Any:
        b = self._b
        if isinstance(cell, _nir.Operator):
            return self._operator(cell.operator, *map(self._nets, cell.inputs))
        if isinstance(cell, _nir.Part):
            value = self._resized(
                self._nets(cell.value), len(cell.value) + cell.width, signed=cell.value_signed
            )
            offset = b.mul(self._resized(self._nets(cell.offset), 64), _WORD(cell.stride))
            return self._resized(
                self._operator("s>>" if cell.value_signed else "u>>", value, offset), cell.width
            )
        if isinstance(cell, _nir.Matches):
            value, found = self._nets(cell.value), ir.IntType(1)(0)
            for pattern in cell.patterns:
                mask, bits = (
                    int("0" + pattern.translate(str.maketrans("01-", to)), 2) for to in ("110", "010")
                )
                found = b.or_(found, b.icmp_unsigned("==", b.and_(value, value.type(mask)), value.type(bits)))
            return found
        if isinstance(cell, _nir.PriorityMatch):  # The lowest bit that is set wins.
            cases = self._nets(cell.inputs)
            return b.select(self._nets([cell.en]), b.and_(cases, b.neg(cases)), cases.type(0))
        if isinstance(cell, _nir.AssignmentList):
            value = self._nets(cell.default)
            for step in cell.assignments:
                new = self._nets([_nir.Net(0)] * step.start + list(step.value))
                new, mask = self._resized(new, len(cell.default)), (1 << len(step.value)) - 1 << step.start
                if len(step.value) < len(cell.default) or step.start:
                    new = self._merged(value, new, value.type(mask % (1 << len(cell.default))))
                value = b.select(self._nets([step.cond]), new, value)
            return value
        raise NotImplementedError(f"A cell of the kind {type(cell).__name__} has no translation.")

    def _operator(self, symbol: str, first: Any, *others: Any) -> Any:
        b, kind = self._b, first.type
        match symbol, *others:
            case ("~",):
                return b.not_(first)
            case ("-",):
                return b.neg(first)
            case ("b" | "r|",):
                return b.icmp_unsigned("!=", first, kind(0))
            case ("r&",):
                return b.icmp_unsigned("==", first, kind(-1))
            case ("r^",):
                return self._resized(b.ctpop(first), 1)
            case ("m", if_true, if_false):
                return b.select(first, if_true, if_false)
            case (_, second) if symbol in _ARITHMETIC:
                return getattr(b, _ARITHMETIC[symbol])(first, second)
            case ("<<" | "u>>" | "s>>", second):  # LLVM leaves a shift by the whole width or more undefined.
                shift = {"<<": b.shl, "u>>": b.lshr, "s>>": b.ashr}[symbol]
                beyond = b.ashr(first, kind(kind.width - 1)) if symbol == "s>>" else kind(0)
                inside = b.icmp_unsigned("<", self._resized(second, 64), _WORD(kind.width))
                return b.select(inside, shift(first, self._resized(second, kind.width)), beyond)
            case (_, second) if symbol.lstrip("us") in ("==", "!=", "<", "<=", ">", ">="):
                compare = b.icmp_signed if symbol.startswith("s") else b.icmp_unsigned
                return compare(symbol.lstrip("us"), first, second)
        raise NotImplementedError(f"The operator {symbol} has no translation.")
