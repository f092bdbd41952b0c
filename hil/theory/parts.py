"""From components and specifications to loops, and back."""

import math
from dataclasses import astuple, dataclass, fields

from hil.theory.errors import SMALLEST, non_negative, positive, within
from hil.theory.loop import Loop


def multiplier_gain_per_s(
    *, input_peak_v: float, oscillator_peak_v: float, multiplier_per_v: float, oscillator_hz_per_v: float
) -> float:
    """Find the loop gain when the phase detector is a multiplier (Pinheiro and Piqueira 1 to 5).

    Parameters
    ----------
    input_peak_v
        A, the amplitude of the input's sine.
    oscillator_peak_v
        Vo, the amplitude of the oscillator's sine.
    multiplier_per_v
        Km, the multiplier's output divided by the product of its inputs.
    oscillator_hz_per_v
        The oscillator's tuning slope.

    Returns
    -------
    float
        K, the detector's Km·A·Vo/2 volts per radian times the tuning slope in rad/(s·V).

    Raises
    ------
    LoopError
        If an argument is not a number from 1e-15 to 1e15.
    """
    product_v2 = positive("input_peak_v", input_peak_v) * positive("oscillator_peak_v", oscillator_peak_v)
    slope_v_per_rad = positive("multiplier_per_v", multiplier_per_v) * product_v2 / 2
    return slope_v_per_rad * math.tau * positive("oscillator_hz_per_v", oscillator_hz_per_v)


def least_gain_per_s(*, carrier_hz: float, offset_ppm: float, error_rad: float = 1.0) -> float:
    """Find the gain that a type-1 loop needs to follow a frequency offset.

    Parameters
    ----------
    carrier_hz
        The nominal frequency, or the bit rate.
    offset_ppm
        The largest difference between the input and the free-running oscillator.
    error_rad
        The steady phase error to allow, with a linear detector. The default gives the lock range `|Δω| ≤ K`
        of a sine detector (Pinheiro and Piqueira 6).

    Returns
    -------
    float
        K = Δω/`error_rad`.

    Raises
    ------
    LoopError
        If an argument is not a number from 1e-15 to 1e15.
    """
    offset_hz = positive("carrier_hz", carrier_hz) * positive("offset_ppm", offset_ppm) * 1e-6
    return math.tau * offset_hz / positive("error_rad", error_rad)


def passive_loop(*, gain_per_s: float, r1_ohm: float, r2_ohm: float, c_f: float) -> Loop:
    """Make the lag-lead loop of a passive RC filter (Piqueira 1).

    Parameters
    ----------
    gain_per_s
        The loop gain K: the detector's V/rad times the oscillator's rad/(s·V).
    r1_ohm
        The resistor from the phase detector to the filter's output.
    r2_ohm
        The resistor from that output to the capacitor. It may be zero.
    c_f
        The capacitor to ground, in farads.

    Returns
    -------
    Loop
        `Loop.lag_lead` with T1 = (R1 + R2)·C and T2 = R2·C.

    Raises
    ------
    LoopError
        If an argument is out of range.
    """
    r1, r2, c = positive("r1_ohm", r1_ohm), non_negative("r2_ohm", r2_ohm), positive("c_f", c_f)
    return Loop.lag_lead(gain_per_s=gain_per_s, t1_s=(r1 + r2) * c, t2_s=r2 * c)


def e96_capacitance_f(*, time_constant_s: float, resistance_ohm: float) -> float:
    """Choose a standard capacitor for a time constant.

    Parameters
    ----------
    time_constant_s
        The R·C that is wanted.
    resistance_ohm
        The resistor that it will be used with.

    Returns
    -------
    float
        The nearest value of the E96 series, in farads.

    Raises
    ------
    LoopError
        If an argument is not a number from 1e-15 to 1e15.
    """
    ideal_f = positive("time_constant_s", time_constant_s) / positive("resistance_ohm", resistance_ohm)
    decade, step = divmod(round(96 * math.log10(ideal_f)), 96)
    values_f = (float(f"{10 ** (decade + near / 96):.2e}") for near in (step - 1, step, step + 1))
    return min(values_f, key=lambda value_f: abs(value_f - ideal_f))


@dataclass(frozen=True, kw_only=True)
class ChargePump:
    """A charge pump that drives C1 in parallel with R2 and C2 in series, as in Crawford's worksheet.

    Parameters
    ----------
    current_a
        The pump's current. The phase detector's gain is this over 2π, in A/rad.
    oscillator_hz_per_v
        The oscillator's tuning slope.
    divider
        N, the oscillator's frequency over the compare rate.
    c1_f
        The shunt capacitor, in farads. It may be zero.
    c2_f, r2_ohm
        The series capacitor in farads, and its resistor. Together they set the filter's zero.

    Raises
    ------
    LoopError
        If a value is out of range.
    """

    current_a: float
    oscillator_hz_per_v: float
    divider: float
    c1_f: float
    c2_f: float
    r2_ohm: float

    def __post_init__(self) -> None:
        for field, value in zip(fields(self), astuple(self), strict=True):
            within(field.name, value, 0 if field.name == "c1_f" else SMALLEST, 1 / SMALLEST)

    @classmethod
    def design(
        cls,
        *,
        natural_hz: float,
        damping: float,
        current_a: float,
        oscillator_hz_per_v: float,
        divider: float,
        shunt_fraction: float = 0.1,
    ) -> "ChargePump":
        """Choose the filter's parts by Crawford's rule::

            C1 + C2 = current_a·oscillator_hz_per_v/(N·ωn²),    R2·C2 = 2ζ/ωn

        Parameters
        ----------
        natural_hz, damping
            ωn/2π and ζ, which the loop has exactly if C1 is zero.
        current_a, oscillator_hz_per_v, divider
            The pump's current, the oscillator's tuning slope, and N.
        shunt_fraction
            C1's share of the whole capacitance, from 0 to 0.99. More filters the pump's pulses better, and
            costs phase margin.

        Returns
        -------
        ChargePump
            The pump with its parts, which are not rounded to standard values.

        Raises
        ------
        LoopError
            If an argument is out of range.
        """
        omega = math.tau * positive("natural_hz", natural_hz)
        gain = positive("current_a", current_a) * positive("oscillator_hz_per_v", oscillator_hz_per_v)
        total_f = gain / (positive("divider", divider) * omega**2)
        c1_f = within("shunt_fraction", shunt_fraction, 0, 0.99) * total_f
        return cls(
            current_a=current_a,
            oscillator_hz_per_v=oscillator_hz_per_v,
            divider=divider,
            c1_f=c1_f,
            c2_f=total_f - c1_f,
            r2_ohm=2 * positive("damping", damping) / (omega * (total_f - c1_f)),
        )

    def loop(self) -> Loop:
        """Make the loop that these parts form.

        Returns
        -------
        Loop
            A type-2 loop of third order, or of second order if C1 is zero. It leaves out the pump's sampling,
            which `SampledLoop` adds.
        """
        zero_s = self.r2_ohm * self.c2_f
        return Loop.from_filter(
            gain_per_s=self.current_a * self.oscillator_hz_per_v / self.divider,
            numerator=(zero_s, 1),
            denominator=(zero_s * self.c1_f, self.c1_f + self.c2_f, 0),
        )
