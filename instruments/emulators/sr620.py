"""Stanford Research Systems SR620."""

import re
import struct
from collections.abc import Iterator

import numpy as np

from instruments.emulators.base import Answer, Later, MessageEmulator, Transport
from instruments.emulators.clock import PS_PER_S, Clock, Pace, SignalSource
from instruments.emulators.meter import CounterQuirks, Meter

_BUFFER = 256
_OUTPUT_OVERFLOW, _BAD_VALUE, _BAD_COMMAND, _POWER_ON = 4, 16, 32, 128
_NO_CLOCK = 2
_DUMP_UNIT_S = 1 / (90e6 * 2**20)
_STATISTICS = ("XAVG", "XJIT", "XMAX", "XMIN")
_SIZES = [digit * 10**power for power in range(6) for digit in (1, 2, 5)] + [10**6]
_TIME, _FREQUENCY, _PERIOD = 0, 3, 4
_PLUS_TIME = 1
_GATES_S = {2: 0.0, 3: 0.01, 4: 0.1, 5: 1.0}  # by arming mode; the first is a single period
# Each setting's values, the default first. Other modes, sources and kinds of arming are not emulated.
_SETTINGS = {
    "MODE": (_TIME, _FREQUENCY, _PERIOD), "SRCE": (0,), "ARMM": (_PLUS_TIME, *_GATES_S), "AUTM": (1, 0),
    "CLCK": (0, 1), "CLKF": (0, 1), "GENA": (1, 0), "EXPD": (0,), "JTTR": (0, 1), "LOCL": (0, 1, 2),
    "SIZE": (10, *_SIZES),
}  # fmt: skip
_MASKS = ("*ESE", "*SRE", "TENA", "EREN")  # they enable service requests, which no emulated link carries
_INPUT_SETTINGS = {"TERM": (1, 0), "TCPL": (0, 1), "TMOD": (0, 1), "TSLP": (0, 1), "LEVL": (0,)}


def _index(numbers: list[float], count: int) -> int:
    [number] = numbers
    if number not in range(count):
        raise ValueError(number)
    return int(number)


class SR620Emulator(MessageEmulator):
    """Time from A to B with +time arming, and the frequency or period of A over a gate.

    Arming that does not suit the mode is accepted, and acts as +time or as a gate of one period. Without
    edges, a wait holds up all later commands.
    """

    transports = (Transport.SERIAL, Transport.PROLOGIX, Transport.SOCKET)
    gpib_address = 16
    line_end = re.compile(rb"[\r\n]")

    def __init__(
        self, clock: Clock, source: SignalSource, *, seed: int = 0, quirks: CounterQuirks | None = None
    ) -> None:
        super().__init__(clock)
        clock.held = True
        self._quirks = quirks or CounterQuirks()
        # The dead time includes the delays of the serial line and the host, which take no emulated time.
        self._meter = Meter(clock, source, seed, self._quirks, noise_s=25e-12, step_s=4e-12, rearm_s=0.05)
        self._ending = b"\r\n"
        self._status = {"*ESR": _POWER_ON, "ERRS": 0, "STAT": 0}
        self._masks = dict.fromkeys(_MASKS, 0)
        self._reset()
        clock.followers.append(self._take)

    def execute(self, message: str) -> Iterator[Answer | Later]:
        self._dump_left = 0  # any command ends a dump
        if len(message) > _BUFFER:
            return
        for command in filter(None, re.sub(r"\s", "", message.upper()).split(";")):
            name, query, rest = command[:4], command[4:5] == "?", command[4:].removeprefix("?")
            self._status["ERRS"] |= _NO_CLOCK * (self._values["CLCK"] == 1 and not self.reference_present)
            try:
                numbers = [float(part) for part in rest.split(",")] if rest else []
                yield self._query(name, numbers) if query else self._set(name, numbers)
            except KeyError:
                self._status["*ESR"] |= _BAD_COMMAND
            except (ValueError, OverflowError):
                self._status["*ESR"] |= _BAD_VALUE

    def frame(self, answers: list[bytes], transport: Transport) -> bytes:
        if len(line := b";".join(answers)) > _BUFFER:
            self._status["*ESR"] |= _OUTPUT_OVERFLOW
            return b""
        return line + (b"\n" if transport is Transport.PROLOGIX else self._ending)

    def talk(self) -> bytes:
        """The next point of a binary dump, which is measured only now."""
        if not self._dump_left:
            return b""
        self._meter.arm()
        points = self._meter.take(1)["value"]
        self._dump_left -= len(points)
        return b"".join(struct.pack("<q", round(point / _DUMP_UNIT_S)) for point in points)

    def device_clear(self) -> None:
        self._left = self._dump_left = 0

    def _reset(self) -> None:
        self._values: dict[str, float] = {name: values[0] for name, values in _SETTINGS.items()}
        self._values |= {
            f"{name}{i}": values[0] for name, values in _INPUT_SETTINGS.items() for i in range(3)
        }
        self._samples = [np.zeros(1)]
        self._left = self._dump_left = 0
        self._offset_s = 0.0

    def _query(self, name: str, numbers: list[float]) -> Answer | Later:
        if name in self._status:
            mask = 1 << _index(numbers, 8) if numbers else 255
            status, self._status[name] = self._status[name] & mask, self._status[name] & ~mask
            return str(int(status > 0) if numbers else status)
        if name == "MEAS":
            statistic = _STATISTICS[_index(numbers, 4)]
            self._start()
            return Later(self._finished, lambda: self._statistic(statistic))
        if name in _STATISTICS:
            return self._statistic(name)
        if name in self._masks:
            return str(self._masks[name])
        if name == "STUP":
            return self._set_up()
        if name == "*IDN":
            return f"StanfordResearchSystems,SR620,{self._mark},1.48"
        if name == "*OPC":
            return Later(self._finished, lambda: "1")
        key, _ = self._address(name, numbers)
        return f"{self._values[key]:.2f}" if name == "LEVL" else f"{self._values[key]:.0f}"

    def _set(self, name: str, numbers: list[float]) -> Later | None:
        match name:
            case "*RST":
                self._reset()
            case "*CLS":
                self._status = dict.fromkeys(self._status, 0)
            case "*WAI":
                if not self._left and self._values["AUTM"]:
                    self._start()
                return Later(self._finished)
            case "STRT" | "*TRG":
                self._start()
            case "STOP":
                self._left = 0
            case "ENDT":
                self._ending = bytes(map(int, numbers)) or b"\r\n"
            case "DREL":
                self._offset_s = float(np.concatenate(self._samples).mean()) if numbers == [1] else 0.0
            case _ if name in self._masks:
                self._masks[name] = _index(numbers, 256)
            case "BDMP":
                [count] = numbers
                self._dump_left = max(int(count), 0)
            case _:
                key, [value] = self._address(name, numbers)
                if not (abs(value) <= 5 if name == "LEVL" else value in (_SETTINGS | _INPUT_SETTINGS)[name]):
                    raise ValueError(value)
                self._values[key] = round(value, 2)
        return None

    def _set_up(self) -> str:
        """The first eight fields of the reply to `STUP?`. Those that sr620py does not read are zero."""
        mode, source, arming, size, allan, external, five_mhz = (
            int(self._values[name]) for name in ("MODE", "SRCE", "ARMM", "SIZE", "JTTR", "CLCK", "CLKF")
        )
        flags = allan << 5 | external << 6 | five_mhz << 7
        return f"{mode},{source},{arming},0,{_SIZES.index(size)},0,0,{flags}"

    def _address(self, name: str, numbers: list[float]) -> tuple[str, list[float]]:
        """The key of a setting, and the numbers after the one that names an input."""
        if name in _SETTINGS:
            return name, numbers
        if name not in _INPUT_SETTINGS:
            raise KeyError(name)
        return f"{name}{_index(numbers[:1], 3)}", numbers[1:]

    def _start(self) -> None:
        self._left, self._taking = int(self._values["SIZE"]), list[np.ndarray]()
        self._meter.arm()

    def _take(self, until_ps: int | None) -> None:
        if self._left:
            self._meter.free_running = not (self._values["CLCK"] and self.reference_present)
            while self._left and len(samples := self._sample(until_ps)):
                self._taking.append(samples)
                self._left -= len(samples)
                self._samples = self._samples if self._left else self._taking

    def _sample(self, until_ps: int | None) -> np.ndarray:
        if self._values["MODE"] == _TIME:
            return self._meter.take(self._left, until_ps)["value"]
        gate_ps = round(_GATES_S.get(int(self._values["ARMM"]), 0) * PS_PER_S)
        frequencies_hz = self._meter.frequency(max(gate_ps, 1), until_ps)["value"]
        return frequencies_hz if self._values["MODE"] == _FREQUENCY else 1 / frequencies_hz

    def _finished(self) -> bool:
        if self.clock.pace is not Pace.REAL_TIME:
            self._take(None)
        return not self._left

    def _statistic(self, name: str) -> str:
        samples = np.concatenate(self._samples) - self._offset_s * self._quirks.offset_alters_data
        jitter = 0.0
        if len(samples) > 1:  # the root of the Allan variance, or the standard deviation
            jitter = (
                np.sqrt(np.mean(np.diff(samples) ** 2) / 2) if self._values["JTTR"] else samples.std(ddof=1)
            )
        value = {"XAVG": samples.mean(), "XJIT": jitter, "XMAX": samples.max(), "XMIN": samples.min()}[name]
        return f"{value:.{self._quirks.digits - 1}E}"
