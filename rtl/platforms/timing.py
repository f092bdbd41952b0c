"""Static timing analysis of a routed design, from the delays that nextpnr writes as an SDF file.

nextpnr's own Fmax is not enough to say that timing is met. It has placeholders for some of a cell's delays,
it times an iCE40's look-up table by the input that was asked for and not the one that was routed, and it
passes over a cell whose clock is tied off. Nor does its report give hold. So the paths are added up again
here. From a register that launches to one that captures::

    period >= launch clock + clock to output + longest route and logic + setup - capture clock
    hold slack = launch clock + clock to output + shortest route and logic - hold - capture clock

Paths from and to the pins are not timed, as nothing outside the FPGA is in step with the system clock.
All times in this file are in picoseconds.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, TypeVar

Pin = tuple[str, str]  # a cell's name, and its port's
_Arc = tuple[str, str, str]  # a cell, one of its inputs, and the output or clock that the input is timed to
_Times = TypeVar("_Times")

# A delay is written least:typical:most. An arc has one for a rise and one for a fall.
_TWO_DELAYS = r"\(([-\d.]+):[-\d.]+:([-\d.]+)\) \(([-\d.]+):[-\d.]+:([-\d.]+)\)"
_CELL = re.compile(r'\(CELLTYPE "(\w+)"\)\s*\(INSTANCE (\S*)\)')
_ROUTE = re.compile(rf"\(INTERCONNECT (\S+)/(\S+) (\S+)/(\S+) {_TWO_DELAYS}")
_ARC = re.compile(rf"\(IOPATH (\S+) (\S+) {_TWO_DELAYS}")
_CHECK = re.compile(rf"\(SETUPHOLD \(\w+ (\S+)\) \((\w+) (\S+)\) {_TWO_DELAYS}")


@dataclass(frozen=True)
class RegisterTimes:
    """The vendor's figures for a register, which replace any smaller ones of nextpnr's."""

    clock_to_output_ps: float = 0
    setup_ps: float = -math.inf
    hold_ps: float = -math.inf
    period_ps: float = 0  # what the cell needs between registers of its own


@dataclass(frozen=True)
class Timing:
    """`fmax_hz` has a figure for each clock, that with most registers first. `untimed` is in words."""

    fmax_hz: tuple[float, ...]
    hold_slack_s: float
    untimed: tuple[str, ...]


class _Span(NamedTuple):
    """A delay, or a time of arrival, at its least and its most."""

    least: float
    most: float

    def after(self, other: "_Span") -> "_Span":
        return _Span(self.least + other.least, self.most + other.most)


class _Check(NamedTuple):
    data: Pin
    clock: Pin
    setup: float
    hold: float


class _RoutedDesign:
    """The SDF file as a graph of pins, with the vendor's figures put in."""

    def __init__(self, sdf: str, vendor_times: Mapping[str, RegisterTimes], swaps: Mapping[Pin, str]) -> None:
        self._vendor_times = vendor_times
        self.kinds: dict[str, str] = {}
        self.arcs_into: dict[Pin, list[tuple[Pin, _Span]]] = defaultdict(list)
        self.launches: dict[Pin, tuple[Pin, _Span]] = {}  # for a register's output: its clock pin and delay
        self.checks: set[_Check] = set()
        self.falling: set[Pin] = set()  # the clock pins that act on a falling edge
        inside: dict[_Arc, _Span] = {}
        needs: dict[_Arc, tuple[float, float]] = {}
        _, *parts = _CELL.split(sdf.replace("\\", ""))
        for kind, cell, text in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
            self.kinds[cell] = kind
            for driver, output, user, port, *delays in _ROUTE.findall(text):
                self.arcs_into[user, port].append(((driver, output), _span(delays)))
            inside |= {(cell, port, output): _span(delays) for port, output, *delays in _ARC.findall(text)}
            for port, edge, clock, _, setup, _, hold in _CHECK.findall(text):
                needs[cell, port, clock] = float(setup), float(hold)
                if edge == "negedge":
                    self.falling.add((cell, clock))

        for (cell, port, clock), (setup, hold) in self._as_routed(needs, swaps).items():
            vendor = self.vendor_times((cell, port))
            setup, hold = max(setup, vendor.setup_ps), max(hold, vendor.hold_ps)
            self.checks.add(_Check((cell, port), (cell, clock), setup, hold))
        clock_ports = {(self.kinds[cell], clock) for cell, _, clock in needs}
        for (cell, port, output), delay in self._as_routed(inside, swaps).items():
            if (self.kinds[cell], port) in clock_ports:
                most = max(delay.most, self.vendor_times((cell, output)).clock_to_output_ps)
                self.launches[cell, output] = (cell, port), _Span(delay.least, most)
            else:
                self.arcs_into[cell, output].append(((cell, port), delay))
        self.arcs_into = dict(self.arcs_into)

    def _as_routed(self, times: dict[_Arc, _Times], swaps: Mapping[Pin, str]) -> dict[_Arc, _Times]:
        """Give each swapped input the times that cells of its kind have at the input that it really uses."""
        usual = {(self.kinds[cell], port, other): time for (cell, port, other), time in times.items()}
        return {
            (cell, port, other): usual.get((self.kinds[cell], swaps[cell, port], other), time)
            if (cell, port) in swaps
            else time
            for (cell, port, other), time in times.items()
        }

    def vendor_times(self, pin: Pin) -> RegisterTimes:
        kind, times = self.kinds[pin[0]], self._vendor_times
        return times.get(f"{kind}/{pin[1]}") or times.get(kind) or RegisterTimes()

    def clock_of(self, pin: Pin) -> tuple[Pin, _Span]:
        """Where a clock pin's signal comes from, through routes and buffers, and how late it arrives."""
        delay = _Span(0, 0)
        while len(self.arcs_into.get(pin, ())) == 1:
            pin, step = self.arcs_into[pin][0]
            delay = delay.after(step)
        return pin, delay

    def arrivals(self) -> dict[Pin, dict[tuple[Pin, bool], _Span]]:
        """When each pin settles, for each clock and edge (True if falling) that launches data towards it."""
        sources = {pin: [source for source, _ in arcs] for pin, arcs in self.arcs_into.items()}
        arrivals: dict[Pin, dict[tuple[Pin, bool], _Span]] = defaultdict(dict)
        for output, (clock, delay) in self.launches.items():
            root, late = self.clock_of(clock)
            arrivals[output][root, clock in self.falling] = late.after(delay)
        for pin in TopologicalSorter(sources).static_order():
            for source, delay in self.arcs_into.get(pin, ()):
                for edge, time in arrivals[source].items():
                    new = time.after(delay)
                    old = arrivals[pin].get(edge, new)
                    arrivals[pin][edge] = _Span(min(old.least, new.least), max(old.most, new.most))
        return arrivals

    def cells_without_delays(self) -> Iterator[str]:
        """The cells at which a path would be lost: they have inputs, but no delay to one of their outputs."""
        fed = {cell for cell, _ in self.arcs_into}

        drivers = {
            source for pin, arcs in self.arcs_into.items() for source, _ in arcs if source[0] != pin[0]
        }
        for pin in drivers - self.arcs_into.keys() - self.launches.keys():
            if pin[0] in fed:
                yield pin[0]


def _span(delays: list[str]) -> _Span:
    rise_least, rise_most, fall_least, fall_most = map(float, delays)
    return _Span(min(rise_least, fall_least), max(rise_most, fall_most))


def analyse_timing(
    sdf: str,
    *,
    clocks: int,
    vendor_times: Mapping[str, RegisterTimes],
    swaps: Mapping[Pin, str],
    sources: Collection[str],
) -> Timing:
    """Time every path between registers, and name whatever could not be timed.

    The design should have so many `clocks`, and one synchroniser for each beyond the first. `vendor_times`
    is keyed by a kind of cell, or by KIND/PORT. `swaps` gives the input that the router used in place of
    another. `sources` are the kinds of cell that may have an output with no delay to it: pins, PLLs, and
    look-up tables, which then give a constant.
    """
    design = _RoutedDesign(sdf, vendor_times, swaps)
    try:
        arrivals = design.arrivals()
    except CycleError as error:
        return Timing((), math.inf, (f"a loop of logic through {error.args[1][0][0]}",))

    checks = sorted(check for check in design.checks if arrivals[check.data])
    clock_pins = sorted({check.clock for check in checks} | {clock for clock, _ in design.launches.values()})
    roots = {pin: design.clock_of(pin) for pin in clock_pins}
    known = [root for root, _ in Counter(root for root, _ in roots.values()).most_common(clocks)]
    periods, hold_slack, crossings = dict.fromkeys(known, 0.0), math.inf, set()
    for check in checks:
        root, late = roots[check.clock]
        for (launcher, falling), time in arrivals[check.data].items():
            if root not in known or launcher not in known:
                continue
            if launcher != root:
                crossings.add(check.data[0])
                continue
            needed = time.most + check.setup - late.most
            if falling == (check.clock in design.falling):
                hold_slack = min(hold_slack, time.least - check.hold - late.least)
            else:
                needed *= 2  # from one edge to the other is half a period
            periods[root] = max(periods[root], needed, design.vendor_times(check.data).period_ps)

    def named(cell: str) -> str:
        return f"the {design.kinds[cell]} {cell}"

    lost = {cell for cell in design.cells_without_delays() if design.kinds[cell] not in sources}
    untimed = [f"{named(cell)}, which has no delays" for cell in sorted(lost)]
    untimed += [
        f"{named(cell)}, which is not on the system clock"
        for (cell, _), (root, _) in roots.items()
        if root not in known
    ]
    if len(crossings) >= clocks:
        untimed += [f"{named(cell)}, which takes data from another clock" for cell in sorted(crossings)]
    if not periods or not all(periods.values()):
        untimed.append("a clock on which no path was found")
    return Timing(tuple(1e12 / ps for ps in periods.values() if ps), 1e-12 * hold_slack, tuple(untimed))
