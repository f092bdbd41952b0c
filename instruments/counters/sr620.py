"""Stanford Research Systems SR620.

The syntax, the timing and the status bytes follow SRS's manual for the SR620. The settings' codes are those
of three public drivers: Jim Garlick's gpib-utils, PaulDeStefano/comSR620 and teddematteo/sr620py. The serial
settings are comSR620's.
"""

import math

from instruments.counters.base import Capabilities, CounterSetup
from instruments.counters.polled import PolledCounter
from instruments.port import SerialSettings

_ERROR_BITS = {4: "an output overflow", 16: "a bad value", 32: "a bad command"}  # in *ESR?
_NO_CLOCK, _OVERFLOW = 2, 128  # in ERRS?


class SR620(PolledCounter):
    """One query for each reading, in +time mode. The binary dump is faster, but hides its gaps."""

    models = "SR620"
    serial = SerialSettings(baud=9600, stop_bits=2)
    # A query and its reply take about 45 ms at 9600 baud.
    capabilities = Capabilities(max_rate_hz=10, resolution_s=25e-12, gap_free=False, rearm_s=0.05)

    def identify(self) -> str:
        if self.connection.is_serial:
            self.connection.write("ENDT")  # another program may have changed how replies end
        return super().identify()

    def configure(self, setup: CounterSetup) -> None:
        # A setting's key is its command and its input, or an empty string if it is not an input's.
        common = {"MODE": 0, "SRCE": 0, "ARMM": 1, "SIZE": 1, "AUTM": 0, "CLKF": 0}
        settings: dict[tuple[str, str], float] = {(name, ""): value for name, value in common.items()}
        settings["CLCK", ""] = int(setup.external_reference)
        high_impedance = int(setup.impedance_ohm > 50)
        front = {"TERM": high_impedance, "TCPL": 0, "TMOD": 0, "TSLP": 0, "LEVL": setup.level_v}
        settings |= {(name, channel): value for channel in "12" for name, value in front.items()}
        self.connection.write("*RST;*CLS")
        for (name, channel), value in settings.items():  # one line each, since its input buffer is small
            command = f"{name} {channel},{value:g}" if channel else f"{name} {value:g}"
            got = self.connection.query_number(f"{command};{name}? {channel}".strip())
            self._confirm(f"{name} {channel}".strip(), value, got, step=0.01)
        self.connection.write("DREL 0")
        self.check_errors()
        self.connection.query("ERRS?")  # reading the byte clears the errors from before the set-up
        self._check_clock(self.connection.query("ERRS?"))

    def check_errors(self) -> None:
        """Read and clear the event status byte, and raise what it held. There is no error queue."""
        status = int(self.connection.query_number("*ESR?"))
        if errors := [text for bit, text in _ERROR_BITS.items() if status & bit]:
            raise self._error(f"reports {' and '.join(errors)}")

    def measure(self, wait_s: float) -> float:
        reading, status = self.connection.query_fields("MEAS?0;ERRS?", 2, wait_s=wait_s)
        return math.nan if self._check_clock(status) & _OVERFLOW else self.connection.number(reading)

    def _check_clock(self, reply: str) -> int:
        if (status := int(self.connection.number(reply))) & _NO_CLOCK:
            raise self._no_reference()
        return status
