"""Models of a free-running clock (Bregni 5.4 to 5.12) and of a chain of slave clocks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Floats
from hil.common.reprs import short_repr
from hil.timing.errors import TimingError, require_positive
from hil.timing.noise import Noise, NoiseSource, unit_allan_variance, unit_density
from hil.timing.record import Record


@dataclass(frozen=True, kw_only=True)
class Clock:
    """A free-running clock. Adding two clocks adds their time errors.

    Its time error x, and the one-sided density S_y of the noise in its fractional frequency, are::

        x(t) = x0 + y0 t + D t² / 2 + noise
        S_y(f) = h2 f² + h1 f + h0 + h-1 / f + h-2 / f²

    `from_adev`, `from_jitter` and `from_phase_noise` find the levels h from a data sheet's figures.

    Parameters
    ----------
    time_offset_s
        x0, the time error at t = 0.
    frequency_offset
        y0, which is fractional: 1e-6 is 1 ppm fast.
    drift_per_s
        D, the change of fractional frequency in a second.
    white_phase
        h2, in s³.
    flicker_phase
        h1, in s².
    white_frequency
        h0, in s.
    flicker_frequency
        h-1, which has no unit.
    random_walk_frequency
        h-2, in 1/s.

    Raises
    ------
    TimingError
        If a value is not finite, or a level is negative.
    """

    time_offset_s: float = 0.0
    frequency_offset: float = 0.0
    drift_per_s: float = 0.0
    white_phase: float = 0.0
    flicker_phase: float = 0.0
    white_frequency: float = 0.0
    flicker_frequency: float = 0.0
    random_walk_frequency: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not math.isfinite(value):
                raise TimingError(f"A clock's {name} must be a finite number, not {value}.")
        for noise, level in self._levels.items():
            if level < 0:
                raise TimingError(f"A clock's {noise.name.lower()} level cannot be negative ({level:g}).")

    @classmethod
    def from_adev(
        cls,
        adev: float,
        *,
        tau_s: float = 1.0,
        noise: Noise = Noise.WHITE_FREQUENCY,
        tau0_s: float | None = None,
    ) -> Self:
        """The clock with one noise and a given Allan deviation.

        Parameters
        ----------
        adev
            The Allan deviation at `tau_s`.
        tau_s
            The averaging time at which it is quoted.
        noise
            The kind of noise, which sets the slope at other taus.
        tau0_s
            The sample interval of that measurement, which matters only for a phase noise. By default,
            `tau_s`.

        Returns
        -------
        Clock
            A clock with that one level, and no offset or drift.

        Raises
        ------
        TimingError
            If a figure is not above zero, or `tau_s` is shorter than `tau0_s`.
        """
        taus = _taus(tau_s, tau0_s)
        variance = float(unit_allan_variance(noise, taus, 0.5 / (tau0_s or tau_s)))
        return cls(**{noise.name.lower(): require_positive("The Allan deviation", adev) ** 2 / variance})

    @classmethod
    def from_jitter(cls, rms_s: float, *, tau0_s: float) -> Self:
        """The clock whose edges each have independent jitter.

        Parameters
        ----------
        rms_s
            The rms time error of each edge.
        tau0_s
            The time between the edges. Read at another interval, the clock has another rms.

        Returns
        -------
        Clock
            A clock with only white phase noise, `h2 = 8 pi² rms² tau0`.

        Raises
        ------
        TimingError
            If either figure is not above zero.
        """
        density = 2 * require_positive("The jitter", rms_s) ** 2 * require_positive("tau0_s", tau0_s)
        return cls(white_phase=4 * math.pi**2 * density)

    @classmethod
    def from_phase_noise(
        cls, dbc_per_hz: float, *, offset_hz: float, carrier_hz: float, noise: Noise
    ) -> Self:
        """The clock with one noise that passes through a point of a data sheet's phase noise.

        Parameters
        ----------
        dbc_per_hz
            The single-sideband phase noise, L(f).
        offset_hz
            The offset from the carrier, f, at which it is quoted.
        carrier_hz
            The frequency of the oscillator, f0.
        noise
            The kind of noise, which sets the slope: flat for white phase, and 10 dB a decade more for each
            next kind.

        Returns
        -------
        Clock
            A clock with the one level `h = 2 10^(L / 10) f^(2 - alpha) / f0²`.

        Raises
        ------
        TimingError
            If either frequency is not above zero.
        """
        density = 2 * 10 ** (dbc_per_hz / 10) / require_positive("The carrier", carrier_hz) ** 2
        return cls(**{noise.name.lower(): density * require_positive("The offset", offset_hz) ** (2 - noise)})

    def __add__(self, other: "Clock") -> "Clock":
        if not isinstance(other, Clock):
            return NotImplemented
        return Clock(**{f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(Clock)})

    @property
    def _levels(self) -> dict[Noise, float]:
        """The level of each noise that is present."""
        return {noise: level for noise in Noise if (level := getattr(self, noise.name.lower()))}

    def mean_time_error_s(self, time_s: ArrayLike) -> Floats:
        """The time error without its noise.

        Parameters
        ----------
        time_s
            Times from t = 0.

        Returns
        -------
        Floats
            `x0 + y0 t + D t² / 2` at each time.
        """
        t = np.asarray(time_s, dtype=np.float64)
        return self.time_offset_s + t * (self.frequency_offset + t * (self.drift_per_s / 2))

    def density_s2_per_hz(self, frequency_hz: ArrayLike, *, tau0_s: float | None = None) -> Floats:
        """The one-sided spectral density of time error, `S_x = S_y / (2 pi f)²`.

        Parameters
        ----------
        frequency_hz
            Fourier frequencies, above zero.
        tau0_s
            If given, the density is that of readings so far apart, which aliasing raises near half their
            rate.

        Returns
        -------
        Floats
            S_x at each frequency.

        Raises
        ------
        TimingError
            If a frequency is not above zero.
        """
        f = np.asarray(frequency_hz, dtype=np.float64)
        if not (f > 0).all():
            raise TimingError("A clock's spectral density exists only at frequencies above zero.")
        densities = (h * unit_density(noise, f, tau0_s) for noise, h in self._levels.items())
        return sum(densities, np.zeros_like(f))

    def adev(self, tau_s: ArrayLike, *, tau0_s: float) -> Floats:
        """The expected Allan deviation, drift included.

        With fh = 1 / (2 tau0), the variances add (NIST SP 1065)::

            adev² = (3 fh h2 + (1.038 + 3 ln(2 pi fh tau)) h1) / (2 pi tau)²
                    + h0 / (2 tau) + 2 ln(2) h-1 + 2 pi² tau h-2 / 3 + (D tau)² / 2

        Parameters
        ----------
        tau_s
            The averaging times.
        tau0_s
            The sample interval, which sets the bandwidth of the phase noises.

        Returns
        -------
        Floats
            The deviation at each tau.

        Raises
        ------
        TimingError
            If `tau0_s` is not above zero, or a tau is shorter than it.
        """
        taus = _taus(tau_s, tau0_s)
        variances = (h * unit_allan_variance(noise, taus, 0.5 / tau0_s) for noise, h in self._levels.items())
        return np.sqrt(sum(variances, (self.drift_per_s * taus) ** 2 / 2))

    def stream(self, *, tau0_s: float, seed: int = 0) -> "ClockStream":
        """A source of this clock's time error, for runs too long to hold in memory.

        Parameters
        ----------
        tau0_s
            The sample interval.
        seed
            Chooses the noise. The same seed gives the same values.

        Returns
        -------
        ClockStream
            A stream that starts at t = 0.

        Raises
        ------
        TimingError
            If `tau0_s` is not above zero, or the seed is negative.
        """
        return ClockStream(self, tau0_s=tau0_s, seed=seed)

    def record(self, samples: int, *, tau0_s: float, seed: int = 0) -> Record:
        """Simulate readings of this clock against a perfect one.

        Parameters
        ----------
        samples
            How many readings to make, from t = 0.
        tau0_s
            The sample interval.
        seed
            Chooses the noise. The same seed gives the same values.

        Returns
        -------
        Record
            The time error, marked as simulated, with the clock's fields and the seed as its settings.

        Raises
        ------
        TimingError
            If `tau0_s` is not above zero, or `samples` or the seed is negative.
        """
        values = self.stream(tau0_s=tau0_s, seed=seed).draw(samples)
        settings = {**vars(self), "seed": seed}
        return Record(values, tau0_s, settings=settings, simulated=True, name="clock model")


def _taus(tau_s: ArrayLike, tau0_s: float | None) -> Floats:
    taus = np.asarray(tau_s, dtype=np.float64)
    shortest = 0.0 if tau0_s is None else require_positive("The sample interval", tau0_s)
    if not (np.isfinite(taus) & (taus > shortest * (1 - 1e-9))).all():
        raise TimingError("Each tau must be finite, above zero and no shorter than the sample interval.")
    return taus


class ClockStream:
    """A clock's time error, drawn piece by piece in constant memory.

    One seed gives the same values however they are split into draws.

    Parameters
    ----------
    clock
        The clock to simulate.
    tau0_s
        The sample interval.
    seed
        Chooses the noise. The same seed gives the same values.
    """

    def __init__(self, clock: Clock, *, tau0_s: float, seed: int = 0) -> None:
        if seed < 0:
            raise TimingError(f"A seed cannot be negative ({seed}).")
        self._clock = clock
        self._tau0_s = require_positive("The sample interval", tau0_s)
        self._drawn = 0
        self._sources = [
            NoiseSource(noise, level, tau0_s, np.random.default_rng([seed, 2 - noise]))
            for noise, level in clock._levels.items()
        ]

    def draw(self, count: int) -> Floats:
        """Continue the time error from where the last draw ended.

        Parameters
        ----------
        count
            How many samples to draw.

        Returns
        -------
        Floats
            Time error in seconds.

        Raises
        ------
        TimingError
            If `count` is negative.
        """
        if count < 0:
            raise TimingError(f"The number of samples cannot be negative ({count}).")
        values = self._clock.mean_time_error_s(np.arange(self._drawn, self._drawn + count) * self._tau0_s)
        self._drawn += count
        for source in self._sources:
            values += source.draw(count)
        return values


@dataclass(frozen=True)
class Slave:
    """A phase-locked clock: it passes its input through H, and its own oscillator through 1 - H.

    Parameters
    ----------
    transfer
        A function that gives the complex closed-loop response H at frequencies in Hz.
    oscillator
        The oscillator when it runs free. Only its noise counts, and by default it has none.
    """

    transfer: Callable[[Floats], ArrayLike]
    oscillator: Clock = Clock()


@short_repr
@dataclass(frozen=True)
class Chain:
    """A master clock and the slaves that follow it, each locked to the one before.

    Parameters
    ----------
    master
        The clock at the head of the chain.
    slaves
        The slaves in order from the master. One may appear many times.
    """

    master: Clock
    slaves: Sequence[Slave]

    def gain_db(self, frequency_hz: ArrayLike) -> Floats:
        """The jitter transfer from the master to the end of the chain.

        Parameters
        ----------
        frequency_hz
            The frequencies of the jitter.

        Returns
        -------
        Floats
            The sum of the slaves' gains in dB at each frequency.
        """
        f = np.asarray(frequency_hz, dtype=np.float64)
        return sum((20 * np.log10(np.abs(slave.transfer(f))) for slave in self.slaves), np.zeros_like(f))

    def density_s2_per_hz(self, frequency_hz: ArrayLike, *, tau0_s: float | None = None) -> Floats:
        """The one-sided spectral density of time error at the end of the chain.

        Each slave in turn gives::

            S_out = |H|² S_in + |1 - H|² S_oscillator

        Parameters
        ----------
        frequency_hz
            Fourier frequencies, above zero.
        tau0_s
            If given, the density is that of readings so far apart, which aliasing raises near half their
            rate.

        Returns
        -------
        Floats
            S_x at each frequency.

        Raises
        ------
        TimingError
            If a frequency is not above zero.
        """
        f = np.asarray(frequency_hz, dtype=np.float64)
        density = self.master.density_s2_per_hz(f, tau0_s=tau0_s)
        for slave in self.slaves:
            h = np.asarray(slave.transfer(f))
            own = slave.oscillator.density_s2_per_hz(f, tau0_s=tau0_s)
            density = np.abs(h) ** 2 * density + np.abs(1 - h) ** 2 * own
        return density

    def record(self, samples: int, *, tau0_s: float, seed: int = 0) -> Record:
        """Simulate the end of the settled chain.

        The constant lag that a loop may keep under a frequency offset or drift is left out.

        Parameters
        ----------
        samples
            How many readings to make.
        tau0_s
            The sample interval.
        seed
            Chooses the noise. The same seed gives the same values.

        Returns
        -------
        Record
            The master's offset and drift, plus Gaussian noise with the chain's density. It is marked as
            simulated.

        Raises
        ------
        TimingError
            If `samples` is under 1, `tau0_s` is not above zero, or the seed is negative.
        """
        if samples < 1 or seed < 0:
            raise TimingError("A record needs at least one sample, and a seed that is not negative.")
        length = 4 * samples  # noise made by an FFT is periodic, so only a part of the period is used
        f = np.fft.rfftfreq(length, require_positive("The sample interval", tau0_s))[1:]
        shaped = np.fft.rfft(np.random.default_rng(seed).standard_normal(length))
        shaped *= np.append(0.0, np.sqrt(self.density_s2_per_hz(f, tau0_s=tau0_s) / (2 * tau0_s)))
        values = np.fft.irfft(shaped)[:samples] + self.master.mean_time_error_s(np.arange(samples) * tau0_s)
        return Record(values, tau0_s, settings={"seed": seed}, simulated=True, name="clock chain")
