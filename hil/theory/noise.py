"""A sine in Gaussian noise: the noise's envelope and bandwidth, and the distribution of the phase."""

import math
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from hil.common.arrays import Complexes, Floats
from hil.theory.errors import LoopError, member, positive, within


class SnrScale(StrEnum):
    """What `snr_db` means, in terms of γ, the square root of the signal-to-noise power ratio.

    Attributes
    ----------
    POWER
        20·log10 γ, the usual decibels.
    WORKSHEET
        10·log10 γ, which is half as many. Crawford's printed values need this.
    """

    POWER = "power"
    WORKSHEET = "worksheet"


def amplitude_ratio(snr_db: float, scale: SnrScale | str) -> float:
    per_decade = 20 if member("scale", SnrScale, scale) is SnrScale.POWER else 10
    return 10 ** (within("snr_db", snr_db, -4 * per_decade, 4 * per_decade) / per_decade)


def _far_side(x: Floats) -> Floats:
    """(1 − √π·x·erfcx(x))/2π, which is the density times exp(γ²) where x = −γ·cos α is positive."""
    from scipy.special import erfcx

    y = 1 / (2 * np.maximum(x, 50) ** 2)
    series = y * (1 - 3 * y * (1 - 5 * y * (1 - 7 * y)))  # for large x the direct form loses its digits
    return np.where(x > 50, series, 1 - math.sqrt(math.pi) * x * erfcx(x)) / math.tau


def phase_density(phase_rad: ArrayLike, *, snr_db: float, scale: SnrScale | str = SnrScale.POWER) -> Floats:
    """Evaluate the probability density of the phase of a sine in Gaussian noise.

    With γ² as the power ratio and x = γ·cos α, it is Crawford's::

        p(α) = exp(−γ²)·(1 + √π·x·exp(x²)·(1 + erf x))/2π

    Parameters
    ----------
    phase_rad
        α, measured from the phase of the sine alone, as a scalar or an array.
    snr_db
        The signal-to-noise power ratio, from −80 to 80 dB, or −40 to 40 on the worksheet's scale.
    scale
        `"power"` for ordinary decibels, or `"worksheet"` for Crawford's, which are half as many.

    Returns
    -------
    Floats
        The density per radian, in the shape of `phase_rad`.

    Raises
    ------
    LoopError
        If `snr_db` is out of range, or the scale is unknown.
    """
    gamma, phase = amplitude_ratio(snr_db, scale), np.asarray(phase_rad, dtype=float)
    along, across = gamma * np.cos(phase), gamma * np.sin(phase)
    near_side = np.maximum(along, 0) * np.exp(-(across**2)) / math.sqrt(math.pi)
    return near_side + math.exp(-(gamma**2)) * _far_side(abs(along))


def log_tail(phase_rad: Floats, gamma: float) -> Floats:
    """The logarithm of `phase_tail`, which stays exact long after the tail itself underflows.

    Let T(α) be the tail from α to π. The angles from α to α + π make a half plane, whose probability is a
    Gaussian tail. With the density's symmetry, that gives every T from one at π/2 or beyond::

        T(α) + T(π − α) = Φ(−√2·γ·sin α),    T(−α) = 1 − T(α)
    """
    from scipy.special import log_ndtr

    size = abs(phase_rad)
    # T is integrated from max(α, π − α) to π. The density there falls steeply just past π/2, so the
    # variable is u = log(1 + γ·(angle − π/2)), which puts most of the nodes there.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    low, high = np.log1p(gamma * abs(size - np.pi / 2))[..., None], math.log1p(gamma * np.pi / 2)
    u = low + (high - low) * (nodes + 1) / 2
    integrand = _far_side(gamma * np.sin(np.expm1(u) / gamma)) * np.exp(u) / gamma
    with np.errstate(divide="ignore", invalid="ignore"):
        far = np.log(abs(integrand * (high - low) / 2) @ weights) - gamma**2
        half_plane = log_ndtr(-math.sqrt(2) * gamma * np.sin(size))
        upper = np.where(size >= np.pi / 2, far, half_plane + np.log1p(-np.exp(far - half_plane)))
    return np.where(phase_rad >= 0, upper, np.log1p(-np.exp(upper)))


def phase_tail(phase_rad: ArrayLike, *, snr_db: float, scale: SnrScale | str = SnrScale.POWER) -> Floats:
    """Find the probability that the phase of a sine in Gaussian noise exceeds a value.

    Parameters
    ----------
    phase_rad
        That value, from −π to π, as a scalar or an array.
    snr_db
        The signal-to-noise power ratio, from −80 to 80 dB, or −40 to 40 on the worksheet's scale.
    scale
        `"power"` for ordinary decibels, or `"worksheet"` for Crawford's, which are half as many.

    Returns
    -------
    Floats
        The integral of `phase_density` from `phase_rad` to π, which is Crawford's pcum.

    Raises
    ------
    LoopError
        If the phase or `snr_db` is out of range, or the scale is unknown.
    """
    phase = np.asarray(phase_rad, dtype=float)
    if not (abs(phase) <= np.pi).all():
        raise LoopError("phase_rad must lie from −π to π")
    return np.exp(log_tail(phase, amplitude_ratio(snr_db, scale)))


def complex_envelope(waveform: ArrayLike, *, sample_hz: float, carrier_hz: float) -> Complexes:
    """Find the in-phase and quadrature parts of narrow-band noise (Bregni 5.63).

    Parameters
    ----------
    waveform
        Evenly spaced samples of √2·(nc·cos ω0t − ns·sin ω0t), from t = 0.
    sample_hz
        Their sampling rate.
    carrier_hz
        ω0/2π, at most half the sampling rate.

    Returns
    -------
    Complexes
        nc + j·ns at each sample, in the waveform's unit.

    Raises
    ------
    LoopError
        If the waveform is not a row of two or more samples, or a frequency is out of range.
    """
    from scipy.signal import hilbert

    samples = np.asarray(waveform, dtype=float)
    if samples.ndim != 1 or len(samples) < 2:
        raise LoopError("waveform must be a row of two or more samples")
    cycles = within("carrier_hz", carrier_hz, 0, positive("sample_hz", sample_hz) / 2) / sample_hz
    return hilbert(samples) * np.exp(-1j * math.tau * cycles * np.arange(len(samples))) / math.sqrt(2)


def if_bandwidth_hz(frequency_hz: ArrayLike, density: ArrayLike, *, carrier_hz: float) -> float:
    """Find the noise bandwidth of a band-pass spectrum (Bregni 5.66).

    Parameters
    ----------
    frequency_hz
        The rising frequencies at which the spectrum is given.
    density
        The power spectral density at each, in any linear unit.
    carrier_hz
        The frequency at which the density is taken as the band's height.

    Returns
    -------
    float
        The width of the flat band of that height that has the same total power.

    Raises
    ------
    LoopError
        If the two rows do not match or the frequencies do not rise, or if the carrier is outside them or has
        no positive density.
    """
    f, level = np.asarray(frequency_hz, dtype=float), np.asarray(density, dtype=float)
    if f.ndim != 1 or len(f) < 2 or f.shape != level.shape or not (np.diff(f) > 0).all():
        raise LoopError("frequency_hz must be a rising row, with one density for each")
    at_carrier = np.interp(within("carrier_hz", carrier_hz, f[0], f[-1]), f, level)
    if not at_carrier > 0:
        raise LoopError("the density at carrier_hz must be positive")
    return float(np.trapezoid(level, f) / at_carrier)
