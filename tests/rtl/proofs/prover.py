"""Proves claims about the real blocks with the SAT solver in pip's Yosys.

A proof is a module that holds a block, and logic that watches it. Every input of the block is free in every
clock, and so is the reset. There are no assumptions that could rule out every run: where an input has to
keep to a protocol, logic makes it do so out of free bits.
"""

import inspect
import sys
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType, SimpleNamespace

from amaranth import Assert, Cat, Module, Signal
from amaranth.back import rtlil
from amaranth.hdl import Fragment

from rtl.tools import run_tool

_PREPARE = (
    "read_rtlil top.il; hierarchy -top top; proc; flatten; async2sync; chformal -lower; opt_clean; "
    "memory_collect; memory_map; opt_expr -keepdc; simplemap; opt -fast -keepdc -nosdff -nodffe"
)


class Proof:
    """`claims` are what is proved, by name. `lemmas` describe the block's inside, so that induction closes.

    The lemmas are proved too. A search for a counterexample leaves them out, and so must break a claim.
    """

    def __init__(self, block, *, resets=True):
        self.m, self.claims, self.lemmas = Module(), {}, []
        self._free, self._resets, self.calls = [], resets, defaultdict(list)
        self.m.submodules.delays = self._delays = Module()  # apart, so that no `m.If` applies to them

        def note_locals(frame, event, _):
            if event == "return" and frame.f_globals.get("__name__", "").startswith("rtl."):
                self.calls[frame.f_code.co_qualname].append(SimpleNamespace(**frame.f_locals))

        # A block keeps its signals in local variables, so note those as each of its functions returns.
        profiler = sys.getprofile()
        sys.setprofile(note_locals)
        try:
            self.m.submodules.block = Fragment.get(block, None)
        finally:
            sys.setprofile(profiler)

    def inside(self, function):
        """The local variables of one of the block's functions, which ran once."""
        (variables,) = self.calls[function]
        return variables

    def free(self, width=1):
        """A value that the solver chooses afresh in each clock."""
        self._free.append(Signal(width, name=f"free{len(self._free)}"))
        return self._free[-1]

    def drive_freely(self, *ports):
        self.m.d.comb += [port.eq(self.free(len(port))) for port in ports]

    def past(self, value, clocks=1, init=0):
        for _ in range(clocks):
            value, now = Signal(len(value), init=init), value
            self._delays.d.sync += value.eq(now)
        return value

    def holds(self, *, depth):
        """Whether induction over `depth` clocks proves the claims, for runs of any length."""
        log = self._solve(
            [*self.claims.values(), *self.lemmas], f"-tempinduct -initsteps {depth - 1} -maxsteps {depth}"
        )
        return "Induction step proven: SUCCESS!" in log

    def is_refuted(self, claim, *, depth):
        """Whether some run of at most `depth` clocks from power-up breaks a claim."""
        return "model found: FAIL!" in self._solve([claim], f"-seq {depth} -set rst 0")

    def _solve(self, conditions, method):
        top = Module()
        top.submodules.watched = self.m
        top.d.comb += Assert(Cat(condition.bool() for condition in conditions).all())
        method += "" if self._resets else " -set rst 0"
        with TemporaryDirectory() as name:
            (Path(name) / "top.il").write_text(rtlil.convert(top, ports=self._free, emit_src=False))
            script = f"{_PREPARE}; sat -prove-asserts {method}"
            run_tool("yosys", "-q", "-l", "log", "-p", script, folder=Path(name))
            return (Path(name) / "log").read_text()


def implies(condition, consequence):
    return ~condition.bool() | consequence.bool()


def altered(module, old, new):
    """A copy of a module of the gateware, with one piece of its source replaced."""
    source, copy = inspect.getsource(module), ModuleType(module.__name__)
    assert source.count(old) == 1, f"{module.__name__} has changed, so plant this fault afresh"
    exec(source.replace(old, new), vars(copy))
    return copy
