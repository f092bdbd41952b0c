"""Siglent SDG2000X and its relatives.

The commands and their order follow a public driver's notes, which were checked on an SDG2122X with firmware
2.01.01.39R7. What differs on the SDG1000X is from rickmellor/benchctrl (`siglent_sdg1032x/driver.py`), which
was checked on an SDG1032X with firmware 1.01.01.33R1B6.
"""

import math
import re

from instruments.generators.base import Generator, GeneratorLimits, ModulationKind, Square

_RESET_S = 5.0


class SiglentSDG(Generator):
    """The instrument ignores a bad setting and reports no error, so only the read-back shows it.

    Phase steps need its phase-locked mode, in which a change of frequency restarts both channels. So
    `set_frequency` leaves that mode, and the next `step_phase` or `align` returns to it, which may
    itself restart both channels.

    The kind of modulation can be chosen, or asked for, only while modulation is on, and after a reset it is
    100 % AM. That may double the swing, which turns 0 to 3.3 V into -1.65 to 4.95 V. So modulation is
    switched on with the output off, unless this driver has seen that channel come back on as PM.

    It answers `EXT` even with no reference connected, so `reference_locked` cannot tell.
    """

    models = r"SDG[126]\d{3}X.*"
    limits = GeneratorLimits(
        channels=2, max_carrier_hz=25e6, min_modulation_hz=1e-3, max_modulation_hz=1e6, pm_is_peak=False
    )

    def __init__(self, resource: str, *, timeout_s: float = 5.0) -> None:
        self._free_of_am: set[int] = set()  # the channels whose modulation is known not to come on as AM
        self._muted: set[int] = set()  # the outputs that are off only until their modulation is safe
        super().__init__(resource, timeout_s=timeout_s)

    def _errors(self) -> list[str]:
        # The SDG1000X does not answer SYST:ERR?, and only the SDG2000X is known to.
        return super()._errors() if self.model.upper().startswith("SDG2") else []

    def apply_reset(self, external_reference: bool) -> None:
        source = "EXT" if external_reference else "INT"
        self._free_of_am.clear()
        self._muted.clear()
        # A reset takes seconds and selects ±2 V, and no source says that it switches the outputs off first.
        self.connection.write("C1:OUTP OFF", "C2:OUTP OFF", "*RST")
        self.connection.query("*OPC?", wait_s=_RESET_S)
        self._errors()  # discard the errors that other programs left
        self._send(f"ROSC {source}")
        self._confirm_settings({"ROSC?": f"ROSC {source}"})
        self._set_mode("PHASELOCKED")
        for channel in (1, 2):  # doing this now spares the carrier a break at the first modulation
            self._select_pm(channel)
            self.apply_modulation_off(channel)

    def _select_pm(self, channel: int) -> None:
        """Switch PM on with the output off, and find out whether the instrument remembers that choice."""
        header = f"C{channel}:MDWV"
        if self._is_on(channel):
            self._muted.add(channel)
            self._switch(channel, False)
        self._send(f"{header} STATE,ON", f"{header} PM", f"{header} STATE,OFF", f"{header} STATE,ON")
        if "PM" in self._words(header):
            self._free_of_am.add(channel)
        else:
            self._send(f"{header} PM")

    def _unmute(self, channel: int) -> None:
        if channel in self._muted:
            self._switch(channel, True)
            self._muted.discard(channel)

    def _is_on(self, channel: int) -> bool:
        return self._words(f"C{channel}:OUTP")[0] == "ON"

    def _switch(self, channel: int, on: bool) -> None:
        # The error queue is left alone: an old entry must not keep the carrier off.
        self.connection.write(f"C{channel}:OUTP {(state := 'ON' if on else 'OFF')}")
        self.connection.query("*OPC?")
        self._expect(self._words(f"C{channel}:OUTP")[:1], state)

    def _modulated_otherwise(self, channel: int) -> bool:
        """Whether another program has left a modulation on that is neither PM nor FM."""
        words = self._words(f"C{channel}:MDWV")
        return "ON" in words[:2] and not {"PM", "FM"} & set(words)

    def _send(self, *commands: str) -> None:
        self.connection.write(*commands)
        self.connection.query("*OPC?")
        self.check_errors()

    def _words(self, header: str) -> list[str]:
        """The fields of a reply, without its header and without the carrier that a modulation reply adds."""
        reply = self.connection.query(header + "?")
        if not reply.startswith(header + " "):
            raise self.connection.garbled(reply)
        return [word.strip() for word in reply[len(header) :].partition(",CARR")[0].split(",")]

    def _word(self, words: list[str], key: str) -> str:
        if key not in words[:-1]:
            raise self._error(f"does not show {key} in {','.join(words)[:80]!r}, so it cannot be confirmed")
        return words[words.index(key) + 1]

    def _value(self, words: list[str], key: str) -> float:
        return self.connection.number(re.sub(r"(HZ|V|DEG)$", "", self._word(words, key), flags=re.IGNORECASE))

    def _expect(self, words: list[str], *wanted: str) -> None:
        if missing := [word for word in wanted if word not in words]:
            raise self._error(f"shows {','.join(words)[:80]!r} after being set to {missing[0]}")

    def _set_mode(self, mode: str) -> None:
        def current() -> list[str]:
            return [word.replace("-", "") for word in self._words("MODE")]

        if mode not in current():
            self._send(f"MODE {mode}")
            self._expect(current(), mode)

    def apply_square(self, channel: int, square: Square) -> Square:
        wave, load = f"C{channel}:BSWV", "HZ" if math.isinf(square.load_ohm) else "50"
        if self._modulated_otherwise(channel):
            self._free_of_am.discard(channel)
            self.apply_modulation_off(channel)
        self._send(
            f"C{channel}:OUTP LOAD,{load}",
            f"{wave} WVTP,SQUARE,FRQ,{square.frequency_hz:.6f}",
            f"{wave} AMP,0.01",  # keeps the levels in range, and safe, while the offset changes
            f"{wave} OFST,{(square.high_v + square.low_v) / 2:.6f}",
            f"{wave} AMP,{square.high_v - square.low_v:.6f}",
        )
        words, output = self._words(wave), self._words(f"C{channel}:OUTP")
        self._expect(words, "SQUARE")
        middle_v, swing_v = self._value(words, "OFST"), self._value(words, "AMP")
        load_ohm = math.inf if self._word(output, "LOAD") == "HZ" else self._value(output, "LOAD")
        return Square(self._value(words, "FRQ"), middle_v - swing_v / 2, middle_v + swing_v / 2, load_ohm)

    def read_frequency(self, channel: int) -> float:
        return self._value(self._words(f"C{channel}:BSWV"), "FRQ")

    def apply_frequency(self, channel: int, frequency_hz: float) -> float:
        self._set_mode("INDEPENDENT")
        self._send(f"C{channel}:BSWV FRQ,{frequency_hz:.6f}")
        return self.read_frequency(channel)

    def apply_output(self, channel: int, on: bool) -> bool:
        if channel in self._muted:  # a failure may have left it in AM
            self._muted.discard(channel)
            self.apply_modulation_off(channel)
        self._send(f"C{channel}:OUTP {'ON' if on else 'OFF'}")
        return self._is_on(channel)

    def apply_alignment(self) -> None:
        self._set_mode("PHASELOCKED")
        frequency_hz = self.read_frequency(2)  # only a change of frequency is known to restart the phases
        self._send(f"C2:BSWV FRQ,{frequency_hz * 0.999:.6f}", f"C2:BSWV FRQ,{frequency_hz:.6f}")
        self._confirm("the frequency", frequency_hz, self.read_frequency(2))

    def read_phase(self, channel: int) -> float:
        self._set_mode("PHASELOCKED")
        return self._value(self._words(f"C{channel}:BSWV"), "PHSE")

    def apply_phase(self, channel: int, phase_deg: float) -> float:
        self._send(f"C{channel}:BSWV PHSE,{phase_deg:.6f}")
        return self._value(self._words(f"C{channel}:BSWV"), "PHSE")

    def apply_modulation(
        self, channel: int, kind: ModulationKind, frequency_hz: float, deviation: float
    ) -> tuple[float, float]:
        header, name = f"C{channel}:MDWV", kind.value
        settings = ("SRC,INT", "MDSP,SINE", f"FRQ,{frequency_hz:.6f}", f"DEVI,{deviation:.6f}")
        if channel not in self._free_of_am:
            self._select_pm(channel)
        # Modulation is switched on first, since the instrument ignores its settings while it is off.
        self._send(
            f"{header} STATE,ON", f"{header} {name}", *(f"{header} {name},{part}" for part in settings)
        )
        words = self._words(header)
        self._expect(words, "ON", name, "INT", "SINE")
        self._unmute(channel)
        return self._value(words, "FRQ"), self._value(words, "DEVI")

    def apply_modulation_off(self, channel: int) -> None:
        self.connection.write(f"C{channel}:MDWV STATE,OFF")
        self.connection.query("*OPC?")
        self._expect(self._words(f"C{channel}:MDWV")[:2], "STATE", "OFF")
        self._unmute(channel)
