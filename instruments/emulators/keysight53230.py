"""Keysight 53230A and 53220A."""

import math

import numpy as np

from instruments.emulators.base import Answer, Later
from instruments.emulators.clock import PS_PER_S
from instruments.emulators.counter import NO_RESULT, ScpiCounterEmulator
from instruments.emulators.meter import Taken
from instruments.emulators.scpi import Call, Number, ScpiError, block, choose, whole

_TIMED_OUT, _NO_REFERENCE, _OVERFLOW = 4, 1024, 16384
_THRESHOLD_REACHED, _ERROR_QUEUED = 4096, 8192


class Keysight53230Emulator(ScpiCounterEmulator):
    """Two-channel time interval with immediate triggers. Other functions are refused."""

    model, noise_s, rearm_s = "53230A", 20e-12, 1 / 90e3
    memory = 1_000_000

    def _power_up(self) -> None:
        maker = "Keysight" if self._quirks.says_keysight else "Agilent"
        self.identity = f"{maker} Technologies,{self.model},{{}},02.05-1519.666-1.19-4.15"
        self._define_trigger("INPut#", Number(-5.125, 5.125, 2.5e-3))
        self.setting("INPut#:RANGe", "range", Number(5, 50, only_ends=True), 5)
        self.setting("INPut#:PROBe", "probe", Number(1, 10, 1, only_ends=True), 1)
        self.setting("INPut#:FILTer[:LPASs][:STATe]", "filter", bool, False)
        self.setting("INPut#:NREJect", "noise rejection", bool, False)
        self.setting("TRIGger:SLOPe", "trigger slope", ("POSitive", "NEGative"), "NEG")
        self.setting("TRIGger:SOURce", "trigger", ("IMMediate",), "IMM")
        self.setting("[SENSe:]TINTerval:GATE:SOURce", "gate", ("IMMediate",), "IMM")
        self.setting("TRIGger:COUNt", "triggers", Number(1, 1e6, 1), 1)
        self.setting("SAMPle:COUNt", "samples", Number(1, 1e6, 1), 1)
        timeout = Number(0.01, 2000, 1e-3, infinite=True)
        self.setting("SYSTem:TIMeout", "timeout", timeout, math.inf, kept=True)
        self.setting("FORMat:BORDer", "order", ("NORMal", "SWAPped"), "NORM")
        self.setting("FORMat[:DATA]", "format", ("ASCii", "REAL"), "ASC")
        self.command("FORMat[:DATA]", self._set_format)
        self.action("FORMat[:DATA]?", lambda: "REAL,64" if self.get("format") == "REAL" else "ASC,15")
        self.setting("DISPlay[:WINDow][:STATe]", "display", bool, True)
        self.setting("DATA:POINts:EVENt:THReshold", "threshold", Number(1, 1e6, 1), 1)
        root = "[SENSe:]ROSCillator:"
        self.setting(
            root + "SOURce", "reference", ("INTernal", "EXTernal"), "INT",
            then=lambda _: self.put("automatic", False), kept=True,
        )  # fmt: skip
        self.setting(root + "SOURce:AUTO", "automatic", bool, True, kept=True)
        self.setting(root + "EXTernal:FREQuency", "reference frequency", Number(1e6, 10e6), 10e6, kept=True)
        self.command(root + "EXTernal:CHECk", self._check_reference)
        self.action("SYSTem:LOCK:RELease", lambda: None)
        self.command("R?", self._remove_any)
        self.command("DATA:REMove?", self._remove_exactly)
        if self._quirks.counts_points:
            self.action("DATA:POINts?", lambda: self.integer(self._count))

    def real(self, value: float) -> str:
        text = f"{min(value, NO_RESULT if value < math.inf else 9.9e37):+.14E}"
        return f"{text[:-2]}0{text[-2:]}"

    def observe(self) -> None:
        if not self._on_internal_reference() and not self.reference_present:
            self._questionable |= _NO_REFERENCE

    def _on_internal_reference(self) -> bool:
        return not self.reference_present if self.get("automatic") else self.get("reference") == "INT"

    def _operation(self) -> int:
        enough = self._count >= self.get("threshold")
        return super()._operation() | _THRESHOLD_REACHED * enough | _ERROR_QUEUED * bool(self.errors)

    def _check_reference(self, call: Call) -> None:
        choose(call.only(), ("ONCE",))
        if self.get("automatic") or self.get("reference") != "EXT":  # page 360; the error's code is a guess
            raise ScpiError(-221)
        if not self.reference_present:
            raise ScpiError(2009)

    def _set_format(self, call: Call) -> None:
        kind = choose("".join(call.parameters[:1]), ("ASCii", "REAL"))
        if call.parameters[1:] not in ([], ["64" if kind == "REAL" else "15"]):
            raise ScpiError(-224)
        self.put("format", kind)

    def _configure(self, call: Call) -> None:
        super()._configure(call)
        self.put("triggers", 1)
        self.put("samples", 1)

    def _run_length(self) -> float:
        return int(self.get("triggers") * self.get("samples"))

    def _take(self, count: int, until_ps: int | None) -> Taken:
        timeout_s = self.get("timeout")
        self._meter.timeout_ps = round(timeout_s * PS_PER_S) if timeout_s < math.inf else None
        readings = self._meter.take(count, until_ps)
        self._questionable |= _TIMED_OUT * bool(np.isnan(readings["value"]).any())
        return readings

    def finished(self) -> bool:
        return self._left <= 100 * self.memory and super().finished()  # a longer run counts as endless

    def _overflowed(self) -> None:
        self._questionable |= _OVERFLOW  # the real counter queues no error for this either

    def _encode(self, readings: Taken) -> bytes:
        values = np.nan_to_num(readings["value"], nan=NO_RESULT)
        if self.get("format") == "REAL":
            return values.astype("<f8" if self.get("order") == "SWAP" else ">f8").tobytes()
        return ",".join(map(self.real, values.tolist())).encode()

    def _fetch(self) -> Later:
        if not self._left and not self._count:
            raise ScpiError(-230)
        return Later(
            self.finished, lambda: b"#0" * (self.get("format") == "REAL") + self._encode(self._peek())
        )

    def _remove_any(self, call: Call) -> bytes:
        """Answer `R?`. Without a count it takes no new readings, so a host can fetch just those waiting."""
        count = whole(call.only(), 1, self.memory) if call.parameters else self.memory
        if not self._left and not self._count:
            raise ScpiError(-230)  # the query gets no reply
        if call.parameters:
            self._offer(count)
        return block(self._encode(self._remove(count)))

    def _remove_exactly(self, call: Call) -> Answer | Later:
        if call.parameters[1:] not in ([], ["WAIT"]):
            raise ScpiError(-224)
        count = whole("".join(call.parameters[:1]), 1, self.memory)
        if not call.parameters[1:] and not self._demand(count):
            raise ScpiError(-222)

        def answer() -> bytes:
            data = self._encode(self._remove(count))
            return block(data) if self.get("format") == "REAL" else data

        return Later(lambda: self._demand(count), answer)


class Keysight53220Emulator(Keysight53230Emulator):
    model, noise_s = "53220A", 100e-12
