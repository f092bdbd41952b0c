"""The search for the narrowest words, with the model as its judge."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from hil.common.units import with_unit
from hil.fixed.budget.predict import Predictor
from hil.fixed.budget.terms import EDGES
from hil.fixed.design import Design
from hil.fixed.errors import DesignError
from hil.fixed.words.search import Words, added_jitter_s, free_run_error_ppm, narrowest, response_error_db
from hil.fixed.words.trial import Trial, off_frequency

_USUAL_JITTER_GROWTH = 1.01
_USUAL_RESPONSE_ERROR_DB = 0.005
_ROUNDS = 6  # each halves what the prediction may spend, where the model found too much


@dataclass(frozen=True)
class Quality:
    """What word widths can spoil."""

    jitter_s: float
    response_error_db: float
    """The greatest change in the jitter transfer from that of the automatic words."""
    free_run_error_ppm: float


@dataclass(frozen=True, eq=False)
class Optimum:
    """Made by `optimize`."""

    design: Design
    before: Words
    after: Words
    limits: Quality
    predicted: Quality
    """Its jitter is the model's with the automatic words, plus the budget's for these."""
    simulated: Quality
    """Its response error is at three tones; its free-run error is exact, and so the predicted one."""
    uncertainty_db: float
    """Three standard errors of the simulated response error."""
    low_hz: float
    """Where the jitter's band starts."""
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
    """Find the narrowest `[words]` that keep within these limits, and confirm them on the model.

    `jitter_s` is the output's whole rms jitter, by default 1 % more than with the automatic words.
    `response_error_db` is by default 0.005 dB, or less if the design would otherwise draw a warning.
    """
    for name, limit in (
        ("jitter", jitter_s),
        ("response error", response_error_db),
        ("free-run error", free_run_error_ppm),
    ):
        if limit is not None and not 0 < limit < math.inf:
            raise DesignError(f"The limit on {name} must be a finite number above zero, not {limit:g}.")
    widest = design.changed(words=dict.fromkeys(("phase_bits", "guard_bits", "mantissa_bits")))
    tried, predictor, notes = _conditions(widest)
    trial = Trial(tried, low_hz=predictor.low_hz, seed=seed, executor=executor)
    least_s, widest_db = trial.jitter_s(widest), trial.gains_db(widest)
    limits = Quality(
        jitter_s or _USUAL_JITTER_GROWTH * least_s,
        response_error_db or _USUAL_RESPONSE_ERROR_DB,
        free_run_error_ppm,
    )
    _check_reachable(widest, limits, least_s)
    predict = partial(_predict, widest=widest, predictor=predictor, least_s=least_s)

    def meets(candidate: Design, *, aim: Quality) -> bool:
        if response_error_db is None and len(candidate.hardware.warnings) > len(widest.hardware.warnings):
            return False
        got = predict(candidate)
        return all(value <= getattr(aim, name) for name, value in vars(got).items())

    aim = limits
    for rounds_left in reversed(range(_ROUNDS)):
        found = narrowest(widest, partial(meets, aim=aim) if rounds_left else lambda _: False)
        predicted, gains_db = predict(found), trial.gains_db(found)
        errors_db, doubt_db = np.abs(gains_db - widest_db)[:, 0], 3 * np.hypot(gains_db, widest_db)[:, 1]
        simulated = Quality(trial.jitter_s(found), float(errors_db.max()), predicted.free_run_error_ppm)
        quiet, true = (
            simulated.jitter_s <= limits.jitter_s,
            (errors_db <= limits.response_error_db + doubt_db).all(),
        )
        if quiet and true:
            break
        spare_s = math.sqrt(aim.jitter_s**2 - least_s**2)
        aim = Quality(
            math.hypot(least_s, spare_s / 2), aim.response_error_db / (1 if true else 2), free_run_error_ppm
        )
    notes += found.hardware.warnings
    if doubt_db.max() > 2 * limits.response_error_db:
        notes += (
            f"The model confirms the response only to {doubt_db.max():.2g} dB; "
            "within that, the figure rests on the realised transfer function.",
        )
    return Optimum(
        found, Words.of(design), Words.of(found), limits, predicted, simulated,
        float(doubt_db[errors_db.argmax()]), trial.low_hz, notes,
    )  # fmt: skip


def _conditions(widest: Design) -> tuple[Design, Predictor, tuple[str, ...]]:
    """The design as it is tried: off frequency, if its clocks would otherwise hide the words' noise."""
    predictor = Predictor(widest)
    still = any(
        t.name == EDGES and t.error and t.error.commensurate for t in predictor.terms(widest.hardware)
    )
    if not still:
        return widest, predictor, ()
    tried = off_frequency(widest)
    offset_ppm = tried.settings.noise.oscillator.offset_ppm
    note = f"The clocks are commensurate, so the model ran with the oscillator {offset_ppm:.3g} ppm off."
    return tried, Predictor(tried), (note,)


def _predict(design: Design, *, widest: Design, predictor: Predictor, least_s: float) -> Quality:
    jitter_s = math.hypot(least_s, added_jitter_s(design, predictor))
    return Quality(jitter_s, response_error_db(design, widest), free_run_error_ppm(design))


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
    if limits.free_run_error_ppm < (least_ppm := free_run_error_ppm(widest)):
        raise DesignError(
            f"The automatic words already run {least_ppm:.2g} ppm off frequency. Allow at least that."
        )
