"""The generator interface."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import TypeVar

from instruments.errors import InstrumentError, LinkError
from instruments.generators import shutdown
from instruments.instrument import Instrument

_Result = TypeVar("_Result")
_COARSEST_DEG = 1.0  # resolutions are undocumented, so rounding is accepted and the result returned
# Each hook, and the name by which a driver written for the first release overrides or calls it.
_HOOK_ALIASES = {
    "apply_reset": "_reset", "apply_square": "_set_square", "apply_output": "_set_output",
    "read_frequency": "_frequency", "apply_frequency": "_set_frequency",
    "read_phase": "_phase", "apply_phase": "_set_phase", "apply_alignment": "_align",
    "apply_modulation": "_modulate", "apply_modulation_off": "_modulation_off",
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class GeneratorLimits:
    """What a generator can do through its driver. Experiments plan from this."""

    channels: int
    max_carrier_hz: float
    """For a square wave."""
    min_modulation_hz: float
    max_modulation_hz: float
    max_modulation_ratio: float = 0.05
    """The modulating frequency must stay below this fraction of the carrier."""
    max_pm_deg: float = 360.0
    pm_step_deg: float = 0.1
    """The smallest PM deviation, and the step that it is probably rounded to."""
    max_fm_ratio: float = 0.5
    """The largest FM deviation, as a fraction of the carrier."""
    pm_is_peak: bool = True
    """False if the maker leaves open whether PM deviation is peak or peak to peak."""

    def max_amplitude_s(self, carrier_hz: float, frequency_hz: float) -> float:
        """The largest peak jitter at a modulating frequency, by PM or FM."""
        fm_hz = min(self.max_fm_ratio * carrier_hz, self.max_carrier_hz - carrier_hz)
        return max(self.max_pm_deg / 360, fm_hz / (math.tau * frequency_hz)) / carrier_hz


@dataclass(frozen=True)
class Square:
    """A square carrier as the generator has set it."""

    frequency_hz: float
    low_v: float
    high_v: float
    load_ohm: float


class ModulationKind(Enum):
    PM = "PM"
    FM = "FM"


@dataclass(frozen=True)
class Modulation:
    """Sinusoidal modulation as the generator has set it."""

    kind: ModulationKind
    frequency_hz: float
    deviation: float
    """Peak: degrees for PM, hertz for FM."""
    amplitude_s: float
    """The peak time deviation that this gives."""


class Generator(Instrument, ABC):
    """A function generator, with channels numbered from 1.

    Every setter returns once the instrument has applied it, and gives the value that it read back.
    Any change of frequency or modulation may make that channel's phase jump, and the modulating
    wave starts at an unknown phase.

    Modulation that was switched on here is switched off by `close`, on leaving the `with` block,
    and when Python exits. The carriers stay on. While a generator is open, SIGTERM and SIGHUP raise
    `SystemExit`, so that the program's own `finally` blocks can put other settings back too.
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
        shutdown.guard(self)

    def reset(self, *, external_reference: bool = True) -> None:
        """Go to the factory settings, with the outputs off, and select the timebase."""
        self._retry(lambda: self.apply_reset(external_reference))
        if external_reference and self.reference_locked() is False:
            raise self._error("has no external reference: connect 10 MHz to its reference input")

    def reference_locked(self) -> bool | None:
        """Whether it is locked to an external reference now, or None if it cannot tell."""
        return None

    def set_square(
        self, channel: int, frequency_hz: float, *, low_v: float = 0.0, high_v: float = 3.3,
        load_ohm: float = math.inf,
    ) -> Square:  # fmt: skip
        """Make a channel a square wave with these levels across `load_ohm`, 50 or infinite.

        It does not switch the output on.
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
        """The carrier frequency, as it is set now."""
        self._check_channel(channel)
        return self._retry(lambda: self.read_frequency(channel))

    def set_frequency(self, channel: int, frequency_hz: float) -> float:
        """Change the carrier frequency."""
        self._check_carrier(channel, frequency_hz)
        got_hz = self._retry(lambda: self.apply_frequency(channel, float(frequency_hz)))
        return self._confirm("the frequency", frequency_hz, got_hz, step=1e-6)

    def set_output(self, channel: int, on: bool) -> bool:
        """Switch an output on or off. Its phase runs on while it is off."""
        self._check_channel(channel)
        if self._retry(lambda: self.apply_output(channel, on)) != bool(on):
            raise self._error(f"did not switch output {channel} {'on' if on else 'off'}: check its load")
        return bool(on)

    def align(self) -> None:
        """Restart all channels' phases together. Never do this during a capture."""
        self._retry(self.apply_alignment)

    def step_phase(self, channel: int, step_deg: float) -> float:
        """Step the carrier's phase by less than 180 degrees either way. Steps add up without limit.

        Positive should mean earlier edges, but no manual promises it: measure the step. It is never
        sent twice, so a lost link is an error.
        """
        self._check_channel(channel)
        self._check_range("a phase step", step_deg, -180, 180, "degrees")
        before_deg = self._retry(lambda: self.read_phase(channel))
        after_deg = self.apply_phase(channel, round(before_deg + step_deg, 9) % 360)
        made_deg = step_deg + (after_deg - before_deg - step_deg + 180) % 360 - 180
        return self._confirm("the phase step", step_deg, made_deg, step=_COARSEST_DEG)

    def modulate(self, channel: int, *, frequency_hz: float, amplitude_s: float) -> Modulation:
        """Add sinusoidal jitter with this peak amplitude: by PM within its range, and by FM beyond."""
        carrier_hz = self._carrier_for(channel, frequency_hz)
        cycles = amplitude_s * carrier_hz
        if cycles * 360 <= self.limits.max_pm_deg:
            return self.set_pm(channel, frequency_hz=frequency_hz, deviation_deg=cycles * 360)
        most_s = self.limits.max_amplitude_s(carrier_hz, frequency_hz)
        self._check_range(f"jitter at {frequency_hz:g} Hz", amplitude_s, 0, most_s, "s")
        return self.set_fm(channel, frequency_hz=frequency_hz, deviation_hz=cycles * math.tau * frequency_hz)

    def set_pm(self, channel: int, *, frequency_hz: float, deviation_deg: float) -> Modulation:
        """Switch on sinusoidal phase modulation with this peak deviation."""
        carrier_hz, limits = self._carrier_for(channel, frequency_hz), self.limits
        self._check_range("a PM deviation", deviation_deg, limits.pm_step_deg, limits.max_pm_deg, "degrees")
        got_hz, got_deg = self._switch_on(channel, ModulationKind.PM, frequency_hz, deviation_deg)
        self._confirm(
            "the PM deviation", deviation_deg, got_deg, step=min(_COARSEST_DEG, 0.9 * deviation_deg)
        )
        return Modulation(ModulationKind.PM, got_hz, got_deg, got_deg / 360 / carrier_hz)

    def set_fm(self, channel: int, *, frequency_hz: float, deviation_hz: float) -> Modulation:
        """Switch on sinusoidal frequency modulation with this peak deviation."""
        carrier_hz, limits = self._carrier_for(channel, frequency_hz), self.limits
        most_hz = min(limits.max_fm_ratio * carrier_hz, limits.max_carrier_hz - carrier_hz)
        self._check_range("an FM deviation", deviation_hz, 1e-6, most_hz, "Hz")
        got_hz, swing_hz = self._switch_on(channel, ModulationKind.FM, frequency_hz, deviation_hz)
        self._confirm("the FM deviation", deviation_hz, swing_hz, step=0.05 * deviation_hz)
        return Modulation(ModulationKind.FM, got_hz, swing_hz, swing_hz / (math.tau * got_hz) / carrier_hz)

    def modulation_off(self, channel: int) -> None:
        """Leave the plain carrier."""
        self._check_channel(channel)
        self._retry(lambda: self.apply_modulation_off(channel))
        self._modulated.discard(channel)

    def close(self) -> None:
        try:
            for channel in sorted(self._modulated):
                self.modulation_off(channel)
        except InstrumentError as error:
            raise self._error(f"may still be modulating, so switch that off by hand: {error}") from error
        finally:
            self._modulated.clear()
            shutdown.release(self)
            super().close()

    # What a driver provides. Each waits until the instrument has acted, and returns what it reads back.

    @abstractmethod
    def apply_reset(self, external_reference: bool) -> None: ...

    @abstractmethod
    def apply_square(self, channel: int, square: Square) -> Square: ...

    @abstractmethod
    def read_frequency(self, channel: int) -> float: ...

    @abstractmethod
    def apply_frequency(self, channel: int, frequency_hz: float) -> float: ...

    @abstractmethod
    def apply_output(self, channel: int, on: bool) -> bool: ...

    def apply_alignment(self) -> None:
        raise self._error("cannot align its channels: give its driver an apply_alignment method")

    @abstractmethod
    def read_phase(self, channel: int) -> float: ...

    @abstractmethod
    def apply_phase(self, channel: int, phase_deg: float) -> float: ...

    @abstractmethod
    def apply_modulation(
        self, channel: int, kind: ModulationKind, frequency_hz: float, deviation: float
    ) -> tuple[float, float]: ...

    @abstractmethod
    def apply_modulation_off(self, channel: int) -> None: ...

    def _switch_on(
        self, channel: int, kind: ModulationKind, frequency_hz: float, deviation: float
    ) -> tuple[float, float]:
        self._modulated.add(channel)  # first: the command may arrive even if its read-back does not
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
