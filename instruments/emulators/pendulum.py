"""Pendulum CNT-91 and CNT-90, and the Tektronix FCA3100 and FCA3000 that take the same commands."""

import math
import re
import struct

import numpy as np

from instruments.emulators.base import Answer, Later, Transport
from instruments.emulators.clock import PS_PER_S
from instruments.emulators.counter import ScpiCounterEmulator
from instruments.emulators.meter import READING, Taken
from instruments.emulators.scpi import Call, Number, ScpiError, block, whole

_TIMED_OUT = 1024
_MOST_FETCHED = 10_000


class CNT91Emulator(ScpiCounterEmulator):
    """Time interval between A and B, and frequency on A, in native mode: singly, in arrays or averaged."""

    maker, model = "PENDULUM", "CNT-91"
    noise_s, rearm_s = 50e-12, 8e-6
    memory = 3_500_000
    streams = True
    """Whether it can be read while it runs."""
    transports = (Transport.PROLOGIX, Transport.SOCKET)
    gpib_address = 10
    gives_up_queries = True
    plus = ""

    def _power_up(self) -> None:
        self.identity = f"{self.maker}, {self.model}, {{}}, V1.14 28 Jun 2006"
        self.clock.held = not self.streams
        self._single_rearm_ps = self._meter.rearm_ps
        self._fetched: list[Taken] = []  # kept only for a run that fits the memory
        self._pointer = 0  # the next of those to repeat, when a client fetches past the end
        self._overwrites = self._failed = False
        self._origin_ps = int(np.random.default_rng(self._seed).integers(10**15))
        self._define_trigger("INPut#", Number(-5, 5, 2.5e-3))
        self.setting("[SENSe:]ROSCillator:SOURce", "reference", ("INTernal", "EXTernal", "AUTO"), "AUTO")
        self.setting("[SENSe:]ACQuisition:APERture", "gate", Number(2e-8, 1000), 0.01)
        self.setting("[SENSe:]TINTerval:AUTO", "smart", bool, False)
        self.setting("SYSTem:LANGuage", "language", ("NATive",), "NAT")
        self.setting("SYSTem:TOUT", "times out", bool, False)
        self.setting("SYSTem:TOUT:TIME", "timeout", Number(0.01, 1000), 0.1)
        self.setting("TRIGger:SOURce", "pacing", ("IMMediate", "TIMer"), "IMM")
        self.setting("TRIGger:TIMer", "timer", Number(2e-6, 500), 0.02)
        self.setting("TRIGger:COUNt", "triggers", Number(1, 2**24 - 1, 1), 1)
        self.setting("ARM:COUNt", "arms", Number(1, 2**31 - 1, 1, infinite=self.streams), 1)
        self.setting("ARM:SOURce", "arming", ("IMMediate",), "IMM")
        self.setting("ARM:SLOPe", "arming slope", ("POSitive", "NEGative"), "POS")
        self.setting("INITiate:CONTinuous", "continuous", bool, False)
        self.setting("FORMat[:DATA]", "format", ("ASCii", "REAL", "PACKed"), "ASC")
        self.setting("FORMat:BORDer", "order", ("NORMal", "SWAPped"), "NORM")
        self.setting("FORMat:TINFormation", "stamps", bool, False)
        self.setting("FORMat:SMAX", "most", Number(4, _MOST_FETCHED, 1), _MOST_FETCHED, kept=True)
        self.setting("CALibration:INTerpolator:AUTO", "calibrates", bool, True)
        self.setting("DISPlay:ENABle", "display", bool, True)
        self._define_function()
        self.setting("CALCulate:AVERage:STATe", "statistics", bool, False)
        self.setting("CALCulate:AVERage:COUNt", "statistics count", Number(2, 2e9, 1), 100)
        self.action("CALCulate:AVERage:ALL?", self._statistics)
        self.command("CONFigure:ARRay:TINTerval", lambda call: self._configure_array(call, "TINT"))
        self.command("CONFigure:ARRay:FREQuency[:BTBack]", lambda call: self._configure_array(call, "FREQ"))
        self.action("FETCh:SCALar?", self._fetch)
        self.command("FETCh:ARRay?", self._fetch_array)
        self.command("READ:ARRay?", self._read_array)

    def storage_fault(self) -> None:
        """Abort the run, as the counter does when it cannot keep up."""
        with self.clock.lock:
            self._abort()
            self.report(-321)

    def real(self, value: float) -> str:
        return f"{min(value, 9.9e37):+.11E}"

    def _configure(self, call: Call) -> None:
        super()._configure(call)
        for name, value in {"triggers": 1, "arms": 1, "pacing": "IMM", "statistics": False}.items():
            self.put(name, value)
        for channel in (1, 2):
            self.put("impedance", 1e6, channel)
            self.put("coupling", "DC", channel)

    def _configure_array(self, call: Call, function: str) -> None:
        size = whole(re.sub(r"[()]", "", "".join(call.parameters[:1])), 1, 2**24 - 1)
        if function == "FREQ" and call.parameters[1:] not in ([], ["(@1)"]):
            raise ScpiError(-224)
        self._configure(Call(1, call.parameters[1:] if function == "TINT" else []))
        self.put("function", function)
        self.put("triggers", size)

    def _measures_frequency(self) -> bool:
        return True

    def _run_length(self) -> float:
        total = self.get("triggers") * self.get("arms")
        if self.get("statistics") and (total := self.get("statistics count")) > self.memory:
            raise ScpiError(-221)  # the emulator keeps every sample, which the real counter need not
        self._overwrites = total > self.memory
        pacing_s = max(self.get("timer") * (self.get("pacing") == "TIM"), 50e-6 * self._overwrites)
        self._meter.pacing_ps = max(round(pacing_s * PS_PER_S), 1)
        self._meter.timeout_ps = round(self.get("timeout") * PS_PER_S) if self.get("times out") else None
        return total if self.streams else min(total, self.memory)

    def _erase(self) -> None:
        super()._erase()
        self._fetched, self._pointer, self._failed = [], 0, False

    def _take(self, count: int, until_ps: int | None) -> Taken:
        if self.get("function") == "FREQ":
            return self._meter.frequency(round(self.get("gate") * PS_PER_S), until_ps)
        readings = self._meter.take(count, until_ps)
        if np.isnan(readings["value"]).any():  # a timeout fails the whole block
            self._abort()
            self._erase()
            self._failed = True
            self._questionable |= _TIMED_OUT
            return readings[:0]
        return readings

    def _fetch(self) -> Answer | Later:
        return self._fetch_array(Call(1, ["1"]))

    def _statistics(self) -> str:
        """The mean, standard deviation, least and greatest. Clients expect a last, empty field."""
        values = np.concatenate([*self._fetched, self._peek()])["value"]
        if not self.get("statistics") or len(values) < 2:
            raise ScpiError(-230)
        return "".join(f"{x:+.13E}," for x in (values.mean(), values.std(ddof=1), values.min(), values.max()))

    def _read_array(self, call: Call) -> Answer | Later:
        self._abort()
        self._initiate()
        return self._fetch_array(call)

    def _fetch_array(self, call: Call) -> Answer | Later:
        if not (self._left or self._count or self._fetched or self._failed):
            self.report(-230)
            return self._no_result()
        if self.streams and call.only() in ("MAX", "MAXIMUM"):
            return self._encode(self._next(min(self._count, int(self.get("most")))))
        count = whole(call.only(), -_MOST_FETCHED, _MOST_FETCHED)
        if count < 0:
            return Later(
                self.finished, lambda: self._encode(np.concatenate([*self._fetched, self._peek()])[count:])
            )

        def ready() -> bool:
            return (self._demand(count) or not self._left) if self.streams else self.finished()

        return Later(ready, lambda: self._exactly(count))

    def _next(self, count: int) -> Taken:
        readings = self._remove(count)
        if len(readings) and not self._overwrites:
            self._fetched.append(readings)
        return readings

    def _exactly(self, count: int) -> Answer:
        if self._failed:
            return self._no_result()
        if count > self._count and (self._overwrites or not self._quirks.wraps_past_end):
            self.report(-224)
            return None
        readings = self._next(count)
        if (short := count - len(readings)) and self._fetched:
            again = np.concatenate(self._fetched).take(np.arange(short) + self._pointer, mode="wrap")
            readings, self._pointer = np.concatenate([readings, again]), self._pointer + short
        return self._encode(readings)

    def _no_result(self) -> bytes:
        return b"" if self.get("format") == "ASC" else block(struct.pack(self._order + "d", math.nan))

    @property
    def _order(self) -> str:
        return "<" if self.get("order") == "SWAP" else ">"

    def _encode(self, readings: Taken) -> bytes:
        readings = readings.copy()
        readings["stamp_ps"] += self._origin_ps
        if self.get("format") == "PACK":
            packed = readings.astype(READING.newbyteorder(self._order))  # type: ignore[arg-type]
            return block((packed if self.get("stamps") else packed["value"]).tobytes())
        columns = [readings["value"], readings["stamp_ps"] / PS_PER_S][: 1 + self.get("stamps")]
        numbers = np.column_stack(columns).ravel().tolist()
        if self.get("format") == "ASC":
            return ",".join(f"{number:+.13E}" for number in numbers).encode()
        return b",".join(block(struct.pack(self._order + "d", number)) for number in numbers) or b"#10"


class CNT90Emulator(CNT91Emulator):
    # The dead time includes the delays of the bus and the host, which take no emulated time.
    model, noise_s, rearm_s = "CNT-90", 100e-12, 0.01
    memory = 750_000
    streams = False

    def _run_length(self) -> float:
        total = super()._run_length()
        block_rearm_ps = round(CNT91Emulator.rearm_s * PS_PER_S)  # within a block the host takes no part
        self._meter.rearm_ps = self._single_rearm_ps if total == 1 else block_rearm_ps
        return total


class FCA3100Emulator(CNT91Emulator):
    maker, model = "TEKTRONIX", "FCA3100"


class FCA3000Emulator(CNT90Emulator):
    maker, model = "TEKTRONIX", "FCA3000"
