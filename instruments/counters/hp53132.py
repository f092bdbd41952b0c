"""HP (Agilent) 53132A and 53131A.

The set-up follows openttp (`hp5313xlog.pl`). Pages are those of HP's Programming Guide, as other people's
drivers quote them: 4-92 to 4-94 for the reference, and 5-10 for error +2009.
"""

from dataclasses import replace

from instruments.counters.base import Capabilities, CounterSetup
from instruments.counters.polled import PolledCounter

_INTERNAL_REFERENCE = 512  # in the operation register


class HP53132A(PolledCounter):
    """Sends one `:READ?` for each reading. `:FETC?` would be faster, but can give the same reading twice."""

    models = "5313[12]A"
    # The manual's best is 5 ms a reading; five times that allows for the bus and the status queries.
    capabilities = Capabilities(max_rate_hz=20, resolution_s=300e-12, gap_free=False, rearm_s=0.025)
    _reference_errors = (2009, 2010)  # there is none, and it failed during a measurement

    def identify(self) -> str:
        identity = super().identify()
        answered = HP53131A if "53131" in identity else HP53132A
        self.capabilities = replace(self.capabilities, resolution_s=answered.capabilities.resolution_s)
        return identity

    def configure(self, setup: CounterSetup) -> None:
        # *RST selects immediate arming, so the arming commands, which differ between units, are not needed.
        self.connection.write("*RST;*CLS", ":CONF:TINT (@1),(@2)")
        settings: dict[str, str | float] = {} if setup.external_reference else {":ROSC:SOUR": "INT"}
        for channel in (1, 2):
            front, trigger = f":INP{channel}", f":EVEN{channel}"
            settings |= {f"{front}:IMP": setup.impedance_ohm, f"{front}:COUP": "DC", f"{front}:ATT": 1}
            settings |= {f"{trigger}:LEV": setup.level_v, f"{trigger}:SLOP": "POS"}
        self._apply_settings(settings, step=5e-3)
        if setup.external_reference:
            self.connection.write(":ROSC:SOUR EXT", ":ROSC:EXT:CHEC ONCE")  # the check needs EXT (page 4-93)
            self.check_errors()
            # With EXT, a lost reference would block the next reading. With AUTO the counter reports it.
            self.connection.write(":ROSC:SOUR:AUTO ON", ":ROSC:EXT:CHEC ON")
            self.check_errors()

    def measure(self, wait_s: float) -> float:
        reading, status, entry = self.connection.query_fields(
            ":READ?;:STAT:OPER:COND?;:SYST:ERR?", 3, wait_s=wait_s
        )
        if int(self.connection.number(status)) & _INTERNAL_REFERENCE and self.setup.external_reference:
            raise self._no_reference()
        self._raise_for([entry])
        return self.connection.number(reading)


class HP53131A(HP53132A):
    capabilities = replace(HP53132A.capabilities, resolution_s=750e-12)
