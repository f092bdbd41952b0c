"""How the output should come back from holdover, and how well a record can show that."""

import math
from dataclasses import dataclass

import numpy as np

from hil.bench.dut import Dut
from hil.bench.estimation.scatter import SIGMAS, averaged_edges, build_out_noise_s, passed_noise_s
from hil.common.arrays import Floats

_RESOLVED = 10  # the movement that is looked for is this many times the slack, so it is known to a tenth
_WINDOWS = 4  # a slew lasts this many windows, so that one up to four times as fast still fills a window
_VALIDATION_GATES = 2  # the monitor's gate starts at a compare edge, and one may be lost to the return
_MOST_CYCLES = 0.4  # a core drops whole output cycles from the error, so that must stay under a half
_FASTER = np.geomspace(1, 1e4, 400)  # the multiples of the allowed slope among which the least is sought


@dataclass(frozen=True)
class Recovery:
    """The limits on one recovery.

    Attributes
    ----------
    slack_s
        How far the output may move for other reasons: rounding, noise, and coasting on the holdover frequency
        until the loop has pulled that in.
    coasting_s
        The last of these alone.
    """

    dut: Dut
    slack_s: float
    coasting_s: float

    @classmethod
    def after(cls, dut: Dut, before_s: Floats, held_s: Floats, tau0_s: float) -> "Recovery":
        """Derive them from the time error before the reference was lost, and during holdover."""
        coast_s = coasting_time_s(dut)
        span = max(min(round(coast_s / tau0_s), len(held_s) // 2), 1)
        # The frequency error is largest at the end if the oscillator drifts, and grows on at that rate.
        seen_s = float(abs(held_s[span:] - held_s[:-span]).max())
        coasting_s = seen_s * coast_s / (span * tau0_s) * (1 + 2 * coast_s / (len(held_s) * tau0_s))
        noise_s = math.hypot(math.sqrt(2) * locked_noise_s(dut, before_s), build_out_noise_s(dut, coast_s))
        rounding_s = dut.input_resolution_s + dut.output_resolution_s
        return cls(dut, rounding_s + SIGMAS * noise_s + coasting_s, coasting_s)

    @property
    def ramp(self) -> float:
        """The slope at which the core gives the error back. It is below the limit by the loop's overshoot."""
        rejoin, scales = self.dut.design.config.rejoin, self.dut.design.hardware.scales
        return rejoin.slew * scales.phase_s / self.dut.period_s if rejoin else 0.0

    @property
    def slope(self) -> float:
        """The output's steepest slope: the limit, or a little more if the latency adds to the overshoot."""
        return max(self.dut.recovery_slope, self.ramp * _overshoot(self.dut))

    @property
    def jump_beyond_s(self) -> float:
        table = self.dut.design.settings.holdover
        return (table and table.jump_beyond_s) or math.inf

    def error_s(self, gathered_s: float, longest_s: float) -> float:
        """Choose the size of the error to recover from: the one that was gathered, if that will do.

        It must stand well out of the slack, be slewed in `longest_s` at most, and not make the core jump.
        """
        least_s, most_s = _RESOLVED * self.slack_s, _MOST_CYCLES / float(self.dut.output_hz)
        if self.ramp:
            least_s = _WINDOWS * max(least_s, self.slope / self.dut.bandwidth_hz)
            most_s = min(most_s, self.jump_beyond_s / 2, self.ramp * longest_s)
        return min(max(abs(gathered_s), least_s), most_s)

    def window_s(self, error_s: float) -> float:
        """The time over which the slope is taken."""
        resolving_s = max(_RESOLVED * self.slack_s / self.slope, 1 / self.dut.bandwidth_hz)
        return min(resolving_s, error_s / self.slope / _WINDOWS)

    def tail_s(self) -> float:
        """What is left, once the loop has settled, of its lag behind the slew and the holdover frequency."""
        time_s, _, ramp_s = self.dut.step_response(2 * self.dut.settled_s)
        lag_s = (time_s - ramp_s)[time_s >= self.dut.settled_s]
        # The lag more than halves over this second settling time, so what is left is under twice its change.
        return (self.ramp + self.coasting_s / coasting_time_s(self.dut)) * 2 * float(np.ptp(lag_s))

    def least_slope(self, error_s: float, window_s: float) -> float:
        """The least slope limit with which a device would surely move too far within the window.

        The output follows a slew of slope s that lasts T as `s (R(t) - R(t - T))`, where R is the loop's
        response to a unit ramp. It is infinite if the error is too small for any slope to show.
        """
        dut, overshoot = self.dut, _overshoot(self.dut)
        # The bound has the slack once, and rounding and noise may hide as much again. Coasting adds to a slew
        # or is pulled in, so it hides nothing for long.
        needed_s = self.slope * window_s + 2 * self.slack_s - self.coasting_s
        time_s, _, ramp_s = dut.step_response(window_s + dut.settled_s)
        starts_s = np.linspace(0, 1 / dut.bandwidth_hz, 20)[:, None]
        slopes = _FASTER * needed_s / window_s
        lasting_s = error_s / slopes

        def moved_s(at_s: Floats) -> Floats:
            return slopes * (np.interp(at_s, time_s, ramp_s) - np.interp(at_s - lasting_s, time_s, ramp_s))

        # The overshoot of a slew that is over at once may fall between two readings, so it is not counted on.
        shown_s = np.minimum((moved_s(starts_s + window_s) - moved_s(starts_s)).max(axis=0), error_s)
        return float(overshoot * slopes[shown_s >= needed_s].min(initial=math.inf))


def locked_noise_s(dut: Dut, before_s: Floats) -> float:
    """The rms noise of a reading in lock, rounding apart: as designed, or as measured if that is more."""
    designed = passed_noise_s(dut, dut.settled_s) ** 2 + dut.counter_noise_s**2
    return math.sqrt(
        max(designed, float(np.nanvar(before_s)) - dut.has_nco * dut.output_resolution_s**2 / 12)
    )


def taking_up_s(dut: Dut) -> float:
    """The longest that the core takes to validate a returning reference, and to average its phase."""
    return _VALIDATION_GATES * dut.monitor.gate_s + (averaged_edges(dut) + 4) * dut.period_s


def coasting_time_s(dut: Dut) -> float:
    """The time which, multiplied by the holdover frequency's error, bounds the movement that this causes.

    It is the time to take the reference up, and the loop's largest lag behind a unit step in frequency.
    """
    time_s, _, ramp_s = dut.step_response(dut.settling_s(0.01))
    return taking_up_s(dut) + float(abs(time_s - ramp_s).max())


def _overshoot(dut: Dut) -> float:
    """The peak of the step response."""
    return float(dut.step_response(dut.settling_s(1e-3))[1].max())
