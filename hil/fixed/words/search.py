"""The search for the narrowest words: the noise budget proposes them, and the model confirms them.

Throughout, `widest` is the design with the automatic words, against which narrower ones are judged.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from hil.common.reprs import short_repr
from hil.common.units import with_unit
from hil.fixed.budget.predict import Predictor
from hil.fixed.budget.terms import DAC, EDGES, OSCILLATOR, REFERENCE, STAMPS
from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from hil.fixed.words.model_runs import ModelRuns
from rtl.words import MANTISSA_BITS

_USUAL_JITTER_GROWTH = 1.01
_USUAL_RESPONSE_ERROR_DB = 0.005
_ROUNDS = 6  # Each round that the model rejects halves the allowance. The last keeps the automatic words.
_STANDARD_ERRORS = 3  # The model's response may pass its limit by so many before the words are rejected.
_UNAFFECTED_BY_WORDS = (REFERENCE, OSCILLATOR, STAMPS, DAC, EDGES)
# Commensurate clocks are made to slide by this many steps of the time stamps in each update, but by no more
# than this share of the frequency range. Both are far from any simple fraction.
_SLIDE_STEPS, _SLIDE_SHARE = 0.0618034, 0.987 / 4


@dataclass(frozen=True)
class Words:
    """The widths that decide a design's noise and response. Each is a key of `[words]`.

    Parameters
    ----------
    phase_bits
        The bits of phase within one output cycle. They set the NCO's frequency step.
    guard_bits
        The loop filter's bits below one step of the tuning word or DAC.
    mantissa_bits
        The significant bits of each of the loop filter's coefficients.
    """

    phase_bits: int
    guard_bits: int
    mantissa_bits: int

    @classmethod
    def of(cls, design: Design) -> "Words":
        """Read the widths that a design is built with.

        Parameters
        ----------
        design
            A design with a `[clock]` table.

        Returns
        -------
        Words
            Those that its `[words]` table gives, and the automatic ones for the rest.

        Raises
        ------
        DesignError
            If the design cannot be built as hardware.
        """
        config, mantissa_bits = design.config, design.settings.words.mantissa_bits
        return cls(config.oscillator.phase_bits, config.filter.guard_bits, mantissa_bits)


@dataclass(frozen=True)
class Quality:
    """The three figures that narrower words make worse.

    Attributes
    ----------
    jitter_s
        The output's rms jitter from all sources, above `Optimum.low_hz`.
    response_error_db
        The greatest change in the jitter transfer from that of the automatic words.
    free_run_error_ppm
        How far the nominal tuning word is from the nominal frequency. It is zero for a steered oscillator.
    """

    jitter_s: float
    response_error_db: float
    free_run_error_ppm: float


@short_repr
@dataclass(frozen=True, eq=False)
class Optimum:
    """The words that `optimize` found, and the evidence for them.

    Attributes
    ----------
    design
        The design with the new words.
    before, after
        The words of the design that was given, and the new ones.
    limits
        What the new words had to keep within, with the defaults filled in.
    predicted
        What the search expected of them. Its jitter is the model's with the automatic words, added in power
        to what the noise budget gives for the new ones.
    simulated
        What the model showed with them. Its response error is the greatest at three tones. The free-run
        error is exact, and so is the predicted one.
    uncertainty_db
        Three standard errors of the simulated response error.
    low_hz
        The lowest frequency that counts towards the jitter.
    notes
        Sentences about how the model was run and what it could not confirm, and the new design's warnings.
    """

    design: Design
    before: Words
    after: Words
    limits: Quality
    predicted: Quality
    simulated: Quality
    uncertainty_db: float
    low_hz: float
    notes: tuple[str, ...]


def optimize(
    design: Design,
    *,
    jitter_s: float | None = None,
    response_error_db: float | None = None,
    free_run_error_ppm: float = 0.1,
    seed: int = 0,
    executor: Executor | None = None,
) -> Optimum:
    """Find the narrowest `[words]` that keep within three limits, and confirm them on the model.

    Parameters
    ----------
    design
        The loop. Any `phase_bits`, `guard_bits` and `mantissa_bits` that it gives are set aside.
    jitter_s
        The most rms jitter of the output, from all sources. By default, 1 % more than with the automatic
        words.
    response_error_db
        The most change in jitter transfer from that of the automatic words, up to ten times the bandwidth.
        By default 0.005 dB, or less if the design would otherwise draw a new warning.
    free_run_error_ppm
        The most frequency error of the nominal tuning word.
    seed
        Chooses the noise in the model's runs.
    executor
        Runs the model, as for `sweep`. By default, a thread for each core.

    Returns
    -------
    Optimum
        The new design, its words, and their predicted and simulated figures. `write_words` saves them.

    Raises
    ------
    DesignError
        If a limit is not a finite number above zero, or even the automatic words miss it; if the design
        has no noise budget, or does not stay locked on the model; or if a run would be too long for the
        model or for one of the design's captures.
    """
    given = {"jitter": jitter_s, "response error": response_error_db, "free-run error": free_run_error_ppm}
    for name, limit in given.items():
        if limit is not None and not 0 < limit < math.inf:
            raise DesignError(f"The limit on {name} must be a finite number above zero, not {limit:g}.")
    widest = design.changed(words=dict.fromkeys(("phase_bits", "guard_bits", "mantissa_bits")))
    tried, predictor, notes = _test_conditions(widest)
    model = ModelRuns(tried, low_hz=predictor.low_hz, seed=seed, executor=executor)
    automatic = asdict(Words.of(widest))
    least_s, (widest_db, widest_sigma_db) = model.jitter_s(automatic), model.gains_db(automatic)
    limits = Quality(
        jitter_s or _USUAL_JITTER_GROWTH * least_s,
        response_error_db or _USUAL_RESPONSE_ERROR_DB,
        free_run_error_ppm,
    )
    _check_reachable(widest, limits, least_s)

    def predict(candidate: Design) -> Quality:
        whole_s = math.hypot(least_s, _added_jitter_s(candidate, predictor))
        return Quality(whole_s, _response_error_db(candidate, widest), _free_run_error_ppm(candidate))

    def meets(candidate: Design, *, aim: Quality) -> bool:
        if response_error_db is None and len(candidate.hardware.warnings) > len(widest.hardware.warnings):
            return False
        return all(value <= getattr(aim, name) for name, value in vars(predict(candidate)).items())

    aim = limits
    for rounds_left in reversed(range(_ROUNDS)):
        found = _narrowest(widest, partial(meets, aim=aim) if rounds_left else lambda _: False)
        predicted, words = predict(found), asdict(Words.of(found))
        gains_db, sigma_db = model.gains_db(words)
        errors_db = np.abs(gains_db - widest_db)
        uncertainty_db = _STANDARD_ERRORS * np.hypot(sigma_db, widest_sigma_db)
        simulated = Quality(model.jitter_s(words), float(errors_db.max()), predicted.free_run_error_ppm)
        response_holds = (errors_db <= limits.response_error_db + uncertainty_db).all()
        if response_holds and simulated.jitter_s <= limits.jitter_s:
            break
        # The prediction was too hopeful. Allow the words half as much jitter of their own, and half as much
        # response error if that was at fault.
        allowed_s = math.sqrt(aim.jitter_s**2 - least_s**2) / 2
        allowed_db = aim.response_error_db / (1 if response_holds else 2)
        aim = Quality(math.hypot(least_s, allowed_s), allowed_db, free_run_error_ppm)
    notes += found.hardware.warnings
    if uncertainty_db.max() > 2 * limits.response_error_db:
        notes += (
            f"The model confirms the response only to {uncertainty_db.max():.2g} dB; "
            "within that, the figure rests on the realised transfer function.",
        )
    return Optimum(
        found, Words.of(design), Words.of(found), limits, predicted, simulated,
        float(uncertainty_db[errors_db.argmax()]), model.low_hz, notes,
    )  # fmt: skip


def _test_conditions(widest: Design) -> tuple[Design, Predictor, tuple[str, ...]]:
    """The design as the model is to run it, with its predictor and any note for the user.

    With commensurate clocks the loop can rest in a dead zone, where narrow words would show no noise. The
    oscillator is then moved just so far off frequency that the reference slides along the time stamps' steps.
    """
    hardware, predictor, monitor = widest.hardware, Predictor(widest), widest.config.inputs.monitor
    if not any(t.name == EDGES and t.error and t.error.commensurate for t in predictor.terms(hardware)):
        return widest, predictor, ()
    # The loop must be able to follow the offset, and the reference monitor must accept it.
    span = min(hardware.frequency_limit, monitor.reject_cycles / monitor.gate_cycles if monitor else 1)
    slide_ppm = 1e6 * _SLIDE_STEPS * float(hardware.compare_hz / hardware.config.stamp_hz)
    offset_ppm = widest.settings.noise.oscillator.offset_ppm + min(slide_ppm, _SLIDE_SHARE * (1e6 * span))
    oscillator = widest.tables.get("noise", {}).get("oscillator", {})
    tried = widest.changed(noise={"oscillator": {**oscillator, "offset_ppm": offset_ppm}})
    note = f"The clocks are commensurate, so the model ran with the oscillator {offset_ppm:.3g} ppm off."
    return tried, Predictor(tried), (note,)


def _check_reachable(widest: Design, limits: Quality, least_s: float) -> None:
    if math.isinf(least_s):
        raise DesignError(
            f"{widest.name} does not stay locked on the model, even with the automatic words. "
            "Check its [noise] against its [lock] and [references] with pllbench simulate."
        )
    if limits.jitter_s < least_s:
        raise DesignError(
            f"No words keep the jitter to {with_unit(limits.jitter_s, 's')}: the other sources alone give "
            f"{with_unit(least_s, 's')}. Allow more, or see the noise budget of pllbench design."
        )
    if limits.free_run_error_ppm < (least_ppm := _free_run_error_ppm(widest)):
        raise DesignError(
            f"The automatic words already run {least_ppm:.2g} ppm off frequency. Allow at least that."
        )


def _response_error_db(design: Design, widest: Design) -> float:
    """The greatest difference in realised jitter transfer, over four decades up to ten bandwidths."""
    top_hz = min(10 * widest.continuous.figures().bandwidth_hz, 0.5 / widest.realised.period_s)
    hz = np.geomspace(top_hz / 1e4, top_hz, 800)
    ratio = np.abs(design.realised.transfer(hz) / widest.realised.transfer(hz))
    return float(np.abs(20 * np.log10(ratio)).max())


def _free_run_error_ppm(design: Design) -> float:
    """How far the tuning word's centre is from the nominal frequency."""
    config = design.config
    if config.oscillator.steering:
        return 0.0
    exact = design.hardware.output_hz / config.system_hz * config.oscillator.cycle
    return 1e6 * abs(float(config.oscillator.centre / exact - 1))


def _added_jitter_s(design: Design, predictor: Predictor) -> float:
    """The rms jitter that the words add. A source that is not noise counts at its bound, and in amplitude."""
    hardware, nco = design.hardware, design.config.oscillator
    terms = [term for term in predictor.terms(hardware) if term.name not in _UNAFFECTED_BY_WORDS]
    parts = [predictor.contribution(term) for term in terms]
    bounds_s = sum(part.jitter_bound_s or 0 for part in parts)
    if nco.steering:
        # The phase is a count of clocks times a truncated word, and so jumps where the count starts again.
        bounds_s += nco.steering.divide / 2**nco.phase_bits / float(hardware.output_hz)
    return math.hypot(bounds_s, *(part.jitter_s for part in parts if not part.jitter_bound_s))


def _narrowest(widest: Design, meets: Callable[[Design], bool]) -> Design:
    """Narrow the mantissa, then the accumulator, which costs logic, then the guard bits, which do not."""

    def fits(**words: int) -> bool:
        try:
            return meets(widest.changed(words=words))
        except DesignError:
            return False

    # A shorter mantissa can happen to fall nearer the ideal gain, so every width is tried. The other two
    # words only get better with more bits, so a bisection finds them.
    fitting = (bits for bits in range(2, MANTISSA_BITS) if fits(mantissa_bits=bits))
    words = {"mantissa_bits": next(fitting, MANTISSA_BITS)}
    for key in ("phase_bits", "guard_bits"):
        most = getattr(Words.of(widest.changed(words=words)), key)
        words[key] = bisect_left(range(most), True, key=lambda bits: fits(**words, **{key: bits}))
    return widest.changed(words=words)
