"""What a design achieves, and the format of each of its words, as data and as tables."""

from dataclasses import asdict, dataclass
from typing import Any

from hil.common.units import PPM, prefixed, roughly, with_unit
from hil.fixed.design import Design
from hil.fixed.synthesis.hardware import Hardware
from hil.theory import Figures
from rtl.words import MANTISSA_BITS, WORD_BITS

Table = tuple[list[str], list[list[str]]]


@dataclass(frozen=True)
class WordFormat:
    """A word's width, and what its lowest bit and its largest value stand for."""

    name: str
    bits: int
    fraction_bits: int
    step: float
    largest: float
    unit: str
    note: str


def word_formats(hardware: Hardware) -> list[WordFormat]:
    config, scales = hardware.config, hardware.scales
    oscillator, design, limit = config.oscillator, config.filter, hardware.frequency_limit
    phase_bits = oscillator.cycle_bits + oscillator.phase_bits
    step_s, range_s = scales.phase_s * 2**oscillator.unused_bits, scales.phase_s * 2 ** (WORD_BITS - 1)
    state_bits, fraction = design.limit.bit_length() + 1, "fractional"
    words = [
        WordFormat("phase accumulator", phase_bits, oscillator.phase_bits, step_s, range_s, "s", "wraps"),
        WordFormat(
            "phase error", WORD_BITS, WORD_BITS - oscillator.cycle_bits, scales.phase_s, range_s / 2, "s",
            hardware.detector.overflow,
        ),
    ]  # fmt: skip
    for name in (*(f"state{index}" for index in range(len(design.stages))), "correction"):
        words.append(
            WordFormat(name, state_bits, design.guard_bits, scales.frequency, limit, fraction, "saturates")
        )
    top = (oscillator.tuning_centre >> oscillator.tuning_step_bits) + (design.limit >> design.guard_bits)
    name = "DAC code" if oscillator.steering else "tuning word"
    words.append(
        WordFormat(name, top.bit_length(), 0, scales.tuning_step, limit, fraction, "residue carried")
    )
    for name, gain in design.coefficients.items():
        is_link = any(gain is stage.link for stage in design.stages)
        scale, unit = (1.0, "") if is_link else (scales.gain_per_s, "1/s")
        note = f"{gain.mantissa} / 2^{gain.shift} = {gain.value * scale:.6g} {unit}".rstrip()
        step = scale / 2**gain.shift
        words.append(
            WordFormat(name, MANTISSA_BITS, gain.shift, step, step * (2**MANTISSA_BITS - 1), unit, note)
        )
    return words


def words_table(hardware: Hardware) -> Table:
    def amount(value: float, unit: str) -> str:
        if unit == "fractional" and value > 1e-7:
            return f"{value * 1e6:.5g} ppm"
        return f"{value:.3g} {unit}".removesuffix("fractional").rstrip()

    rows = []
    for word in word_formats(hardware):
        step, largest = amount(word.step, word.unit), amount(word.largest, word.unit)
        rows.append([word.name, str(word.bits), str(word.fraction_bits), step, f"±{largest}", word.note])
    return ["word", "bits", "fraction", "lowest bit", "range", "behaviour or value"], rows


def frequency_plan(design: Design) -> dict[str, Any]:
    """The clocks, the rates and resolutions that follow from them, and how the loop is expected to lock."""
    hardware, steering = design.hardware, design.config.oscillator.steering
    return {
        "system_hz": float(design.config.system_hz),
        "oscillator_hz": float(steering.oscillator_hz) if steering else None,
        "reference_hz": float(hardware.reference_hz),
        "output_hz": float(hardware.output_hz),
        "ratio": str(hardware.output_hz / hardware.reference_hz),
        "divider": design.config.inputs.divider,
        "compare_hz": float(hardware.compare_hz),
        "input_resolution_s": hardware.input_resolution_s,
        "output_resolution_s": hardware.output_resolution_s,
        "tuning_step_ppm": hardware.scales.tuning_step / PPM,
        "frequency_limit_ppm": hardware.frequency_limit / PPM,
        "offset_ppm": hardware.lock_prediction.offset_ppm,
        "lock_time_s": hardware.lock_prediction.lock_time_s,
        "hold_in_ppm": hardware.lock_prediction.hold_in_ppm,
        "hold_in_set_by": hardware.lock_prediction.hold_in_set_by,
    }


def plan_table(design: Design) -> Table:
    def hertz(key: str) -> str:
        size, symbol = prefixed(plan[key], "Hz")
        return f"{plan[key] / size:.10g} {symbol}"

    plan, ratio = frequency_plan(design), design.hardware.output_hz / design.hardware.reference_hz
    steered = f", from a steered {hertz('oscillator_hz')} oscillator" if plan["oscillator_hz"] else ""
    divided = f", the reference over {plan['divider']}" if plan["divider"] > 1 else ""
    lock_time = "none: it is not expected to lock with the clocks in [noise]"
    if plan["lock_time_s"] is not None:
        lock_time = (
            f"about {roughly(plan['lock_time_s'], 's')} from power-up, "
            f"with the clocks {abs(plan['offset_ppm']):.3g} ppm apart as in [noise]"
        )
    return ["frequency plan", ""], [
        ["system clock", hertz("system_hz") + steered],
        ["reference", hertz("reference_hz")],
        ["output", hertz("output_hz")],
        ["output / reference", f"exactly {ratio}" + f" = {float(ratio):.10g}" * (ratio.denominator > 1)],
        ["compare rate", hertz("compare_hz") + divided],
        ["input resolution", with_unit(plan["input_resolution_s"], "s")],
        [
            "output resolution",
            with_unit(plan["output_resolution_s"], "s")
            + ", which adds no jitter to a divided clock" * bool(steered),
        ],
        [
            "frequency limit",
            f"±{_ppm(plan['frequency_limit_ppm'])}, in steps of {plan['tuning_step_ppm'] * PPM:.2g}",
        ],
        ["lock time", lock_time],
        ["hold-in range", f"±{_ppm(plan['hold_in_ppm'])}, set by {plan['hold_in_set_by']}"],
    ]


def _ppm(value: float) -> str:
    return with_unit(float(f"{value:.4g}"), "ppm")


def figures_table(design: Design) -> Table:
    """Requested beside achieved."""

    def column(figures: Figures) -> list[str]:
        return [
            f"{figures.bandwidth_hz:.6g} Hz",
            f"{figures.peaking_db:.4f} dB",
            f"{figures.crossover_hz:.6g} Hz",
            f"{figures.phase_margin_deg:.2f}°",
            "none" if figures.gain_margin_db is None else f"{figures.gain_margin_db:.2f} dB",
        ]

    columns = {"continuous (requested)": column(design.continuous.figures())}
    if design.has_hardware:
        columns["realised (achieved)"] = column(design.realised.figures())
    names = ("bandwidth", "peaking", "crossover", "phase margin", "gain margin")
    return ["", *columns], [list(row) for row in zip(names, *columns.values(), strict=True)]


def describe(design: Design) -> list[str]:
    """The loop and its hardware in a few sentences."""
    loop, table = design.continuous, design.settings.loop
    lines = [f"The loop is {table.kind}: type {loop.type}, order {loop.order}, {table.detector} detector."]
    if not design.has_hardware:
        return [*lines, "There is no [clock] table, so this is theory only."]
    hardware, config = design.hardware, design.config
    latency_s = float(hardware.latency_cycles / config.system_hz)
    lines.append(
        f"Its latency is {hardware.latency_cycles} clocks ({with_unit(latency_s, 's')}), "
        f"and its identity is {config.identity:08x}."
    )
    if monitor := config.inputs.monitor:
        gate_s = float(monitor.gate_cycles / config.system_hz)
        lines.append(
            f"A reference is valid after {with_unit(gate_s, 's')} within "
            f"{1e6 * monitor.accept_cycles / monitor.gate_cycles:.3g} ppm, and is rejected beyond "
            f"{1e6 * monitor.reject_cycles / monitor.gate_cycles:.3g} ppm."
        )
    if config.holdover:
        window_s = design.realised.period_s * 2**config.holdover.window_bits
        lines.append(f"Holdover uses the frequency averaged over {with_unit(window_s, 's')}.")
    if config.fast_lock:
        lines.append(
            f"Fast lock starts {2**config.fast_lock.gears} times wider, "
            f"and narrows in {config.fast_lock.gears} gears."
        )
    return [*lines, *hardware.detector.describe(config.detector.bang * hardware.scales.phase_s)]


def as_data(design: Design) -> dict[str, Any]:
    loop = design.continuous
    data: dict[str, Any] = {"kind": design.settings.loop.kind, "type": loop.type, "order": loop.order}
    data["continuous"] = asdict(loop.figures()) | {
        "numerator": loop.numerator,
        "denominator": loop.denominator,
    }
    if not design.has_hardware:
        return data | {"realised": None, "frequency_plan": None}
    hardware = design.hardware
    return data | {
        "frequency_plan": frequency_plan(design),
        "realised": asdict(design.realised.figures()),
        "compare_hz": float(hardware.compare_hz),
        "latency_cycles": hardware.latency_cycles,
        "identity": f"{design.config.identity:08x}",
        "words": [asdict(word) for word in word_formats(hardware)],
        "warnings": hardware.warnings,
    }
