"""What counters and generators share: a connection, a checked identity and an error queue."""

import math
import re
from typing import ClassVar, Self

from instruments.connection import Connection
from instruments.errors import InstrumentError, NoReferenceError, NoReplyError
from instruments.port import SerialSettings

SIMULATED = "SIMULATED"
"""Every emulator has this word in its identity, in place of a serial number."""
REAL_TIME = "REALTIME"
"""An emulator adds this word to its identity when its time is the host's."""
_DEEPEST_ERROR_QUEUE = 100


class Instrument:
    """An open instrument, for use in a `with` block.

    Opening it changes no setting. It gets a device clear, if its link has one, since a query that an earlier
    program left waiting would block every command.

    Parameters
    ----------
    resource
        A VISA address such as `TCPIP::host::5025::SOCKET`, or one
        of the form `GPIB::3::INSTR via PRLGX-TCPIP::host::1234::INTFC` behind a Prologix adapter.
    timeout_s
        How long to wait for a reply beyond the time at which it is due.
    """

    models: ClassVar[str] = ".*"
    """A regular expression for the model, the second field of the `*IDN?` reply."""
    serial: ClassVar[SerialSettings] = SerialSettings()
    """How the port is set up, if the address is a serial port's."""
    _reference_errors: ClassVar[tuple[int, ...]] = ()  # the codes in its error queue that mean "no 10 MHz"

    def __init__(self, resource: str, *, timeout_s: float = 5.0) -> None:
        self.connection = Connection(resource, timeout_s=timeout_s, serial=self.serial)
        try:
            self.identity = self.identify()
        except BaseException:
            self.connection.close()
            raise

    def identify(self) -> str:
        """Ask the instrument what it is, and refuse a model that does not match `models`.

        This hook runs when the instrument is opened. Override it for an instrument that has no `*IDN?`.

        Returns
        -------
        str
            The identity, as `maker,model,serial number,firmware`.

        Raises
        ------
        InstrumentError
            If nothing answers, or another model does.
        """
        try:
            identity, repeated = self.connection.query("*IDN?"), False
        except NoReplyError:  # it may have been starting up, or have held half a command from another program
            try:
                identity, repeated = self.connection.query("*IDN?"), True
            except NoReplyError as error:
                raise NoReplyError(
                    f"{error}: check the address, and that no other program is using it"
                ) from error
        if not re.fullmatch(self.models, _model(identity), re.IGNORECASE):
            raise InstrumentError(
                f"{self.connection.resource} calls itself {identity[:80]!r}, which is no "
                f"{type(self).__name__}: check the model and the address"
            )
        self.connection.fence = ("*IDN?", identity)
        if repeated:  # that may have been a late answer to the first try, with another still to come
            self.connection.spoil()
        return identity

    @property
    def model(self) -> str:
        """The model as the instrument names it, or else the name of the driver's class."""
        return _model(self.identity) or type(self).__name__

    @property
    def simulated(self) -> bool:
        """Whether an emulator answered."""
        return SIMULATED in self.identity

    @property
    def virtual_time(self) -> bool:
        """Whether it is an emulator whose time passes with the readings, and not with the host's clock."""
        return self.simulated and REAL_TIME not in self.identity

    def check_errors(self) -> None:
        """Empty the SCPI error queue. Override this for an instrument that has no `SYST:ERR?`.

        Raises
        ------
        InstrumentError
            If the queue held an error, or the link fails. The message quotes the first three errors.
        """
        self._raise_for(self._errors())

    def _raise_for(self, entries: list[str]) -> None:
        """Raise the errors among entries of the error queue. Only its own codes blame the reference."""
        errors = [entry for entry in entries if self._code(entry)]
        for entry in errors:
            if self._code(entry) in self._reference_errors:
                raise self._no_reference(f" ({entry})")
        if errors:
            raise self._error(f"reports {'; '.join(errors[:3])}")

    def _code(self, entry: str) -> int:
        if not (code := re.match(r"([+-]?\d{1,9})\s*,", entry)):
            raise self.connection.garbled(entry)
        return int(code[1])

    def _errors(self) -> list[str]:
        """Empty the SCPI error queue, and return its entries."""
        errors = []
        for _ in range(_DEEPEST_ERROR_QUEUE):
            if not self._code(entry := self.connection.query("SYST:ERR?")):
                break
            errors.append(entry)
        return errors

    def close(self) -> None:
        """Close the connection. Closing twice is harmless."""
        self.connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self.close()
        except InstrumentError as failure:
            if isinstance(error, InstrumentError) and failure is not error:  # neither may hide the other
                raise InstrumentError(f"{error}; then {failure}") from error
            raise

    def _error(self, what: str) -> InstrumentError:
        return InstrumentError(f"the {self.model} at {self.connection.resource} {what}")

    def _no_reference(self, evidence: str = "") -> NoReferenceError:
        what = f"has no external reference{evidence}: connect 10 MHz to its reference input"
        return NoReferenceError(str(self._error(what)))

    def _confirm(self, name: str, asked: float, got: float, *, step: float = 0.0) -> float:
        """Return a setting as read back, if it is what was asked to within the instrument's `step`."""
        if not math.isclose(asked, got, rel_tol=1e-9, abs_tol=step):
            raise self._error(f"set {name} to {got:.12g} when asked for {asked:.12g}: check its range")
        return got

    def _apply_settings(self, settings: dict[str, str | float], *, step: float = 0.0) -> None:
        """Write SCPI settings in order, then check the error queue and read each of them back."""
        self.connection.write(*(f"{header} {value}" for header, value in settings.items()))
        self.check_errors()
        self._confirm_settings({f"{header}?": value for header, value in settings.items()}, step=step)

    def _confirm_settings(self, expected: dict[str, str | float], *, step: float = 0.0) -> None:
        """Read back each setting, given as its query and the word or number that should answer it."""
        for query, asked in expected.items():
            if not isinstance(asked, str):
                self._confirm(query.replace("?", ""), asked, self.connection.query_number(query), step=step)
            elif not (reply := self.connection.query(query)).upper().startswith(asked):
                raise self._error(f"answers {query} with {reply[:40]!r} after being set to {asked}")


def _model(identity: str) -> str:
    return [*identity.split(","), ""][1].strip()
