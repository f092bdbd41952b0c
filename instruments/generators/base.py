"""The generator interface, and the guard that switches modulation off when a program ends."""

import atexit
import itertools
import math
import signal
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from typing import TypeVar

from instruments.errors import InstrumentError, LinkError
from instruments.instrument import Instrument

_Result = TypeVar("_Result")
_COARSEST_DEG = 1.0  # the manuals give no resolution for phase, so this much rounding is accepted
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
_open_generators: set["Generator"] = set()
# Each hook, and the name by which a driver written for the first release overrides or calls it.
_HOOK_ALIASES = {
    "apply_reset": "_reset", "apply_square": "_set_square", "apply_output": "_set_output",
    "read_frequency": "_frequency", "apply_frequency": "_set_frequency",
    "read_phase": "_phase", "apply_phase": "_set_phase", "apply_alignment": "_align",
    "apply_modulation": "_modulate", "apply_modulation_off": "_modulation_off",
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class GeneratorLimits:
    """What a generator can do through its driver. Experiments plan from this.

    Parameters
    ----------
    channels
        How many outputs it has. Experiments need two.
    max_carrier_hz
        The highest frequency of a square wave.
    min_modulation_hz
        The lowest modulating frequency.
    max_modulation_hz
        The highest modulating frequency, whatever the carrier.
    max_modulation_ratio
        The highest modulating frequency, as a fraction of the carrier.
    max_pm_deg
        The largest peak PM deviation.
    pm_step_deg
        The smallest PM deviation, and the step that it is probably rounded to.
    max_fm_ratio
        The largest peak FM deviation, as a fraction of the carrier.
    pm_is_peak
        False if the maker leaves open whether PM deviation is peak or peak to peak.
    """

    channels: int
    max_carrier_hz: float
    min_modulation_hz: float
    max_modulation_hz: float
    max_modulation_ratio: float = 0.05
    max_pm_deg: float = 360.0
    pm_step_deg: float = 0.1
    max_fm_ratio: float = 0.5
    pm_is_peak: bool = True

    def max_amplitude_s(self, carrier_hz: float, frequency_hz: float) -> float:
        """Find the largest sinusoidal jitter that the generator can make, by PM or by FM.

        An FM deviation of Δf at a modulating frequency f swings the phase by Δf / (2π f) cycles.

        Parameters
        ----------
        carrier_hz
            The frequency of the square wave.
        frequency_hz
            The modulating frequency.

        Returns
        -------
        float
            The peak time deviation, in seconds.
        """
        fm_hz = min(self.max_fm_ratio * carrier_hz, self.max_carrier_hz - carrier_hz)
        return max(self.max_pm_deg / 360, fm_hz / (math.tau * frequency_hz)) / carrier_hz


@dataclass(frozen=True)
class Square:
    """The settings of a square wave.

    Parameters
    ----------
    frequency_hz
        The carrier frequency.
    low_v
        The low level across the load.
    high_v
        The high level across the load.
    load_ohm
        The load for which the levels are stated: 50, or `math.inf` for a high impedance.
    """

    frequency_hz: float
    low_v: float
    high_v: float
    load_ohm: float


class ModulationKind(Enum):
    """Phase modulation (`PM`) or frequency modulation (`FM`). The values are those names."""

    PM = "PM"
    FM = "FM"


@dataclass(frozen=True)
class Modulation:
    """Sinusoidal modulation as the generator has set it.

    Attributes
    ----------
    kind
        Whether it is PM or FM.
    frequency_hz
        The modulating frequency, as read back.
    deviation
        The peak deviation, as read back: degrees for PM, hertz for FM.
    amplitude_s
        The peak time deviation of the edges that this gives.
    """

    kind: ModulationKind
    frequency_hz: float
    deviation: float
    amplitude_s: float


class Generator(Instrument, ABC):
    """A function generator, and the base class for one of your own. Use it in a `with` block.

    Every setter returns once the instrument has applied it, and gives the value that it read back. Any
    change of frequency or modulation may make that channel's phase jump, and the modulating wave starts at
    an unknown phase.

    Modulation that was switched on here is switched off by `close`, on leaving the `with` block, and when
    Python exits. The carriers stay on. While a generator is open, SIGTERM and SIGHUP raise `SystemExit`, so
    that the program's own `finally` blocks can put other settings back too.

    Drivers define `models`, `limits` and the hooks, whose names begin with `apply_` or `read_`. Scripts
    call the setters and not the hooks. A hook gets values that are within `limits`, waits until the
    instrument has acted, and returns what it reads back. All but `apply_phase` are called again after a
    lost link, so they must be safe to repeat.

    Parameters
    ----------
    resource
        A VISA address such as `TCPIP::host::5025::SOCKET`, or one
        of the form `GPIB::3::INSTR via PRLGX-TCPIP::host::1234::INTFC` behind a Prologix adapter.
    timeout_s
        How long to wait for a reply beyond the time at which it is due.

    Attributes
    ----------
    limits
        What this generator can do.
    connection
        The link to the instrument. A driver's hooks use its `write`, `query` and `query_number`.
    identity
        The instrument's reply to `*IDN?`.

    Raises
    ------
    InstrumentError
        If the address is malformed, nothing answers, or the model that answers does not match `models`.
    """

    limits: GeneratorLimits

    def __init_subclass__(cls, **options: object) -> None:
        """Make each hook answer to both of its names, whichever of them a driver defines."""
        super().__init_subclass__(**options)
        for base, names in itertools.product(cls.__mro__, _HOOK_ALIASES.items()):
            for defined, other in itertools.permutations(names):
                if defined in vars(base) and other not in vars(base):
                    setattr(base, other, vars(base)[defined])

    def __init__(self, resource: str, *, timeout_s: float = 5.0) -> None:
        super().__init__(resource, timeout_s=timeout_s)
        self._modulated: set[int] = set()
        _open_generators.add(self)
        atexit.unregister(_close_all)
        atexit.register(_close_all)  # the last handler registered runs first, before pyvisa closes its ports
        _swap_handlers(signal.SIG_DFL, _exit)

    def reset(self, *, external_reference: bool = True) -> None:
        """Go to the factory settings, with the outputs off, and select the timebase.

        Parameters
        ----------
        external_reference
            Whether to lock to 10 MHz at the reference input. If False, it uses its own timebase.

        Raises
        ------
        InstrumentError
            If the generator can tell that the reference is missing, reports an error, or the link fails
            twice.
        """
        self._retry(lambda: self.apply_reset(external_reference))
        if external_reference and self.reference_locked() is False:
            raise self._no_reference()

    def reference_locked(self) -> bool | None:
        """Ask whether the generator is locked to an external reference. Override this if yours can tell.

        Returns
        -------
        bool or None
            None if it cannot tell, as a Siglent cannot.
        """
        return None

    def set_square(
        self, channel: int, frequency_hz: float, *, low_v: float = 0.0, high_v: float = 3.3,
        load_ohm: float = math.inf,
    ) -> Square:  # fmt: skip
        """Make a channel a square wave. This does not switch the output on.

        Parameters
        ----------
        channel
            The output, counted from 1.
        frequency_hz
            The carrier frequency, up to `limits.max_carrier_hz`.
        low_v
            The low level across the load.
        high_v
            The high level. Both levels must be within ±5 V across 50 Ω, or ±10 V across a high impedance.
        load_ohm
            The load at the end of the cable: 50, or `math.inf` for a high impedance.

        Returns
        -------
        Square
            The settings as read back.

        Raises
        ------
        InstrumentError
            If the channel or a value is out of range, the instrument refuses it or reads back another, or
            the link fails twice.
        """
        self._check_carrier(channel, frequency_hz)
        if load_ohm not in (50, math.inf):
            raise self._error(f"cannot be set for a load of {load_ohm:g} ohm: use 50 or infinity")
        reach_v = 5 if load_ohm == 50 else 10
        if not -reach_v <= low_v < high_v <= reach_v:
            raise self._error(
                f"cannot swing from {low_v:g} V to {high_v:g} V: use rising levels within ±{reach_v} V"
            )
        asked = Square(float(frequency_hz), float(low_v), float(high_v), float(load_ohm))
        got = self._retry(lambda: self.apply_square(channel, asked))
        self._confirm("the frequency", frequency_hz, got.frequency_hz, step=1e-6)
        self._confirm("the low level", low_v, got.low_v, step=0.01)
        self._confirm("the high level", high_v, got.high_v, step=0.01)
        self._confirm("the load", load_ohm, got.load_ohm)
        return got

    def frequency(self, channel: int) -> float:
        """Read a channel's carrier frequency from the instrument.

        Parameters
        ----------
        channel
            The output, counted from 1.

        Returns
        -------
        float
            The frequency in hertz.

        Raises
        ------
        InstrumentError
            If there is no such channel, or the link fails twice.
        """
        self._check_channel(channel)
        return self._retry(lambda: self.read_frequency(channel))

    def set_frequency(self, channel: int, frequency_hz: float) -> float:
        """Change a channel's carrier frequency.

        Parameters
        ----------
        channel
            The output, counted from 1.
        frequency_hz
            From 1 µHz to `limits.max_carrier_hz`.

        Returns
        -------
        float
            The frequency in hertz, as read back.

        Raises
        ------
        InstrumentError
            If the channel or a value is out of range, the instrument refuses it or reads back another, or
            the link fails twice.
        """
        self._check_carrier(channel, frequency_hz)
        got_hz = self._retry(lambda: self.apply_frequency(channel, float(frequency_hz)))
        return self._confirm("the frequency", frequency_hz, got_hz, step=1e-6)

    def set_output(self, channel: int, on: bool) -> bool:
        """Switch an output on or off. Its phase runs on while it is off.

        Parameters
        ----------
        channel
            The output, counted from 1.
        on
            True to switch it on.

        Returns
        -------
        bool
            Whether it is on.

        Raises
        ------
        InstrumentError
            If there is no such channel, the output does not switch, or the link fails twice.
        """
        self._check_channel(channel)
        if self._retry(lambda: self.apply_output(channel, on)) != bool(on):
            raise self._error(f"did not switch output {channel} {'on' if on else 'off'}: check its load")
        return bool(on)

    def align(self) -> None:
        """Restart all channels' phases together. The edges jump, so never do this during a capture.

        Raises
        ------
        InstrumentError
            If the driver has no `apply_alignment`, the instrument reports an error, or the link fails
            twice.
        """
        self._retry(self.apply_alignment)

    def step_phase(self, channel: int, step_deg: float) -> float:
        """Step the carrier's phase. Steps add up without limit.

        Parameters
        ----------
        channel
            The output, counted from 1.
        step_deg
            From -180 to 180. Positive should mean earlier edges, but no manual promises it, so measure the
            step.

        Returns
        -------
        float
            The step in degrees, as read back.

        Raises
        ------
        InstrumentError
            If the channel or the step is out of range, the step made is over a degree off, or the link
            fails. The step is never sent twice.
        """
        self._check_channel(channel)
        self._check_range("a phase step", step_deg, -180, 180, "degrees")
        before_deg = self._retry(lambda: self.read_phase(channel))
        after_deg = self.apply_phase(channel, round(before_deg + step_deg, 9) % 360)
        made_deg = step_deg + (after_deg - before_deg - step_deg + 180) % 360 - 180
        return self._confirm("the phase step", step_deg, made_deg, step=_COARSEST_DEG)

    def modulate(self, channel: int, *, frequency_hz: float, amplitude_s: float) -> Modulation:
        """Add sinusoidal jitter: by PM up to `limits.max_pm_deg`, and by FM beyond.

        Parameters
        ----------
        channel
            The output, counted from 1.
        frequency_hz
            The frequency of the jitter, within the range that `limits` gives.
        amplitude_s
            Its peak time deviation, from one PM step up to `limits.max_amplitude_s`.

        Returns
        -------
        Modulation
            What was set, which may be rounded.

        Raises
        ------
        InstrumentError
            If the channel or a value is out of range, the instrument refuses it or reads back another, or
            the link fails twice.
        """
        carrier_hz = self._carrier_for(channel, frequency_hz)
        cycles = amplitude_s * carrier_hz
        if cycles * 360 <= self.limits.max_pm_deg:
            return self.set_pm(channel, frequency_hz=frequency_hz, deviation_deg=cycles * 360)
        most_s = self.limits.max_amplitude_s(carrier_hz, frequency_hz)
        self._check_range(f"jitter at {frequency_hz:g} Hz", amplitude_s, 0, most_s, "s")
        return self.set_fm(channel, frequency_hz=frequency_hz, deviation_hz=cycles * math.tau * frequency_hz)

    def set_pm(self, channel: int, *, frequency_hz: float, deviation_deg: float) -> Modulation:
        """Switch on sinusoidal phase modulation, in place of any other.

        Parameters
        ----------
        channel
            The output, counted from 1.
        frequency_hz
            The modulating frequency, within the range that `limits` gives.
        deviation_deg
            The peak deviation, from `limits.pm_step_deg` to `limits.max_pm_deg`.

        Returns
        -------
        Modulation
            What was set, which may be rounded.

        Raises
        ------
        InstrumentError
            If the channel or a value is out of range, the instrument refuses it or reads back another, or
            the link fails twice.
        """
        carrier_hz, limits = self._carrier_for(channel, frequency_hz), self.limits
        self._check_range("a PM deviation", deviation_deg, limits.pm_step_deg, limits.max_pm_deg, "degrees")
        got_hz, got_deg = self._switch_on(channel, ModulationKind.PM, frequency_hz, deviation_deg)
        self._confirm(
            "the PM deviation", deviation_deg, got_deg, step=min(_COARSEST_DEG, 0.9 * deviation_deg)
        )
        return Modulation(ModulationKind.PM, got_hz, got_deg, got_deg / 360 / carrier_hz)

    def set_fm(self, channel: int, *, frequency_hz: float, deviation_hz: float) -> Modulation:
        """Switch on sinusoidal frequency modulation, in place of any other.

        Parameters
        ----------
        channel
            The output, counted from 1.
        frequency_hz
            The modulating frequency, within the range that `limits` gives.
        deviation_hz
            The peak deviation. It may be up to `limits.max_fm_ratio` of the carrier, and must not take the
            carrier above `limits.max_carrier_hz`.

        Returns
        -------
        Modulation
            What was set, which may be rounded.

        Raises
        ------
        InstrumentError
            If the channel or a value is out of range, the instrument refuses it or reads back another, or
            the link fails twice.
        """
        carrier_hz, limits = self._carrier_for(channel, frequency_hz), self.limits
        most_hz = min(limits.max_fm_ratio * carrier_hz, limits.max_carrier_hz - carrier_hz)
        self._check_range("an FM deviation", deviation_hz, 1e-6, most_hz, "Hz")
        got_hz, swing_hz = self._switch_on(channel, ModulationKind.FM, frequency_hz, deviation_hz)
        self._confirm("the FM deviation", deviation_hz, swing_hz, step=0.05 * deviation_hz)
        return Modulation(ModulationKind.FM, got_hz, swing_hz, swing_hz / (math.tau * got_hz) / carrier_hz)

    def modulation_off(self, channel: int) -> None:
        """Switch a channel's modulation off, and leave the plain carrier.

        Parameters
        ----------
        channel
            The output, counted from 1.

        Raises
        ------
        InstrumentError
            If there is no such channel, the modulation stays on, or the link fails twice.
        """
        self._check_channel(channel)
        self._retry(lambda: self.apply_modulation_off(channel))
        self._modulated.discard(channel)

    def close(self) -> None:
        """Switch off the modulation that was switched on here, and close the connection.

        Raises
        ------
        InstrumentError
            If the modulation could not be confirmed as off. The connection is closed all the same.
        """
        try:
            for channel in sorted(self._modulated):
                self.modulation_off(channel)
        except InstrumentError as error:
            raise self._error(f"may still be modulating, so switch that off by hand: {error}") from error
        finally:
            self._modulated.clear()
            _open_generators.discard(self)
            if not _open_generators:
                _swap_handlers(_exit, signal.SIG_DFL)
            super().close()

    # A driver provides these hooks.

    @abstractmethod
    def apply_reset(self, external_reference: bool) -> None:
        """Hook for `reset`: go to the factory settings, with the outputs off, and select the timebase.

        Parameters
        ----------
        external_reference
            Whether to use the 10 MHz reference input.
        """

    @abstractmethod
    def apply_square(self, channel: int, square: Square) -> Square:
        """Hook for `set_square`: set the shape, the frequency, the load and the levels.

        The output may be on, so send the settings in an order that never exceeds the levels asked for.

        Parameters
        ----------
        channel
            The output, counted from 1.
        square
            The settings to make.

        Returns
        -------
        Square
            The settings as read back.
        """

    @abstractmethod
    def read_frequency(self, channel: int) -> float:
        """Hook for `frequency`: ask for the carrier frequency.

        Parameters
        ----------
        channel
            The output, counted from 1.

        Returns
        -------
        float
            The frequency in hertz.
        """

    @abstractmethod
    def apply_frequency(self, channel: int, frequency_hz: float) -> float:
        """Hook for `set_frequency`: change the carrier frequency, without disturbing the other channel.

        Parameters
        ----------
        channel
            The output, counted from 1.
        frequency_hz
            The new frequency.

        Returns
        -------
        float
            The frequency in hertz, as read back.
        """

    @abstractmethod
    def apply_output(self, channel: int, on: bool) -> bool:
        """Hook for `set_output`: switch an output on or off.

        Parameters
        ----------
        channel
            The output, counted from 1.
        on
            True to switch it on.

        Returns
        -------
        bool
            Whether it reads back as on.
        """

    def apply_alignment(self) -> None:
        """Optional hook for `align`: restart all channels' phases together. No experiment needs it.

        Raises
        ------
        InstrumentError
            Unless a driver overrides it.
        """
        raise self._error("cannot align its channels: give its driver an apply_alignment method")

    @abstractmethod
    def read_phase(self, channel: int) -> float:
        """Hook for `step_phase`: ask for the carrier's phase setting.

        Parameters
        ----------
        channel
            The output, counted from 1.

        Returns
        -------
        float
            The setting in degrees.
        """

    @abstractmethod
    def apply_phase(self, channel: int, phase_deg: float) -> float:
        """Hook for `step_phase`: change the phase setting, and so move the running carrier.

        Parameters
        ----------
        channel
            The output, counted from 1.
        phase_deg
            The new setting, from 0 to 360.

        Returns
        -------
        float
            The setting in degrees, as read back.
        """

    @abstractmethod
    def apply_modulation(
        self, channel: int, kind: ModulationKind, frequency_hz: float, deviation: float
    ) -> tuple[float, float]:
        """Hook for `set_pm` and `set_fm`: modulate with the internal sine, and in no other way.

        Parameters
        ----------
        channel
            The output, counted from 1.
        kind
            PM or FM.
        frequency_hz
            The modulating frequency.
        deviation
            The peak deviation: degrees for PM, hertz for FM.

        Returns
        -------
        tuple[float, float]
            The modulating frequency and the deviation, as read back.
        """

    @abstractmethod
    def apply_modulation_off(self, channel: int) -> None:
        """Hook for `modulation_off` and `close`: switch both PM and FM off.

        Parameters
        ----------
        channel
            The output, counted from 1.
        """

    def _switch_on(
        self, channel: int, kind: ModulationKind, frequency_hz: float, deviation: float
    ) -> tuple[float, float]:
        self._modulated.add(channel)  # beforehand, as the command may act even if its reply is lost
        got = self._retry(lambda: self.apply_modulation(channel, kind, float(frequency_hz), float(deviation)))
        self._confirm("the modulating frequency", frequency_hz, got[0], step=0.05 * frequency_hz)
        return got

    def _retry(self, action: Callable[[], _Result]) -> _Result:
        """Do something that is safe to repeat, on a new connection if the first one fails."""
        try:
            return action()
        except LinkError:
            return action()

    def _carrier_for(self, channel: int, frequency_hz: float) -> float:
        """The carrier frequency, if it can be modulated at `frequency_hz`."""
        carrier_hz, limits = self.frequency(channel), self.limits
        most_hz = min(limits.max_modulation_hz, limits.max_modulation_ratio * carrier_hz)
        self._check_range("a modulating frequency", frequency_hz, limits.min_modulation_hz, most_hz, "Hz")
        return carrier_hz

    def _check_channel(self, channel: int) -> None:
        if channel not in range(1, self.limits.channels + 1):
            raise self._error(f"has no channel {channel}: it has {self.limits.channels}")

    def _check_carrier(self, channel: int, frequency_hz: float) -> None:
        self._check_channel(channel)
        self._check_range("a square wave", frequency_hz, 1e-6, self.limits.max_carrier_hz, "Hz")

    def _check_range(self, name: str, value: float, least: float, most: float, unit: str) -> None:
        slack = 1e-12  # a limit that was converted between units is still within the limit
        if not least - slack * abs(least) <= value <= most + slack * abs(most):
            raise self._error(f"cannot make {name} of {value:g} {unit}: its range is {least:g} to {most:g}")


def _swap_handlers(old: object, new: object) -> None:
    """Replace the handler `old` of the signals that end a program. A program's own handler is left alone."""
    with suppress(ValueError):  # only the main thread may set handlers
        for number in _SIGNALS:
            if signal.getsignal(number) is old:
                signal.signal(number, new)  # type: ignore[arg-type]


def _exit(number: int, frame: object) -> None:
    raise SystemExit(128 + number)


def _close_all() -> None:
    """Close the generators that are still open when the program ends."""
    for generator in list(_open_generators):
        try:
            generator.close()
        except InstrumentError as error:
            print(error, file=sys.stderr)
