"""Keysight 33500B and 33600A.

Every command, the status bits and error 580 are from Keysight's guides to the two series, under each
command's name. The limit of a twentieth of the carrier is from the chapter on PM. The line ends are those of
QCoDeS's `KeysightAgilent_33XXX.py`.
"""

import math
from dataclasses import replace

from instruments.generators.base import Generator, GeneratorLimits, ModulationKind, Square

_UNLOCKED = 32  # in the questionable register
_RESET_S, _LOCKING_S = 5.0, 2.0


class Keysight33500B(Generator):
    models = r"33[56][012][0129][AB]"
    limits = GeneratorLimits(channels=2, max_carrier_hz=20e6, min_modulation_hz=1e-6, max_modulation_hz=1e6)
    _reference_errors = (580,)

    def identify(self) -> str:
        identity = super().identify()
        model = identity.split(",")[1].strip()
        # Two-channel models end in an even digit. The top frequency is that of the model's slowest option.
        fast = model[3] == "2" or model == "33519B"
        most_hz = 50e6 if model[2] == "6" else 30e6 if fast else 20e6
        self.limits = replace(self.limits, channels=2 if model[4] in "02" else 1, max_carrier_hz=most_hz)
        return identity

    def reference_locked(self) -> bool:
        external = self.connection.query("ROSC:SOUR:CURR?").startswith("EXT")
        return external and not int(self.connection.query_number("STAT:QUES:COND?")) & _UNLOCKED

    def apply_reset(self, external_reference: bool) -> None:
        source = "EXT" if external_reference else "INT"
        self.connection.query("*RST;*CLS;*OPC?", wait_s=_RESET_S)
        self.connection.query(f"ROSC:SOUR {source};*OPC?", wait_s=_RESET_S)
        deadline = self.connection.now_s() + min(_LOCKING_S, self.connection.timeout_s)
        while external_reference and not self.reference_locked():  # no manual says that *OPC? waits for lock
            if self.connection.now_s() > deadline:
                self._errors()  # discard them, since `reset` reports the missing reference itself
                return
            self.connection.sleep(0.05)
        self._errors()  # discard the errors from before it locked
        self._send("PHAS:UNL:ERR:STAT ON")
        self._confirm_settings({"ROSC:SOUR?": source})

    def _send(self, *commands: str) -> None:
        self.connection.query(";:".join(commands) + ";*OPC?")
        self.check_errors()

    def _read(self, setting: str) -> float:
        return self.connection.query_number(setting + "?")

    def apply_square(self, channel: int, square: Square) -> Square:
        source, load = f"SOUR{channel}", "INF" if math.isinf(square.load_ohm) else square.load_ohm
        self._send(
            f"OUTP{channel}:LOAD {load}",  # this goes first, since it rescales the levels
            f"{source}:FREQ {square.frequency_hz:.6f}",
            f"{source}:FUNC SQU",
            f"{source}:VOLT MIN",  # keeps the levels in range, and safe, while the offset changes
            f"{source}:VOLT:OFFS {(square.high_v + square.low_v) / 2:.6f}",
            f"{source}:VOLT {square.high_v - square.low_v:.6f}",
        )
        self._confirm_settings({f"{source}:FUNC?": "SQU"})
        middle_v, swing_v = self._read(f"{source}:VOLT:OFFS"), self._read(f"{source}:VOLT")
        load_ohm = self._read(f"OUTP{channel}:LOAD")
        load_ohm = load_ohm if load_ohm < 9e37 else math.inf  # SCPI writes infinity as 9.9e37
        return Square(self.read_frequency(channel), middle_v - swing_v / 2, middle_v + swing_v / 2, load_ohm)

    def read_frequency(self, channel: int) -> float:
        return self._read(f"SOUR{channel}:FREQ")

    def apply_frequency(self, channel: int, frequency_hz: float) -> float:
        self._send(f"SOUR{channel}:FREQ {frequency_hz:.6f}")
        return self.read_frequency(channel)

    def apply_output(self, channel: int, on: bool) -> bool:
        self._send(f"OUTP{channel} {'ON' if on else 'OFF'}")
        return bool(self._read(f"OUTP{channel}"))

    def apply_alignment(self) -> None:
        self._send("PHAS:SYNC")

    def read_phase(self, channel: int) -> float:
        self._send("UNIT:ANGL DEG")
        return self._read(f"SOUR{channel}:PHAS")

    def apply_phase(self, channel: int, phase_deg: float) -> float:
        self._send(f"SOUR{channel}:PHAS {phase_deg:.6f}")
        return self._read(f"SOUR{channel}:PHAS")

    def apply_modulation(
        self, channel: int, kind: ModulationKind, frequency_hz: float, deviation: float
    ) -> tuple[float, float]:
        root = f"SOUR{channel}:{kind.value}"
        self._send(
            f"SOUR{channel}:{'FM' if kind is ModulationKind.PM else 'PM'}:STAT OFF",
            f"{root}:STAT OFF",  # or the old deviation would briefly apply at the new frequency
            f"{root}:SOUR INT",
            f"{root}:INT:FUNC SIN",
            f"{root}:INT:FREQ {frequency_hz:.6f}",
            f"{root}:DEV {deviation:.6f}",
            f"{root}:STAT ON",
        )
        self._confirm_settings({f"{root}:STAT?": 1, f"{root}:SOUR?": "INT", f"{root}:INT:FUNC?": "SIN"})
        return self._read(f"{root}:INT:FREQ"), self._read(f"{root}:DEV")

    def apply_modulation_off(self, channel: int) -> None:
        # The error queue is left alone: an old entry must not make this look as if it had failed.
        states = [f"SOUR{channel}:{kind.value}:STAT" for kind in ModulationKind]
        self.connection.write(*(f"{state} OFF" for state in states))
        self._confirm_settings({f"{state}?": 0 for state in states})
