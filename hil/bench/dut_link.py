"""The live side of the DUT: what the host can ask of it and tell it while the bench runs."""

from dataclasses import dataclass

import numpy as np

from hil.bench.board import NOT_FOLLOWING, Board, Mode
from hil.bench.dut import Dut
from hil.bench.errors import DutError
from hil.bench.timer import IntervalTimer
from hil.common.units import with_unit
from rtl import Status

OFFSET_SLOTS = 64
"""About how many slots `DutLink.offset_ppm` takes."""
_TAKEN_ABOVE = 0.6  # of the reference's frequency; the frequency monitor's tolerance is at most a quarter


@dataclass
class DutLink:
    """Controls and watches the DUT, as far as it has registers.

    Every method works with every DUT. An external PLL has no registers, so commands to it do nothing, and
    a wait for it lasts as long as its design says.

    Attributes
    ----------
    dut
        What is expected of the device.
    timer
        The counter by which time is told.
    """

    dut: Dut
    timer: IntervalTimer

    @property
    def settings(self) -> dict[str, str]:
        """What a capture's header says about the device."""
        return {}

    @property
    def muted_s(self) -> float:
        """How long the output pin may be silent after `prepare`, since a PLL may mute it until lock."""
        return self.dut.locking_s

    @property
    def would_slew(self) -> bool:
        """Whether it is following the first reference, and would slew slowly after a jump in its phase."""
        return False

    def prepare(self) -> None:
        """Let the loop follow the first reference, and switch the bypass on in case the output is muted."""

    def keep_to_first_reference(self) -> None:
        """Prefer the first reference, if the start signal is fast enough to be taken for the second.

        At any slower rate the device's own priority is left as it is.
        """

    def set_bypass(self, on: bool) -> None:
        """Choose what the output pin carries.

        Parameters
        ----------
        on
            True for the selected reference, and false for the loop's output.
        """

    def status(self) -> Status:
        """Read the status.

        Returns
        -------
        Status
            The bits as of the last update. An external PLL shows none.
        """
        return Status(0)

    def await_status(self, wanted: Status, unwanted: Status, limit_s: float) -> bool:
        """Wait for a status.

        Parameters
        ----------
        wanted, unwanted
            The bits that must be set, and those that must be clear.
        limit_s
            How long to wait at most. With zero, the status is read once.

        Returns
        -------
        bool
            False if the time ran out. With an external PLL there is nothing to wait for, so it is true.
        """
        return True

    def await_lock(self) -> None:
        """Wait until the loop is locked to the first reference, and leave its output on the pin.

        Raises
        ------
        DutError
            If a board has not locked within `Dut.lock_limit_s`.
        """
        self.timer.wait(self.dut.locking_s)

    def relock(self) -> None:
        """Wait for lock after the reference's phase may have jumped, and do not wait for a slew back.

        Raises
        ------
        DutError
            If a board has not locked within `Dut.lock_limit_s`.
        """
        self.await_lock()

    def await_following(self) -> None:
        """Give the DUT time to accept the reference again, after the generator's phase may have jumped."""
        self.timer.wait(4 * self.dut.monitor.gate_s + 4 * self.dut.period_s)

    def offset_ppm(self) -> float:
        """Measure the oscillator's frequency error, while the loop is locked.

        Returns
        -------
        float
            The negative of the loop's mean correction; zero where that cannot be read.
        """
        return 0.0


@dataclass
class BoardLink(DutLink):
    """The link to a pllbench core, through its board's registers."""

    board: Board

    @property
    def settings(self) -> dict[str, str]:
        return {"identity": f"{self.board.identity():08x}", "revision": str(self.board.revision())}

    @property
    def muted_s(self) -> float:
        return 0.0

    @property
    def would_slew(self) -> bool:
        return bool(self.dut.recovery_slope) and not self.status() & NOT_FOLLOWING

    def prepare(self) -> None:
        self.board.set_mode(Mode.AUTOMATIC)
        self.keep_to_first_reference()
        self.set_bypass(True)

    def keep_to_first_reference(self) -> None:
        if self.dut.reference_inputs == 2 and self.timer.rate_hz > self.dut.reference_hz * _TAKEN_ABOVE:
            self.board.prefer(1)

    def set_bypass(self, on: bool) -> None:
        self.board.set_bypass(on)

    def status(self) -> Status:
        return self.board.status()

    def await_status(self, wanted: Status, unwanted: Status, limit_s: float) -> bool:
        waited_s = 0.0
        while (self.status() & (wanted | unwanted)) != wanted:
            if waited_s >= limit_s:
                return False
            step_s = max(self.dut.dwell_s / 4, waited_s / 8, float(1 / self.timer.rate_hz))
            self.timer.wait(step_s)
            waited_s += step_s
        return True

    def await_lock(self) -> None:
        self.timer.wait(4 * self.dut.period_s)  # until the next update, the status may be stale
        if not self.await_status(Status.LOCKED, NOT_FOLLOWING, limit_s := self.dut.lock_limit_s):
            raise DutError(f"No lock within {with_unit(limit_s, 's')}: {self._why_unlocked()}")
        self.set_bypass(False)

    def relock(self) -> None:
        self.await_following()
        self.timer.wait(2 * self.dut.dwell_s)  # the lock detector takes this long to notice
        if self.dut.recovery_slope and not self.status() & Status.LOCKED:
            self.board.set_mode(Mode.FREE_RUN)  # after this the NCO jumps into line, as at power-up
            self.timer.wait(4 * self.dut.period_s)
            self.board.set_mode(Mode.AUTOMATIC)
        self.await_lock()

    def await_following(self) -> None:
        dut = self.dut
        self.timer.wait(2 * dut.monitor.gate_s + 4 * dut.period_s)
        slewing_s = min(0.2 / float(dut.reference_hz) / dut.frequency_limit, dut.lock_limit_s)
        self.await_status(Status(0), NOT_FOLLOWING | Status.SATURATED, 3 * dut.monitor.gate_s + slewing_s)

    def offset_ppm(self) -> float:
        corrections_ppm = []
        for index in range(OFFSET_SLOTS // 2):  # uneven waits keep a periodic ripple out of the mean
            self.timer.wait((1 + index % 3) / float(self.timer.rate_hz))
            corrections_ppm.append(self.board.correction_ppm())
        offset_ppm = -float(np.mean(corrections_ppm))
        # A correction beyond the tuning range means that the board holds another design, with other units.
        return offset_ppm if abs(offset_ppm) <= 1e6 * self.dut.frequency_limit else 0.0

    def _why_unlocked(self) -> str:
        status = self.status()
        if status & NOT_FOLLOWING:
            return (
                "the board finds no valid reference. Check the cable from channel 1, its level and frequency."
            )
        if status & Status.SATURATED:
            return (
                "saturation: the oscillator cannot be tuned to the reference. Check its frequency and range."
            )
        if self.dut.recovery_slope:
            return "it may be slewing back to a reference whose phase has moved. Load the bitstream again."
        return f"the phase error is {with_unit(self.board.phase_error_s(), 's')}. Check the [lock] threshold."
