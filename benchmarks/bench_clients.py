"""The FCA3100 driver of qcodes-contrib-drivers, unchanged, against the emulator. It needs `peers`."""

import sys

import numpy as np
from qcodes_contrib_drivers.drivers.Tektronix.FCA3100 import FCA3100

from instruments.emulators import COUNTER_EMULATORS, Clock, Transport, serve
from instruments.usbtmc import import_pyvisa_py

PERIOD_PS, INTERVAL_PS = 1_000_000_000, 123_456_000
NOISE_S = 50e-12  # the data sheet's
COUNT = 1000


class Pulses:
    """Start edges at 1 kHz, each with its stop edge a fixed time later."""

    def start_edges(self, after_ps: int, count: int) -> np.ndarray:
        return (after_ps // PERIOD_PS + 1 + np.arange(count)) * PERIOD_PS

    def stop_edges(self, times_ps: np.ndarray) -> np.ndarray:
        return times_ps + (INTERVAL_PS - times_ps) % PERIOD_PS


def agrees(name: str, mean_s: float, deviation_s: float) -> bool:
    """Whether the mean and the standard deviation are each within four standard errors of the truth."""
    error_s = mean_s - INTERVAL_PS * 1e-12
    met = abs(error_s) < 4 * NOISE_S / COUNT**0.5 and abs(deviation_s / NOISE_S - 1) < 4 / (2 * COUNT) ** 0.5
    print(
        f"FCA3100.{name}: mean {error_s * 1e12:+.1f} ps off, noise {deviation_s * 1e12:.1f} ps "
        f"for {NOISE_S * 1e12:g} (simulated): {'ok' if met else 'MISSED'}"
    )
    return met


def main() -> int:
    import_pyvisa_py()  # left to the client, the import would list the USB devices
    with serve(COUNTER_EMULATORS["fca3100"](Clock(), Pulses()), transport=Transport.SOCKET) as server:
        client = FCA3100("counter", server.resource, visalib="@py")
        try:
            client.write(":SENS:FUNC 'TINT 1,2'")  # the driver leaves the function to the front panel
            client.threshold_A(1.5)
            client.threshold_slope_B("POS")
            client.samples_number(COUNT)
            mean_s, deviation_s, least_s, most_s = client.timestats()
            intervals_s = client.time_array()
            settings = client.threshold_A(), client.threshold_slope_B(), client.ask("SYST:ERR?")
        finally:
            client.close()
    print(f"FCA3100: {len(intervals_s)} readings; its settings and errors read back as {settings}")
    met = [
        agrees("timestats", mean_s, deviation_s) and least_s < mean_s < most_s,
        agrees("time_array", intervals_s.mean(), intervals_s.std(ddof=1)) and len(intervals_s) == COUNT,
        settings == (1.5, "POS", '0,"No error"'),
    ]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
