"""HP 53132A and 53131A."""

import math
import re
import struct

from instruments.emulators.base import Answer, Later, Transport
from instruments.emulators.counter import NO_RESULT, ScpiCounterEmulator
from instruments.emulators.scpi import Call, Number, ScpiError, block, choose


class HP53132Emulator(ScpiCounterEmulator):
    """Time interval, one result at a time. Without edges a query blocks until a device clear."""

    model, noise_s, step_s = "53132A", 300e-12, 100e-12
    rearm_s = 0.025  # it includes the delays of the bus and the host, which take no emulated time
    transports = (Transport.PROLOGIX, Transport.SOCKET)
    reversible = False
    queue_depth = 30
    identity_ends_message = True

    def _power_up(self) -> None:
        self.identity = f"HEWLETT-PACKARD,{self.model},{{}},4613"
        self.clock.held = True
        self._was_external = False
        self._macro = "INIT"
        self._define_trigger("[SENSe:]EVENt#", Number(-5.125, 5.125, 5e-3))
        self.setting("INPut#:ATTenuation", "attenuation", Number(1, 10, 1, only_ends=True), 1)
        self.setting("FORMat[:DATA]", "format", ("ASCii", "REAL"), "ASC")
        self.setting("INITiate:CONTinuous", "continuous", bool, False, then=self._restart)
        self._define_function()
        for edge, name, default in (("PTRansition", "rising", 32_767), ("NTRansition", "falling", 0)):
            self.setting(f"STATus:OPERation:{edge}", name, Number(0, 65_535, 1), default, kept=True)
        root = "[SENSe:]ROSCillator:"
        self.setting(root + "SOURce", "reference", ("INTernal", "EXTernal"), "AUTO")
        self.action(root + "SOURce?", lambda: "INT" if self._on_internal_reference() else "EXT")
        self.command(root + "SOURce:AUTO", self._choose_automatically)
        self.action(root + "SOURce:AUTO?", lambda: str(int(self.get("reference") == "AUTO")))
        self.command(root + "EXTernal:CHECk", self._check_reference)
        early, late = ("STARt", "STOP"), ("ESTART:LAYer2", "ESTOP:LAYer2")
        for layer in early * self._quirks.old_arming + late * (self.model == "53132A"):
            self.setting(f"[SENSe:]TINTerval:ARM:{layer}:SOURce", layer, ("IMMediate",), "IMM")
        for switch in ("DISPlay:ENABle", "DIAGnostic:CALibration:INTerpolator:AUTO"):
            self.setting(switch, switch, bool, True)
        for switch in ("CALCulate[1]:MATH:STATe", "CALCulate2:LIMit:STATe", "CALCulate3:AVERage:STATe"):
            self.setting(switch, switch, bool, False)
        self.setting("HCOPy:CONTinuous", "prints", bool, False)
        self.command("*DDT", self._define_macro)
        self.action("[SENSe:]DATA?", self._result)

    def real(self, value: float) -> str:
        return f"{value:+.5E}"

    def observe(self) -> None:
        automatic = self.get("reference") == "AUTO"
        if automatic and self._was_external and not self.reference_present:
            self.report(2010)
        self._was_external = automatic and self.reference_present

    def trigger(self) -> str:
        return self._macro

    def _define_macro(self, call: Call) -> None:
        if not (found := re.fullmatch(r"#1\d(.*)|#0(.*)", call.only())):
            raise ScpiError(-104)
        self._macro = found[1] or found[2] or ""

    def _choose_automatically(self, call: Call) -> None:
        current = "INT" if self._on_internal_reference() else "EXT"
        self.put("reference", "AUTO" if self.parse(call.only(), bool) else current)

    def _check_reference(self, call: Call) -> None:
        if choose(call.only(), ("ONCE", "ON", "OFF")) != "ONCE":
            return
        if self.get("reference") != "EXT":  # Programming Guide, page 4-93; the error's code is a guess
            raise ScpiError(-221)
        if not self.reference_present:
            raise ScpiError(2009)

    def _restart(self, channel: int) -> None:
        self._abort()
        if self.get("continuous"):
            self._initiate()

    def _run_length(self) -> float:
        return math.inf if self.get("continuous") else 1

    def _fetch(self) -> Answer | Later:
        if not self._left and not self._count:
            self.report(-230)
            return self._result()
        if self._left == math.inf and not self.clock.follows_host:
            self._erase()  # force a new reading, since only readings move emulated time on
        return Later(lambda: self._demand(1), self._result)

    def _result(self) -> Answer:
        value = float(self._peek()["value"][-1]) if self._count else NO_RESULT
        if self.get("format") == "REAL":
            return block(struct.pack(">d", value))
        digits = math.floor(math.log10(abs(value))) + 10 if value else 0  # down to the 100 ps place
        return f"{value:+.{2 if value == NO_RESULT else min(max(digits, 0), 14)}E}"


class HP53131Emulator(HP53132Emulator):
    model, noise_s, step_s = "53131A", 750e-12, 500e-12
