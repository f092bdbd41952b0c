"""Crawford's worksheet: continuous and sampled type-2 loops, and a bang-bang loop in noise."""

from math import pi, tau

import numpy as np
from sheet import Sheet, db

from hil.report import bode_figure
from hil.theory import ChargePump, Loop, MarkovLoop, SampledLoop, phase_density

sheet = Sheet("crawford", "Crawford: worksheet calculations")
f, gain_axes = np.geomspace(1e3, 0.97e5, 400), ("Frequency (Hz)", "Gain (dB)")

sheet.heading("The charge-pump loop, sampled at 100 kHz")
pump = ChargePump.design(natural_hz=12500, damping=0.9, current_a=1e-3, oscillator_hz_per_v=1e7, divider=3000)
sheet.numbers(["C1 (F)", "C2 (F)", "R2 (Ω)"], [(pump.c1_f, pump.c2_f, pump.r2_ohm)])
sampled = SampledLoop(pump.loop(), sample_hz=1e5)
curves = {f"sum over k = ±{m}": db(sampled.poisson_sum(f, aliases=m)) for m in (0, 1, 2, 5)}
curves |= {"exact": db(sampled.open_loop(f)), "closed loop": db(sampled.transfer(f))}
sheet.plot("The Poisson sum tends to the exact loop gain.", f, curves, gain_axes, xscale="log")

sheet.heading("The classic type-2 loop")
loop = Loop.type2(natural_hz=12500, damping=0.9)
figures, step = loop.figures(), loop.step_figures()
sheet.numbers(
    ["ωu", "Phase margin (°)", "Peak (Hz)", "3 dB (Hz)", "Tθpk (s)", "Tfpk = Tθpk2 (s)"],
    [(tau * figures.crossover_hz, figures.phase_margin_deg, loop.peak().frequency_hz, figures.bandwidth_hz,
      step.rise_s, step.peak_s)],
)  # fmt: skip
sheet.figure(bode_figure(loop), "The open loop and its straight-line construction.")
curves = {
    "free": 50 - db(tau * f),
    "locked": 50 - db(tau * f) + db(loop.noise_transfer(f, node="oscillator")),
}
sheet.plot("The oscillator's noise.", f, curves, ("Frequency (Hz)", "dBc/Hz"), xscale="log")
t = np.linspace(0, 120e-6, 300)
runs = {"ΔF = 10 kHz": loop.transient(t, offset_hz=1e4), "Δθ = 1 rad": loop.transient(t, phase_step_rad=1)}
sheet.plot("Phase error.", 1e6 * t, {n: run.phase_error_rad for n, run in runs.items()}, ("Time (µs)", "rad"))
sheet.plot(
    "Frequency error.", 1e6 * t, {n: run.frequency_error_hz for n, run in runs.items()}, ("Time (µs)", "Hz")
)


def held(natural_hz: float) -> SampledLoop:
    return SampledLoop(Loop.type2(natural_hz=natural_hz, damping=0.707), sample_hz=1e5, hold=True)


sheet.heading("With a sample-and-hold")
sampled = held(2000)
responses = {"Golz": sampled.open_loop, "Gols": sampled.continuous_open_loop}
responses |= {"closed loop": sampled.transfer, "error": sampled.error}
sheet.plot(
    "Fn = 2 kHz.", f, {name: db(response(f)) for name, response in responses.items()}, gain_axes, xscale="log"
)
naturals_hz = np.arange(1, 21) * 1e3
margins = {
    "exact": [held(fn).gain_margin().level_db for fn in naturals_hz],
    "estimate": [held(fn).estimated_gain_margin().level_db for fn in naturals_hz],
}
sheet.plot("The continuous estimate is too high.", naturals_hz, margins, ("Fn (Hz)", "Gain margin (dB)"))
sheet.numbers(
    ["Fn (Hz)", "Exact (dB)", "Estimate (dB)"], np.transpose([naturals_hz, *margins.values()])[[0, 9, 19]]
)

sheet.heading("A sine in noise, and the Markov loop of 64 states")
sheet.paragraph("These decibels are the worksheet's: half the true signal-to-noise ratio in dB.")
phase = np.linspace(-pi, pi, 501)
curves = {
    f"{snr:g} dB": phase_density(phase, snr_db=snr, scale="worksheet") for snr in np.arange(-3, 10, 2.5)
}
sheet.plot("The density of the phase.", phase, curves, ("Phase (rad)", "Density (1/rad)"))
chains = {snr: MarkovLoop(states=64, snr_db=snr, scale="worksheet") for snr in range(-8, 8)}
curves = {f"{snr} dB": chains[snr].probabilities() for snr in (-2, 2)}
sheet.plot("Time spent in each state.", np.arange(1, 65), curves, ("State", "Probability"))
curves = {"tracking deviation (°)": [chain.tracking_deviation_deg() for chain in chains.values()]}
curves["loop SNR (dB)"] = [chain.loop_snr_db() for chain in chains.values()]
sheet.plot("Tracking against the input's SNR.", list(chains), curves, ("SNR (dB)", "Degrees or dB"))
sheet.numbers(
    ["SNR (dB)", "TrackVar (°)", "Loop SNR (dB)", "SlipTime (updates)", "Slip either way (updates)"],
    [(snr, c.tracking_deviation_deg(), c.loop_snr_db(), c.slip_updates(one_sided=True), c.slip_updates())
     for snr, c in chains.items() if snr in (-8, -2, 0, 2, 5)],
)  # fmt: skip
sheet.finish()
